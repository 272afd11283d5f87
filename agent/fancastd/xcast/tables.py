"""Writes the registered routers into the forwarding plane's maps, for M2X."""

import itertools
import math
import struct
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import ip, xcast
from fancast.wire.channel import Channel
from fancast.xcast import gxcast
from fancastd.edge.tables import channel_key
from fancastd.kernel.keys import mapped
from fancastd.kernel.maps import GroupedMap
from fancastd.kernel.objects import Objects

MAX_LIST = 64
RETIREMENT = 1.0  # how long a roster stays after its last channel, for packets that read it

Roster = tuple[Address, ...]


class Shape(NamedTuple):
    """How a channel's packets are sent: see `struct registered`."""

    routers: int
    per_packet: int
    mtu: int
    whole: int
    piece: int


def shape(policy: gxcast.Policy, version: int, count: int, mtu: int, port_mtu: int) -> Shape:
    """A packet goes whole while its lists can be half as long as those of its pieces would be.

    So it never takes more packets than two pieces would. A piece leaves room for a tunnel.
    """
    header = ip.HEADER_LEN[version]

    def n_m(policy: gxcast.Policy) -> int:
        return max(1, min(count, MAX_LIST, gxcast.sub_list_len(policy, version, mtu, header, 1)))

    def room(routers: int) -> int:
        return mtu - header - (xcast.header_len(version, routers) if routers > 1 else 0)

    of_piece = min(n_m(policy), n_m("fewest-packets"))
    whole = room(max(min(of_piece, 2), math.ceil(of_piece / 2)))
    piece = room(of_piece) - header
    return Shape(count, n_m(policy), mtu, min(whole, port_mtu), min(piece, port_mtu))


class Tables:
    def __init__(self, objects: Objects) -> None:
        self.channels: GroupedMap[Address] = GroupedMap(objects.maps["xcast_channels"])
        self._pages = objects.maps["xcast_rosters"]
        self._page_len = objects.image.constant("XCAST_PAGE")
        self._numbers: dict[Roster, int] = {}
        self._uses: Counter[Roster] = Counter()
        self._by_group: dict[Address, list[Roster]] = {}
        # An earlier agent's rosters are in use until their channels have been written afresh.
        self._inherited = list(self._pages)
        self._retired: list[tuple[float, list[bytes]]] = []
        last = max((struct.unpack("II", key)[0] for key in self._inherited), default=0)
        self._next_number = itertools.count(last + 1)

    def write_group(
        self, group: Address, wanted: Mapping[Channel, tuple[Roster, Shape]], now: float
    ) -> bool:
        """False if a map is full. The channels that did not fit stay as they were."""
        rosters = [roster for roster, _ in wanted.values()]
        try:
            entries = {
                channel_key(channel): bytes(
                    self.channels.table.value_type(self._hold(roster), *how)
                )
                for channel, (roster, how) in wanted.items()
            }
        except OSError:
            self._retire_unused(rosters, now)
            return False
        self._uses.update(rosters)
        fits = self.channels.write(group, entries)
        before = self._by_group.pop(group, [])
        if rosters:
            self._by_group[group] = rosters
        self._uses.subtract(before)
        self._retire_unused(before, now)
        return fits

    def sweep(self, now: float) -> None:
        """Removes what an earlier agent left and this one has not written."""
        self.channels.sweep()
        if self._inherited:
            self._retired.append((now + RETIREMENT, self._inherited))
            self._inherited = []

    def deadline(self) -> float | None:
        return self._retired[0][0] if self._retired else None

    def poll(self, now: float) -> None:
        while self._retired and self._retired[0][0] <= now:
            for key in self._retired.pop(0)[1]:
                self._pages.discard(key)

    def _hold(self, roster: Roster) -> int:
        if roster not in self._numbers:
            self._numbers[roster] = next(self._next_number) % 2**32
            for page, key in enumerate(self._keys(roster)):
                routers = roster[page * self._page_len :][: self._page_len]
                packed = b"".join(map(mapped, routers))
                self._pages[key] = packed.ljust(self._pages.spec.value_size, b"\0")
        return self._numbers[roster]

    def _keys(self, roster: Roster) -> list[bytes]:
        pages = range(math.ceil(len(roster) / self._page_len))
        return [struct.pack("II", self._numbers[roster], page) for page in pages]

    def _retire_unused(self, rosters: list[Roster], now: float) -> None:
        for roster in rosters:
            if roster in self._numbers and not self._uses[roster]:
                self._retired.append((now + RETIREMENT, self._keys(roster)))
                del self._numbers[roster], self._uses[roster]
