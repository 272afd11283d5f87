"""Status tuples by SM.Identifier, each of which lasts only while it is refreshed."""

import math
from collections.abc import ItemsView, Iterable
from ipaddress import IPv6Address
from typing import Generic, TypeVar

from fancastd.timers import Timers

REFRESHES_PER_SECOND = 200  # what a router asks of all its senders together
LAST_CONTENT = 1.0  # how long an ended session stays, for the content that is on its way

T = TypeVar("T")


class SoftState(Generic[T]):
    def __init__(self) -> None:
        self.lifetime = 240.0
        self.limit = 16384
        self.changed: set[IPv6Address] = set()  # since the kernel's maps were written
        # An earlier agent's, which only the kernel has. Their senders replace them when told.
        self.inherited: set[IPv6Address] = set()
        self._tuples: dict[IPv6Address, T] = {}
        self._timers: Timers[IPv6Address] = Timers()

    def __contains__(self, identifier: IPv6Address) -> bool:
        return identifier in self._tuples

    def __len__(self) -> int:
        return len(self._tuples)

    def get(self, identifier: IPv6Address) -> T | None:
        return self._tuples.get(identifier)

    def items(self) -> ItemsView[IPv6Address, T]:
        return self._tuples.items()

    def is_full(self) -> bool:
        return len(self._tuples) >= self.limit

    def pace(self) -> int:
        """The fewest seconds between one session's refreshes."""
        return int(min(len(self._tuples) // REFRESHES_PER_SECOND, self.lifetime / 4, 255))

    def inherit(self, identifiers: Iterable[IPv6Address], now: float) -> None:
        for identifier in identifiers:
            self.inherited.add(identifier)
            self.renew(identifier, now)

    def add(self, identifier: IPv6Address, value: T) -> None:
        self._tuples[identifier] = value
        self.changed.add(identifier)

    def renew(self, identifier: IPv6Address, now: float) -> None:
        self._timers.set(identifier, now + self.lifetime)

    def end(self, identifier: IPv6Address, now: float) -> None:
        self._timers.set(
            identifier, min(now + LAST_CONTENT, self._timers.get(identifier) or math.inf)
        )

    def remove(self, identifier: IPv6Address) -> None:
        self._tuples.pop(identifier, None)
        self.inherited.discard(identifier)
        self._timers.set(identifier, None)
        self.changed.add(identifier)

    def clear(self) -> None:
        for identifier in [*self._tuples, *self.inherited]:
            self.remove(identifier)

    def deadline(self) -> float | None:
        return self._timers.first()

    def expire(self, now: float) -> None:
        for identifier in self._timers.expired(now):
            self.remove(identifier)
