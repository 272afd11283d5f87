"""A prefix neighbour: the groups that it listens to, and the peer that is bound to it. No I/O.

Joins and leaves may be lost, or race. So a peer also asks within each neighbour which groups have
listeners there. The answer rests only on longer prefixes, which makes all MFTs converge.
"""

import hashlib
from collections.abc import Callable, Sequence

from sortedcontainers import SortedSet

from fancast.wire.oasis import Answer, Prefix, Question, Reply

TIMEOUT = 0.5
TRIES = 2  # for each peer
PATIENCE = 3  # peers that fail before a neighbour counts as known
SOON = 0.1
WAIT_SHARE = 0.25  # of the time spent asking in vain, before the next try
FRESH = 1.0  # how long a join or a leave outweighs an answer, which may be older
DISGRACE = 60.0  # for a peer that has not answered, while others are left

_START = bytes(16)


def digest(groups: Sequence[bytes]) -> bytes:
    return hashlib.blake2b(b"".join(groups), digest_size=8).digest()


def _pause(in_vain: float, interval: float) -> float:
    return min(interval, max(SOON, WAIT_SHARE * in_vain))


class Neighbour:
    def __init__(
        self, prefix: Prefix, choose: Callable[[set[Prefix]], Prefix | None], now: float
    ) -> None:
        """`choose` gives the best leaf within the prefix, but for some."""
        self.prefix = prefix
        self.groups = SortedSet()
        self.leaf = choose(set()) or prefix  # its peer gets the data and the floods
        self.is_alive = self.is_known = False
        self.heard_at = self.due = self._asking_since = now
        self._choose = choose
        self._asked: Prefix | None = None
        self._number = self._tries = 0
        self._first = _START
        self._failed: dict[Prefix, float] = {}
        self._updated: dict[bytes, float] = {}
        self._is_in_doubt = False

    def on_update(self, group: bytes, now: float) -> None:
        self._updated[group] = self.heard_at = now

    def on_sign_of_life(self, leaf: Prefix, now: float) -> None:
        self._failed.pop(leaf, None)
        if not self.is_alive and self._asked is None:
            self.due = now

    def reconsider(self, now: float) -> None:
        best = self._choose(set(self._failed))
        if best and best != (self._asked or self.leaf):
            self._asked, self.due = None, now

    def poll(self, now: float, interval: float) -> tuple[Prefix, Question] | None:
        """The leaf to ask, and the question."""
        self._updated = {g: at for g, at in self._updated.items() if now < at + FRESH}
        if self._asked and self._tries == TRIES:
            self._failed[self._asked] = now
            self.is_alive &= self._asked != self.leaf
            self.is_known |= len(self._failed) >= PATIENCE
            self._asked = None
        if self._asked is None:
            self._failed = {leaf: at for leaf, at in self._failed.items() if now < at + DISGRACE}
            self._asked, self._tries, self._first = self._choose(set(self._failed)), 0, _START
            self._asking_since = now
        if self._asked is None:
            self._failed, self.is_known = {}, True
            self.due = now + _pause(now - self.heard_at, interval)
            return None
        self._number, self._tries, self.due = self._number + 1, self._tries + 1, now + TIMEOUT
        known = digest(list(self.groups.irange(self._first)))
        return self._asked, Question(self.prefix, self._number % 2**32, self._first, known)

    def awaits(self, answer: Answer) -> Prefix | None:
        """The leaf whose answer this would be."""
        return self._asked if answer.number == self._number % 2**32 else None

    def on_answer(self, answer: Answer, now: float, interval: float) -> dict[bytes, bool]:
        """Returns the groups that have gained or lost their listeners."""
        assert self._asked
        self._number, self._tries = self._number + 1, 0
        if answer.reply is Reply.NOT_YET:
            self.due = now + _pause(now - self._asking_since, interval)
            return {}
        self.leaf, self.is_alive, self.heard_at = self._asked, True, now
        last = answer.groups[-1] if answer.reply is Reply.MORE else None
        listed, believed = set(answer.groups), set(self.groups.irange(self._first, last))
        differing = set() if answer.reply is Reply.SAME else listed ^ believed
        self._is_in_doubt |= any(group in self._updated for group in differing)
        if last:
            self._first, self.due = (int.from_bytes(last) + 1).to_bytes(17)[1:], now
        else:
            self.due = now + (min(FRESH, interval) if self._is_in_doubt else interval)
            self._asked, self.is_known, self._is_in_doubt = None, True, False
        return {group: group in listed for group in differing if group not in self._updated}
