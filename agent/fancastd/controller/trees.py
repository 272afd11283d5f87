"""A shared tree with its MGI, and the mapping of groups onto a set of trees (section 3.5.3)."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from fancastd.controller.outbox import Value
from fancastd.controller.topology import Spt

Write = Callable[[str, str, Value], None]  # a router, a key and a value


class Tree:
    """The part of an SPT that is in use. A graft or a prune costs the length of its new path."""

    def __init__(self, root: str, spt: Spt, write: Write) -> None:
        self.mgi = secrets.token_hex(8)
        self.root = root
        self.spt = spt
        self._write = write
        self._children: dict[str, set[str]] = defaultdict(set)
        self._down: Counter[str] = Counter()  # for each router, its children and its own groups
        self._up: Counter[str] = Counter()  # likewise, on the way from the sources

    def routers(self) -> set[str]:
        return self._down.keys() | self._up.keys()

    def links(self) -> Iterator[tuple[str, str]]:
        return (
            (router, parent) for router in self.routers() if (parent := self.spt.parents[router])
        )

    def count_receiver(self, asr: str, step: int) -> None:
        self._count(self._down, asr, step)

    def count_source(self, asr: str, step: int) -> None:
        self._count(self._up, asr, step)

    def _count(self, counts: Counter[str], asr: str, step: int) -> None:
        router, child = asr, None
        while True:
            counts[router] += step
            if child and counts is self._down:
                (self._children[router].add if step > 0 else self._children[router].remove)(child)
            goes_on = counts[router] == max(step, 0)
            if not counts[router]:
                del counts[router]
            self._write_entry(router)
            parent = self.spt.parents[router]
            if not goes_on or parent is None:
                return
            router, child = parent, router

    def _write_entry(self, router: str) -> None:
        value = None
        if router in self._down or router in self._up:
            value = {"parent": self.spt.parents[router], "children": sorted(self._children[router])}
        else:
            self._children.pop(router, None)
        self._write(router, f"tree/{self.mgi}", value)


class Mapping:
    """An ASR's receivers get a group by the tree with the nearest root, and by no other."""

    def __init__(self, trees: list[Tree], write: Write) -> None:
        self.trees = trees
        self.stranded: Counter[str] = Counter()  # the ASRs that no tree reaches
        self.is_void = False  # a router that knows its MGIs has been expelled
        self._write = write
        self._receivers: dict[tuple[str, str], Tree | None] = {}  # by MSI and ASR
        self._sources: dict[tuple[str, str], list[Tree]] = {}
        self._served: Counter[tuple[str, Tree]] = Counter()

    def routers(self) -> set[str]:
        return {router for tree in self.trees for router in tree.routers()}

    def add(self, msi: str, role: str, asr: str) -> None:
        reached = [tree for tree in self.trees if asr in tree.spt.parents]
        if role == "source":
            self._sources[msi, asr] = reached
        else:
            self._receivers[msi, asr] = min(
                reached, key=lambda tree: tree.spt.distances[asr], default=None
            )
        self._count(msi, role, asr, 1)

    def remove(self, msi: str, role: str, asr: str) -> None:
        self._count(msi, role, asr, -1)
        del (self._sources if role == "source" else self._receivers)[msi, asr]

    def clear(self) -> None:
        for role, attached in (("source", self._sources), ("receiver", self._receivers)):
            for msi, asr in list(attached):
                self.remove(msi, role, asr)

    def serves(self, msi: str, role: str, asr: str) -> bool:
        return bool((self._sources if role == "source" else self._receivers).get((msi, asr)))

    def ingress(self, msi: str, asr: str) -> Value:
        """A source's ASR serves its own receivers. With no others, it sends nothing (case 4)."""
        own = self._receivers.get((msi, asr))
        mgis = [
            tree.mgi
            for tree in self._sources.get((msi, asr), ())
            if self._served[msi, tree] > (tree is own)
        ]
        return {"mgis": mgis} if mgis else None

    def _count(self, msi: str, role: str, asr: str, step: int) -> None:
        if role == "source":
            is_stranded = len(self._sources[msi, asr]) < max(len(self.trees), 1)
            for each in self._sources[msi, asr]:
                each.count_source(asr, step)
        elif not (is_stranded := (tree := self._receivers[msi, asr]) is None) and tree:
            self._write(asr, f"egress/{msi}/{tree.mgi}", {} if step > 0 else None)
            tree.count_receiver(asr, step)
            _tally(self._served, (msi, tree), step)
        if is_stranded:
            _tally(self.stranded, asr, step)


def _tally(counts: Counter, key: object, step: int) -> None:  # type: ignore[type-arg]
    counts[key] += step
    if not counts[key]:
        del counts[key]
