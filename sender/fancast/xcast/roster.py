"""The members, by the next hop and the path MTU that the host's own routes give them.

A host joins the lists of a next hop only after a trial: a probe that no router has objected to.
"""

import itertools
from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from fancast.endpoint import Address, Endpoint
from fancast.scheme import Host, NextHop
from fancast.wire import ip
from fancast.xcast.gxcast import Members

LOOKUPS_PER_TURN = 256
REFRESH_INTERVAL = 2.0
REFRESHES_PER_SECOND = 1000  # so a large group takes longer to go round
MTU_LIFETIME = 600.0  # RFC 8201, section 4
FIRST_SUSPENSION, LONGEST_SUSPENSION = 2.0, 300.0


@dataclass(slots=True, eq=False)
class _Host:
    address: Address
    ports: set[int] = field(default_factory=set)
    hop: NextHop | None = None  # None while it is served by unicast
    candidate: NextHop | None = None  # the hop that it waits for a trial of, or is on trial for
    trial: int | None = None
    reported_mtu: int = 0xFFFF
    reported_until: float = 0.0
    suspension: float = 0.0
    suspended_until: float = 0.0


class _Trial(NamedTuple):
    ends: float
    number: int
    hop: NextHop
    hosts: list[_Host]


class Roster:
    def __init__(self, host: Host) -> None:
        self._next_hop = host.next_hop
        self._hosts: dict[Address, _Host] = {}
        self._new: deque[_Host] = deque()
        self._round: deque[_Host] = deque()
        self._refresh_at = 0.0
        self._trials: deque[_Trial] = deque()
        self._trial_hops: dict[NextHop, int] = {}  # each with its last trial
        self._trial_numbers = itertools.count()
        self.untried: dict[NextHop, dict[_Host, None]] = {}
        self.behind: dict[NextHop, Members] = {}
        self.others: dict[Endpoint, None] = {}
        self.hop_of: dict[Endpoint, NextHop | None] = {}
        self.changed: list[Endpoint] = []

    def add(self, member: Endpoint) -> None:
        host = self._hosts.get(member.address)
        if host is None:
            host = self._hosts[member.address] = _Host(member.address)
            if ip.is_routable(member.address):
                self._new.append(host)
        host.ports.add(member.port)
        self._enter(member, host.hop)

    def remove(self, member: Endpoint) -> None:
        host = self._hosts[member.address]
        host.ports.remove(member.port)
        self._leave(member, host.hop)
        if not host.ports:
            self._propose(host, None)
            del self._hosts[member.address]

    def settled(self) -> bool:
        return not self._new and not self._trials

    def divide(
        self, members: Collection[Endpoint]
    ) -> tuple[dict[NextHop, Members], list[Endpoint]]:
        """Some of the members, as `behind` and `others` have them all."""
        if members is self.hop_of:
            return self.behind, list(self.others)
        behind: dict[NextHop, Members] = defaultdict(Members)
        for member in members:
            if hop := self.hop_of[member]:
                behind[hop].add(member)
        return behind, [member for member in members if member in self.others]

    def candidate(self, address: Address) -> NextHop | None:
        return self._hosts[address].candidate

    def why_unplaced(self, address: Address) -> str:
        host = self._hosts[address]
        if not ip.is_routable(address):
            return "its address is not a global one"
        if host.candidate or self._new:
            return "its discovery has not finished"
        if (hop := self._next_hop(address)) is None:
            return "this host has no route to it"
        if hop.gateway is None:
            return "it is on this host's own link"
        return "a router refused it, reflected it or has no route, and it will be tried again"

    def on_trial(self) -> Iterable[NextHop]:
        return self._trial_hops.keys()

    def begin_trial(self, hop: NextHop, most: int, ends: float) -> list[Address]:
        """Takes some of the hosts that are untried for a next hop."""
        trial = _Trial(
            ends, next(self._trial_numbers), hop, [*itertools.islice(self.untried[hop], most)]
        )
        for host in trial.hosts:
            self._propose(host, None)
            host.candidate, host.trial = hop, trial.number
        self._trials.append(trial)
        self._trial_hops[hop] = trial.number
        return [host.address for host in trial.hosts]

    def suspend(self, address: Address, now: float) -> None:
        """Serves a host by unicast for a while, and for longer each time."""
        host = self._hosts.get(address)
        if host and (host.hop or host.candidate):
            recent = now < host.suspended_until + LONGEST_SUSPENSION
            longer = min(2 * host.suspension, LONGEST_SUSPENSION) if recent else 0.0
            host.suspension = max(FIRST_SUSPENSION, longer)
            host.suspended_until = now + host.suspension
            self._follow(host, None)

    def lower_mtu(self, address: Address, mtu: int, now: float) -> None:
        host = self._hosts.get(address)
        if host and (hop := host.candidate or host.hop) and mtu < hop.mtu:
            host.reported_mtu, host.reported_until = mtu, now + MTU_LIFETIME
            self._follow(host, hop._replace(mtu=mtu, narrowed=True))

    def deadline(self) -> float | None:
        times = [0.0] if self._new else [self._refresh_at] if self._round else []
        return min(times + ([self._trials[0].ends] if self._trials else []), default=None)

    def poll(self, now: float) -> None:
        while self._trials and self._trials[0].ends <= now:
            _, number, hop, hosts = self._trials.popleft()
            if self._trial_hops[hop] == number:
                del self._trial_hops[hop]
            for host in hosts:
                if host.trial == number:
                    self._move(host, hop)
                    self._propose(host, None)
        if self._new or self._refresh_at <= now:
            self._look_up_some(self._new or self._round, now)

    def _look_up_some(self, queue: deque[_Host], now: float) -> None:
        batch = [queue.popleft() for _ in range(min(len(queue), LOOKUPS_PER_TURN))]
        for host in batch:
            if host.ports:
                self._follow(host, self._look_up(host, now))
                self._round.append(host)
        share = min(1.0, LOOKUPS_PER_TURN / max(1, len(self._round)))
        self._refresh_at = now + max(REFRESH_INTERVAL * share, len(batch) / REFRESHES_PER_SECOND)

    def _look_up(self, host: _Host, now: float) -> NextHop | None:
        hop = self._next_hop(host.address) if host.suspended_until <= now else None
        if hop is None or hop.gateway is None:
            return None
        if now < host.reported_until and host.reported_mtu < hop.mtu:
            return hop._replace(mtu=host.reported_mtu, narrowed=True)
        return hop

    def _follow(self, host: _Host, hop: NextHop | None) -> None:
        """A lower MTU counts at once. While a higher one is on trial, the old one holds."""
        old = host.hop
        is_same_way = hop and old and (hop.source, hop.gateway) == (old.source, old.gateway)
        if hop and old and is_same_way and hop.mtu <= old.mtu:
            self._move(host, hop)
            self._propose(host, None)
        elif hop is None or hop != host.candidate:
            self._move(host, old if is_same_way else None)
            self._propose(host, hop)

    def _propose(self, host: _Host, hop: NextHop | None) -> None:
        if host.candidate and host.trial is None:
            del self.untried[host.candidate][host]
            if not self.untried[host.candidate]:
                del self.untried[host.candidate]
        host.candidate, host.trial = hop, None
        if hop:
            self.untried.setdefault(hop, {})[host] = None

    def _move(self, host: _Host, hop: NextHop | None) -> None:
        if hop != host.hop:
            for port in host.ports:
                self._leave(Endpoint(host.address, port), host.hop)
                self._enter(Endpoint(host.address, port), hop)
            host.hop = hop

    def _enter(self, member: Endpoint, hop: NextHop | None) -> None:
        self.changed.append(member)
        self.hop_of[member] = hop
        if hop is None:
            self.others[member] = None
            return
        if hop not in self.behind:
            self.behind[hop] = Members()
        self.behind[hop].add(member)

    def _leave(self, member: Endpoint, hop: NextHop | None) -> None:
        self.changed.append(member)
        del self.hop_of[member]
        if hop is None:
            del self.others[member]
            return
        self.behind[hop].remove(member)
        if not self.behind[hop]:
            del self.behind[hop]
