"""Finds out, and keeps checking, which routers take this sender's Xcast packets."""

import secrets
from collections.abc import Collection
from dataclasses import dataclass

from fancast.endpoint import Address
from fancast.scheme import Outgoing
from fancast.wire import ip
from fancast.xcast.options import Options
from fancast.xcast.packets import Packets, Way

ATTEMPTS = 3  # before a router that has never answered is taken for a plain one


def new_channel(version: int) -> int:
    """Only those on the way see it, so only they can answer."""
    return secrets.randbelow(2 ** (8 * ip.ADDRESS_LEN[version]) - 1) + 1


@dataclass
class _Ping:
    due: float
    nonce: int | None = None  # while an answer is awaited
    misses: int = 0
    name: Address | None = None  # the address that the router last answered from
    known: bool = False


class Pings:
    def __init__(self, packets: Packets, options: Options) -> None:
        self._packets = packets
        self._interval, self._timeout = options.discovery_interval, options.discovery_timeout
        self._pings: dict[Way, _Ping] = {}
        self.changed = False

    def watch(self, ways: Collection[Way], now: float) -> None:
        self._pings = {way: self._pings.get(way) or _Ping(now) for way in ways}

    def router(self, way: Way) -> Address | None:
        """The router's own name, if it takes lists."""
        return self._pings[way].name if way in self._pings else None

    def settled(self) -> bool:
        return all(ping.known for ping in self._pings.values())

    def deadline(self) -> float | None:
        return min((ping.due for ping in self._pings.values()), default=None)

    def on_answer(self, nonce: int, name: Address | None, now: float) -> None:
        """`name` is None if the router refuses this sender."""
        for ping in self._pings.values():
            if ping.nonce == nonce:
                ping.misses = 0
                self._conclude(ping, name, now + self._interval)

    def poll(self, now: float) -> list[Outgoing]:
        outgoing = []
        for way, ping in self._pings.items():
            if ping.due <= now and ping.nonce is not None:
                self._miss(ping, now)
            if ping.due <= now:
                ping.nonce, ping.due = new_channel(way.source.version), now + self._timeout
                outgoing.append(self._packets.ping(way, ping.nonce))
        return outgoing

    def _miss(self, ping: _Ping, now: float) -> None:
        """One miss is enough to stop using a router: unicast is always safe."""
        ping.misses += 1
        if ping.misses >= ATTEMPTS:
            self._conclude(ping, None, now + self._interval)
        elif ping.known:
            self._conclude(ping, None, now)

    def _conclude(self, ping: _Ping, name: Address | None, due: float) -> None:
        self.changed |= name != ping.name
        ping.name, ping.known, ping.nonce, ping.due = name, True, None, due
