"""The members, and which of them a session could serve now."""

import heapq
import itertools
from collections import deque
from typing import NamedTuple

from fancast.endpoint import Address, Endpoint
from fancast.scheme import Host
from fancast.wire import ip

LOOKUPS_PER_TURN = 1024
FIRST_RETRY, LONGEST_RETRY = 2.0, 300.0


class _Wait(NamedTuple):
    until: float
    number: int
    member: Endpoint


class Roster:
    def __init__(self, host: Host) -> None:
        self.members: dict[Endpoint, int] = {}  # each with its place in the order of joining
        # Beyond the sender's own link, and not refused of late.
        self.eligible: set[Endpoint] = set()
        self.sources: dict[int, Address] = {}  # by IP version: the address that reaches them
        self.changed = False
        self._next_hop = host.next_hop
        self._new: deque[Endpoint] = deque()
        self._waits: list[_Wait] = []
        self._delays: dict[Endpoint, float] = {}
        self._numbers = itertools.count()

    def add(self, member: Endpoint) -> None:
        self.members[member] = next(self._numbers)
        if ip.is_routable(member.address):
            self._new.append(member)

    def remove(self, member: Endpoint) -> None:
        del self.members[member]
        self.eligible.discard(member)
        self._delays.pop(member, None)
        self.changed = True

    def postpone(self, member: Endpoint, now: float) -> None:
        """It is tried again after a while, and twice as late each time."""
        if member in self.members:
            delay = min(2 * self._delays.get(member, FIRST_RETRY / 2), LONGEST_RETRY)
            self._delays[member] = delay
            self.eligible.discard(member)
            heapq.heappush(self._waits, _Wait(now + delay, next(self._numbers), member))

    def why_ineligible(self, member: Endpoint) -> str:
        if not ip.is_routable(member.address):
            return "its address is not a global one"
        if (hop := self._next_hop(member.address)) is None:
            return "this host has no route to it"
        if hop.gateway is None:
            return "it is on this host's own link"
        if member in self._delays:
            return "no ACR has it, allows it or has room for it, and it will be tried again"
        return "it is still being added"

    def settled(self) -> bool:
        return not self._new

    def deadline(self) -> float | None:
        return 0.0 if self._new else self._waits[0].until if self._waits else None

    def poll(self, now: float) -> None:
        while self._waits and self._waits[0].until <= now:
            self._new.append(heapq.heappop(self._waits).member)
        for _ in range(min(len(self._new), LOOKUPS_PER_TURN)):
            member = self._new.popleft()
            if member not in self.members:
                continue
            hop = self._next_hop(member.address)
            if hop is None:
                self.postpone(member, now)
            elif hop.gateway:
                self.sources.setdefault(member.address.version, hop.source)
                self.eligible.add(member)
                self.changed = True
