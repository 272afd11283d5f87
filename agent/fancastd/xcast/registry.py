"""The sources' side of Xcast+: which routers have registered for which channel. No I/O."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from fancast.endpoint import Address
from fancast.wire.channel import Channel
from fancastd.timers import Timers

MAX_ROUTERS = 1024  # for one channel
MAX_CHANNELS = 16384
MAX_REGISTRATIONS = 262144


class Registry:
    def __init__(self) -> None:
        self.changed: set[Address] = set()  # groups
        self.port_mtus: dict[Address, int] = {}  # of each router that has registered
        self._groups: dict[Address, dict[Address | None, set[Address]]] = {}
        self._channel_count = 0
        self._held: Counter[Address] = Counter()
        self._timers: Timers[tuple[Channel, Address]] = Timers()

    def register(self, channel: Channel, router: Address, mtu: int, until: float) -> bool:
        """False if a table is full."""
        routers = self._groups.get(channel.group, {}).get(channel.source, set())
        if router not in routers:
            if (
                len(routers) >= MAX_ROUTERS
                or len(self._timers) >= MAX_REGISTRATIONS
                or (not routers and self._channel_count >= MAX_CHANNELS)
            ):
                return False
            self._channel_count += not routers
            routers.add(router)
            self._groups.setdefault(channel.group, {})[channel.source] = routers
            self._held[router] += 1
            self.changed.add(channel.group)
        if self.port_mtus.setdefault(router, mtu) != mtu:
            self.port_mtus[router] = mtu
            self.touch(router)
        self._timers.set((channel, router), until)
        return True

    def withdraw(self, channel: Channel, router: Address) -> None:
        channels = self._groups.get(channel.group, {})
        if router not in channels.get(channel.source, ()):
            return
        self._timers.set((channel, router), None)
        self.changed.add(channel.group)
        channels[channel.source].remove(router)
        if not channels[channel.source]:
            del channels[channel.source]
            self._channel_count -= 1
        if not channels:
            del self._groups[channel.group]
        self._held[router] -= 1
        if not self._held[router]:
            del self._held[router], self.port_mtus[router]

    def touch(self, router: Address | None = None) -> None:
        """Marks as changed the groups that a router has registered for, or all."""
        for group, channels in self._groups.items():
            if router is None or any(router in routers for routers in channels.values()):
                self.changed.add(group)

    def deadline(self) -> float | None:
        return self._timers.first()

    def expire(self, now: float) -> None:
        for channel, router in self._timers.expired(now):
            self.withdraw(channel, router)

    def registrations(self) -> Iterator[tuple[Channel, Address]]:
        for group, channels in self._groups.items():
            for source, routers in channels.items():
                yield from ((Channel(group, source), router) for router in routers)

    def rosters(self, group: Address) -> dict[Channel, tuple[Address, ...]]:
        """Each channel's routers, sorted. Those that want every source are in each."""
        channels = self._groups.get(group, {})
        any_source = channels.get(None, set())
        return {
            Channel(group, source): tuple(sorted(routers | any_source, key=int))
            for source, routers in channels.items()
        }

    def describe(self) -> list[dict[str, Any]]:
        return [
            {
                "group": str(group),
                "source": str(source or "*"),
                "routers": [str(router) for router in sorted(routers, key=int)],
            }
            for group, channels in self._groups.items()
            for source, routers in channels.items()
        ]
