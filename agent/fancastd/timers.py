"""Deadlines by key, for protocol logic that is told the time."""

import itertools
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar

from sortedcontainers import SortedList

K = TypeVar("K", bound=Hashable)


class Timers(Generic[K]):
    def __init__(self) -> None:
        self._entries: dict[K, tuple[float, int, K]] = {}
        self._sorted = SortedList()
        self._numbers = itertools.count()  # so that keys are never compared

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: K) -> float | None:
        return self._entries[key][0] if key in self._entries else None

    def set(self, key: K, when: float | None) -> None:
        """None stops the timer."""
        if key in self._entries:
            self._sorted.remove(self._entries.pop(key))
        if when is not None:
            self._entries[key] = (when, next(self._numbers), key)
            self._sorted.add(self._entries[key])

    def first(self) -> float | None:
        return self._sorted[0][0] if self._sorted else None

    def expired(self, now: float) -> Iterator[K]:
        """Each is stopped as it is yielded."""
        while self._sorted and self._sorted[0][0] <= now:
            *_, key = self._sorted.pop(0)
            del self._entries[key]
            yield key


def earliest(times: Iterable[float | None]) -> float | None:
    return min((time for time in times if time is not None), default=None)
