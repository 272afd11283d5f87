"""Writes the prefix tree, the MFTs and the relays' turns into the forwarding plane's maps."""

import struct
from collections.abc import Callable, Iterable, Mapping, Sequence

from fancast.endpoint import Address
from fancast.wire.oasis import Prefix
from fancastd.kernel.keys import mapped
from fancastd.kernel.maps import GroupedMap
from fancastd.kernel.objects import Objects
from fancastd.oasis.tree import PrefixTree

TURNS = 64
MAX_NEIGHBOURS = 64  # half of the numbers: a reload adds before it removes
_NO_LEAF = bytes(12)


def turns(weights: Sequence[int]) -> list[int]:
    """Whose turn each is, as evenly spread as the weights allow (smooth weighted round robin)."""
    total, credit, order = sum(weights), [0] * len(weights), []
    for _ in range(min(total, TURNS)):
        credit = [sum(pair) for pair in zip(credit, weights, strict=True)]
        order.append(credit.index(max(credit)))
        credit[order[-1]] -= total
    return order


class Tables:
    def __init__(self, objects: Objects, void_caches: Callable[[], None]) -> None:
        self._maps = objects.maps
        self._image = objects.image
        self._void_caches = void_caches
        self.mfts: GroupedMap[bytes] = GroupedMap(objects.maps["mfts"])
        self._table = objects.maps["oasis_neighbours"]
        found = {
            struct.unpack("I", key)[0]: Prefix.unpack(bytes(self._table.get(key)))
            for key in self._table
        }
        self._bound = {
            prefix.cut(prefix.length): (number, prefix) for number, prefix in found.items()
        }
        self._settings = b""

    def write_peers(self, tree: PrefixTree) -> None:
        self._maps["oasis_peers"].replace(
            {leaf.pack(): r.packed for leaf, r in tree.peer_of.items()}
        )
        self._void_caches()

    def write_settings(self, leaves: Sequence[Prefix], detours: Sequence[Address]) -> None:
        room, most = (
            self._image.constant("OASIS_MAX_LEAVES"),
            self._image.constant("OASIS_MAX_DETOURS"),
        )
        value = b"".join(leaf.pack() for leaf in leaves).ljust(room * len(_NO_LEAF), b"\0")
        value += b"".join(map(mapped, detours[:most])).ljust(most * 16, b"\0")
        value += struct.pack("II", len(leaves), len(detours[:most]))
        if value != self._settings:
            self._maps["oasis_config"][0] = self._settings = value
            self._void_caches()

    def bind(self, leaves: Mapping[Prefix, Prefix]) -> None:
        """Gives each prefix neighbour a number that it keeps, and its peer."""
        for prefix, leaf in leaves.items():
            number, old = self._bound.get(prefix) or (self._free_number(), None)
            if (new := leaf._replace(length=prefix.length)) != old:
                self._table[number] = new.pack()
                self._bound[prefix] = (number, new)
                self._void_caches()

    def unbind_all_but(self, prefixes: Iterable[Prefix]) -> None:
        """Once no MFT has the others."""
        for prefix in self._bound.keys() - prefixes:
            self._table.discard(self._bound.pop(prefix)[0])

    def _free_number(self) -> int:
        return min(set(range(2 * MAX_NEIGHBOURS)) - {number for number, _ in self._bound.values()})

    def write_paths(self, schedules: Mapping[int, tuple[Sequence[Prefix], bool]]) -> None:
        """By their numbers: the relay of each turn, and whether a round is coded."""
        self._maps["oasis_paths"].replace(
            {
                struct.pack("I", number): b"".join(leaf.pack() for leaf in leaves).ljust(
                    TURNS * len(_NO_LEAF), b"\0"
                )
                + struct.pack("II", len(leaves), is_coded)
                for number, (leaves, is_coded) in schedules.items()
            }
        )

    def write_mft(
        self, group: bytes, prefixes: Iterable[Prefix], leaf: Prefix | None, paths: int
    ) -> bool:
        """With no leaf, it is removed. False if the map is full."""
        if leaf is None:
            return self.mfts.write(group, {})
        bitmap = sum(1 << 127 - self._bound[prefix][0] for prefix in prefixes).to_bytes(16)
        return self.mfts.write(group, {group: bitmap + leaf.pack() + struct.pack("I", paths)})
