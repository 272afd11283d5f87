"""A router's entries, and those of them that it has yet to apply."""

import itertools
from collections.abc import Callable
from typing import Any

BATCH = 2000

Value = dict[str, Any] | None


class Outbox:
    def __init__(self) -> None:
        self.entries: dict[str, dict[str, Any]] = {}
        self.version = self.applied = 0
        self.wake: Callable[[], object] = lambda: None
        self._unapplied: dict[str, int] = {}  # in the order of their versions

    def set(self, key: str, value: Value, *, again: bool = False) -> None:
        """None removes it. With `again` it is sent even if it is no news."""
        if value == self.entries.get(key) and not again:
            return
        if value is None:
            self.entries.pop(key, None)
        else:
            self.entries[key] = value
        self.version += 1
        self._unapplied.pop(key, None)
        self._unapplied[key] = self.version
        self.wake()

    def send_all_again(self) -> None:
        for key, value in list(self.entries.items()):
            self.set(key, value, again=True)

    def acknowledge(self, version: int) -> None:
        self.applied = max(self.applied, min(version, self.version))
        done = itertools.takewhile(lambda item: item[1] <= self.applied, self._unapplied.items())
        for key, _ in list(done):
            del self._unapplied[key]

    def batch(self) -> tuple[int, dict[str, Value]]:
        """The next entries to send, and the version that they reach."""
        taken = list(itertools.islice(self._unapplied.items(), BATCH))
        return taken[-1][1] if taken else self.version, {
            key: self.entries.get(key) for key, _ in taken
        }
