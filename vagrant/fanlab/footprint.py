"""What a lab's agents hold: memory, map entries and descriptors."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fanlab.lab import Lab

_HASH, _TRIE = 1, 11  # the kinds of map that hold state. The others are arrays and caches
_TREES = "ccsm_trees"  # a tree counts once, since its size depends on where its root is now


class Footprint(NamedTuple):
    memory_kib: int
    map_entries: int
    descriptors: int


class Census(NamedTuple):
    memory_kib: int
    entries: Counter[str]  # by router and map
    descriptors: int

    def growth_since(self, before: "Census") -> Footprint:
        """A map that has shrunk does not make up for one that has grown."""
        return Footprint(
            self.memory_kib - before.memory_kib,
            (self.entries - before.entries).total(),
            self.descriptors - before.descriptors,
        )


def take_census(lab: Lab, watched: Iterable[str]) -> Census:
    """Of every router's maps, and of the processes of the `watched` routers' agents."""
    processes = [Path(f"/proc/{lab.agent(router).pid()}") for router in watched]
    statuses = "".join((process / "status").read_text() for process in processes)
    entries: Counter[str] = Counter()
    trees: set[bytes] = set()
    for router in lab.blueprint.topology.capable:
        if generation := lab.agent(router).state.live():
            with contextlib.closing(generation):
                for name, found in generation.objects.maps.items():
                    if name == _TREES:
                        trees.update(found)
                    elif found.spec.type in (_HASH, _TRIE):
                        entries[f"{router}'s {name}"] = len(list(found))
    entries[_TREES] = len(trees)
    return Census(
        sum(map(int, re.findall(r"RssAnon:\s*(\d+)", statuses))),
        entries,
        sum(len(list((process / "fd").iterdir())) for process in processes),
    )
