"""Keeps each group's trees in step with its members and with the topology. No I/O.

A tree changes in place only by grafts and prunes. For any other change, new trees with new MGIs
are installed beside the old. Then the sources move to them, and then the old ones go. So no packet
meets two versions of a tree, and none is lost or doubled.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address

from fancastd.controller.election import Election
from fancastd.controller.outbox import Outbox, Value
from fancastd.controller.records import Group
from fancastd.controller.settings import Routing as Settings
from fancastd.controller.topology import Topology
from fancastd.controller.trees import Mapping, Tree

DRAIN = 0.5  # for the packets that are still on the old trees


@dataclass(eq=False)
class Forest:
    """The trees that one or more groups share."""

    like: Group
    # By MSI and role, the members at each ASR.
    members: dict[tuple[str, str], Counter[str]] = field(default_factory=dict)
    mappings: list[Mapping] = field(default_factory=list)  # oldest first
    active: Mapping | None = None  # the one that the sources use

    def attachments(self) -> Iterator[tuple[str, str, str]]:
        return ((msi, role, asr) for (msi, role), asrs in self.members.items() for asr in asrs)


@dataclass
class _Switch:
    forests: list[Forest]
    awaited: dict[str, int]  # the version that each router must have applied
    ends: float | None = None  # set once the sources have moved
    has_moved: bool = False


class Routing:
    def __init__(self, settings: Settings) -> None:
        self.topology = Topology(settings.report_interval, settings.lifetime)
        self.outboxes: dict[str, Outbox] = defaultdict(Outbox)
        self.forests: dict[str, Forest] = {}
        self.is_running = False  # until then, members are only noted
        self.rebuilds = 0
        self._election = Election(self.topology, settings)
        self._revision = -1
        self._switch: _Switch | None = None

    @property
    def is_settled(self) -> bool:
        return self.is_running and self._switch is None and self._revision == self.topology.revision

    def attach(self, group: Group, role: str, asr: str) -> None:
        is_new = group.forest not in self.forests
        forest = self.forests.setdefault(group.forest, Forest(group))
        if is_new and self.is_running:
            forest.active = self._plant(forest)
        asrs = forest.members.setdefault((group.msi, role), Counter())
        asrs[asr] += 1
        if asrs[asr] == 1:
            for mapping in forest.mappings:
                mapping.add(group.msi, role, asr)
            self._write_ingress(forest, group.msi, asr if role == "source" else None)

    def detach(self, group: Group, role: str, asr: str) -> None:
        forest = self.forests[group.forest]
        asrs = forest.members[group.msi, role]
        asrs[asr] -= 1
        if asrs[asr]:
            return
        del asrs[asr]
        if not asrs:
            del forest.members[group.msi, role]
        for mapping in forest.mappings:
            mapping.remove(group.msi, role, asr)
        self._write_ingress(forest, group.msi, asr if role == "source" else None)
        if not forest.members:
            del self.forests[group.forest]

    def void(self, router: str, forests: Iterable[Forest]) -> None:
        """Those that cross the router are replaced, when the topology is next looked at."""
        for forest in forests:
            for mapping in forest.mappings:
                mapping.is_void |= router in mapping.routers()

    def poll(self, now: float) -> None:
        if self._switch:
            self._go_on(self._switch, now)
        # The sources move to a mapping before it is judged, so changes cannot starve them.
        if (
            self.is_running
            and self._revision != self.topology.revision
            and (not self._switch or self._switch.has_moved)
        ):
            self._revision = self.topology.revision
            outdated = [forest for forest in self.forests.values() if not self._keep(forest)]
            for forest in outdated:
                self._plant(forest)
            self.rebuilds += len(outdated)
            if unfinished := [f for f in self.forests.values() if f.mappings != [f.active]]:
                self._switch = _Switch(unfinished, self._versions())
                self._go_on(self._switch, now)

    def _write(self, router: str, key: str, value: Value) -> None:
        if router in self.topology.reports:
            self.outboxes[router].set(key, value)

    def _write_ingress(self, forest: Forest, msi: str, only: str | None = None) -> None:
        for asr in [only] if only else forest.members.get((msi, "source"), ()):
            self._write(
                asr, f"ingress/{msi}", forest.active.ingress(msi, asr) if forest.active else None
            )

    def _roots(self, forest: Forest) -> list[str]:
        """A root stays until it fails (section 3.5.2)."""
        like, graph = forest.like, self.topology.graph(forest.like.policy)
        old = [tree.root for tree in forest.mappings[-1].trees] if forest.mappings else []
        kept = [root for root in old if graph.get(root)]
        others = (
            r for r in self._election.ranking(ip_address(like.msi), like.policy) if r not in kept
        )
        return kept + list(itertools.islice(others, like.trees - len(kept)))

    def _plant(self, forest: Forest) -> Mapping:
        spts = ((root, self.topology.spt(root, forest.like.policy)) for root in self._roots(forest))
        mapping = Mapping([Tree(root, spt, self._write) for root, spt in spts], self._write)
        for attachment in forest.attachments():
            mapping.add(*attachment)
        forest.mappings.append(mapping)
        return mapping

    def _keep(self, forest: Forest) -> bool:
        """Whether its newest trees can stay. If so, later grafts follow the new topology."""
        if not forest.mappings or forest.mappings[-1].is_void:
            return False
        mapping, topology, policy = forest.mappings[-1], self.topology, forest.like.policy
        if any(
            topology.cost(*link, policy) is None for tree in mapping.trees for link in tree.links()
        ):
            return False
        in_use = mapping.routers() | {tree.root for tree in mapping.trees}
        if not in_use <= topology.reports.keys():
            return False
        if not in_use <= topology.live:  # new trees would cut off those behind a silent router
            return True
        if self._roots(forest) != [tree.root for tree in mapping.trees]:
            return False
        spts = [topology.spt(tree.root, policy) for tree in mapping.trees]
        for tree, spt in zip(mapping.trees, spts, strict=True):
            has_moved = any(spt.parents.get(router) != parent for router, parent in tree.links())
            if has_moved or any(
                asr in spt.parents and asr not in tree.spt.parents for asr in mapping.stranded
            ):
                return False
        for tree, spt in zip(mapping.trees, spts, strict=True):
            tree.spt = spt
        return True

    def _versions(self) -> dict[str, int]:
        return {
            router: box.version
            for router, box in self.outboxes.items()
            if box.applied < box.version and router in self.topology.live
        }

    def _go_on(self, switch: _Switch, now: float) -> None:
        live = self.topology.live
        if not switch.has_moved and (silent := switch.awaited.keys() - live):
            for forest in switch.forests:
                self._abandon(forest, silent)
        switch.awaited = {
            r: v for r, v in switch.awaited.items() if r in live and self.outboxes[r].applied < v
        }
        if switch.awaited:
            return
        if not switch.has_moved:
            for forest in switch.forests:
                self._move(forest)
            switch.has_moved, switch.awaited = True, self._versions()
        elif switch.ends is None:
            switch.ends = now + DRAIN
        elif switch.ends <= now:
            for forest in switch.forests:
                self._retire(forest)
            self._switch = None

    def _abandon(self, forest: Forest, silent: set[str]) -> None:
        """Trees that lack a router's entries would lose what the old ones may still deliver."""
        newest = forest.mappings[-1] if forest.mappings else None
        if newest and newest is not forest.active and silent & newest.routers():
            forest.mappings.pop().clear()

    def _move(self, forest: Forest) -> None:
        forest.active = forest.mappings[-1] if forest.mappings else None
        for msi, role in forest.members:
            if role == "source":
                self._write_ingress(forest, msi)

    def _retire(self, forest: Forest) -> None:
        """A silent router may not have moved its sources, so the trees that reach them stay."""
        sources = [each for each in forest.attachments() if each[1] == "source"]
        unmoved = [each for each in sources if each[2] not in self.topology.live]
        for mapping in forest.mappings[:-1]:
            if mapping.is_void or not any(mapping.serves(*each) for each in unmoved):
                forest.mappings.remove(mapping)
                mapping.clear()
