"""Keeps layouts current as members change, by mending only the packets concerned."""

from collections.abc import Callable, Collection, Hashable, Iterable

from fancast.endpoint import Endpoint
from fancast.scheme import Fragmented, Layout, Shared

SMALL_GROUP = 1024  # one of up to this many is always laid out afresh, which packs it best
WEAR = 16  # and so is a larger one once a sixteenth of it has changed
_MOST_KEPT = 256
_MOST_LOOSE = 256

LayOut = Callable[[Collection[Endpoint]], Layout]


class _Packing:
    """One layout. Mending it lays out the changed members again, with those that shared their
    packets, and with what the last mending left half full.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.changed: set[Endpoint] = set()
        self.wear = 0
        self._shared: dict[int, Shared] = {}
        self._packet_of: dict[Endpoint, int] = {}
        self._unicast: dict[Endpoint, None] = {}
        self._fragmented: dict[Endpoint, Fragmented] = {}
        self._loose: list[Endpoint] = []
        self._is_indexed = False

    def mend(self, members: Collection[Endpoint], lay_out: LayOut) -> None:
        if not self._is_indexed:
            self._merge(self.layout)
            self._is_indexed = True
        freed = dict.fromkeys([*self.changed, *self._loose])
        for number in {self._packet_of[m] for m in freed if m in self._packet_of}:
            freed |= dict.fromkeys(self._shared.pop(number).members)
        for member in freed:
            for table in (self._packet_of, self._unicast, self._fragmented):
                table.pop(member, None)
        part = lay_out([member for member in freed if member in members])
        self._merge(part)
        shortest = sorted(part.shared, key=lambda shared: len(shared.members))[:2]
        self._loose = [*(s.members[0] for s in shortest), *part.unicast[:_MOST_LOOSE]]
        self.changed = set()
        tables = (self._shared.values(), self._unicast, self._fragmented.values())
        self.layout = Layout(list(tables[0]), list(tables[1]), list(tables[2]))

    def _merge(self, layout: Layout) -> None:
        for shared in layout.shared:
            self._shared[id(shared)] = shared
            self._packet_of |= dict.fromkeys(shared.members, id(shared))
        self._unicast |= dict.fromkeys(layout.unicast)
        self._fragmented |= {each.member: each for each in layout.fragmented}


class Packings:
    """A scheme's layouts, each under a key that holds all that it depends on but the members."""

    def __init__(self, members: Collection[Endpoint]) -> None:
        """`members` is a live view."""
        self._members = members
        self._kept: dict[Hashable, _Packing] = {}

    def touch(self, members: Iterable[Endpoint]) -> None:
        """These have come or gone, or have a new way."""
        changed = list(members) if self._kept else []
        for key, packing in list(self._kept.items()):
            packing.changed.update(changed)
            packing.wear += len(changed)
            is_small = len(self._members) <= SMALL_GROUP
            if packing.wear and (is_small or packing.wear * WEAR > len(self._members)):
                del self._kept[key]

    def layout(self, key: Hashable, lay_out: LayOut) -> Layout:
        packing = self._kept.pop(key, None) or _Packing(lay_out(self._members))
        if packing.changed:
            packing.mend(self._members, lay_out)
        self._kept[key] = packing
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return packing.layout

    def layouts(self) -> list[Layout]:
        return [packing.layout for packing in self._kept.values()]
