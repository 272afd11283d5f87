"""Finds the SCR: the first one on the way to a member answers."""

import secrets
from ipaddress import IPv6Address

from fancast.wire.source_multicast import Message, Operation, Status

TRIES = 5  # within one timeout


class Finder:
    def __init__(self, interval: float, timeout: float) -> None:
        self.scr: IPv6Address | None = None
        self.known = False  # a round has ended, either way
        self._interval, self._timeout = interval, timeout
        self._identifier = IPv6Address(secrets.randbits(128))
        self._nonce = secrets.randbits(64)
        self._tries = 0
        self._due = 0.0

    def forget(self) -> None:
        self.scr, self._tries = None, 0

    def deadline(self) -> float | None:
        return None if self.scr else self._due

    def poll(self, now: float) -> Message | None:
        if self.scr or now < self._due:
            return None
        if self._tries == TRIES:
            self.known, self._tries, self._due = True, 0, now + self._interval
            return None
        self._tries, self._due = self._tries + 1, now + self._timeout / TRIES
        return Message(self._identifier, Operation.DISCOVERY, mark=self._nonce)

    def on_acknowledgement(self, source: IPv6Address, answer: Message) -> None:
        is_ours = (answer.identifier, answer.mark) == (self._identifier, self._nonce)
        if is_ours and answer.status == Status.DONE and self.scr is None:
            self.scr, self.known = source, True
