"""Discovery requests and their answers: pacing, retries and nonces (section IV-A1)."""

import itertools
import secrets
from collections import deque
from dataclasses import dataclass, field
from ipaddress import IPv6Address

from fancast.meadcast.options import Common
from fancast.meadcast.packets import Packets, plain
from fancast.meadcast.tree import Hop
from fancast.scheme import Outgoing, Route
from fancast.wire import ip, ipv6, meadcast
from fancast.wire.ipv6 import IcmpReport, IcmpType

ATTEMPTS = 3
REQUESTS_PER_SECOND = 4000
BURST = 64


@dataclass(eq=False)
class Probe:
    """The question about one address.

    Towards a receiver it finds the routers on the way. Towards a router it is padded, and
    finds whether data can get there, and how large a packet may be.
    """

    target: IPv6Address
    route: Route
    to_router: bool
    via: IPv6Address | None = None  # a router off the path, which is asked if it would serve it
    # Each has its own, because a receiver sees it and must not answer for others.
    nonce: int = field(default_factory=lambda: secrets.randbits(64))
    attempts: int = 0
    expires: float | None = None
    hops: dict[int, Hop] = field(default_factory=dict)
    length: int | None = None  # routers before the target, once the target has answered
    mtu: int = 0xFFFF  # the least that a router has reported of its way on

    def path(self) -> tuple[Hop, ...]:
        """Each router once, though a routing loop would have it answer again."""
        routers: dict[IPv6Address, Hop] = {}
        for _, hop in sorted(self.hops.items()):
            routers.setdefault(hop.router, hop)
        return tuple(routers.values())

    def has_gap(self) -> bool:
        expected = max(self.hops, default=1) if self.length is None else self.length
        return any(distance not in self.hops for distance in range(1, expected + 1))

    def answered(self) -> bool:
        return self.length is not None and (self.to_router or not self.has_gap())


class Discovery:
    def __init__(self, packets: Packets, options: Common) -> None:
        self._packets = packets
        self._timeout = options.discovery_timeout
        self._open: dict[int, Probe] = {}
        self._unsent: deque[Probe] = deque()
        self._timers: deque[tuple[float, Probe]] = deque()
        self._finished: list[Probe] = []
        self._arrivals = itertools.count()
        self._quiet_until = 0.0

    def start(
        self, target: IPv6Address, route: Route, *, to_router: bool, via: IPv6Address | None = None
    ) -> Probe:
        probe = Probe(target, route, to_router, via)
        self._open[probe.nonce] = probe
        # A router's probe goes first: many members wait for it.
        (self._unsent.appendleft if to_router else self._unsent.append)(probe)
        return probe

    def cancel(self, probe: Probe) -> None:
        self._open.pop(probe.nonce, None)
        if probe in self._finished:
            self._finished.remove(probe)

    def has_room(self) -> bool:
        return len(self._unsent) < BURST

    def on_response(self, router: IPv6Address, header: meadcast.Header) -> None:
        probe = self._match(header)
        if probe is None or not header.hop_count or not ip.is_routable(plain(router)):
            return
        if probe.via and router != probe.via:  # one on the way to it
            return
        if ip.MIN_MTU[plain(router).version] <= header.router_tags < probe.mtu:
            probe.mtu = header.router_tags
        if probe.via:
            probe.hops[1], probe.length = Hop(router, 1, next(self._arrivals)), 1
        elif router == probe.target:
            probe.length = header.hop_count - 1
        elif header.hop_count not in probe.hops:
            probe.hops[header.hop_count] = Hop(router, header.hop_count, next(self._arrivals))
        if probe.answered():
            self._finish(probe)

    def on_error(self, report: IcmpReport, request: meadcast.Header) -> None:
        probe = self._match(request)
        if probe is None:
            return
        if report.type is IcmpType.TOO_BIG:
            if probe.to_router and report.mtu < probe.route.mtu:
                probe.route = probe.route._replace(mtu=report.mtu)
                probe.attempts = 0
                self._retry(probe)
        elif report.type is IcmpType.PARAMETER_PROBLEM and not (probe.to_router or probe.via):
            # The receiver's kernel quotes the request, and with it the final hop count.
            probe.length = request.hop_count
            if probe.answered():
                self._finish(probe)
        else:
            probe.hops.clear()
            probe.length = None
            self._finish(probe)

    def finished(self, now: float) -> list[Probe]:
        """The probes that have their answer, or will get none."""
        while self._timers and self._timers[0][0] <= now:
            expires, probe = self._timers.popleft()
            if probe.nonce not in self._open or probe.expires != expires:
                continue
            if probe.attempts < ATTEMPTS and (probe.to_router or probe.has_gap()):
                self._retry(probe)
            else:
                self._finish(probe)
        finished, self._finished = self._finished, []
        return finished

    def requests(self, now: float) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        if now < self._quiet_until:
            return outgoing
        while self._unsent and len(outgoing) < BURST:
            probe = self._unsent.popleft()
            if probe.nonce in self._open:
                outgoing.append(self._request(probe, now))
        self._quiet_until = now + len(outgoing) / REQUESTS_PER_SECOND
        return outgoing

    def deadline(self) -> float | None:
        if self._unsent:
            return self._quiet_until
        return self._timers[0][0] if self._timers else None

    def _request(self, probe: Probe, now: float) -> Outgoing:
        probe.attempts += 1
        if probe.to_router and probe.attempts == ATTEMPTS:
            # Something may be dropping large packets without saying so.
            probe.route = probe.route._replace(mtu=min(probe.route.mtu, ipv6.MIN_MTU))
        probe.expires = now + self._timeout
        self._timers.append((probe.expires, probe))
        size = probe.route.mtu if probe.to_router else 0
        to = probe.via or probe.target
        return self._packets.request(probe.route.source, to, probe.target, probe.nonce, size)

    def _match(self, header: meadcast.Header) -> Probe | None:
        probe = self._open.get(header.delivery)
        return probe if probe and header.addresses == (probe.target,) else None

    def _retry(self, probe: Probe) -> None:
        if probe.expires is not None:
            probe.expires = None
            self._unsent.appendleft(probe)

    def _finish(self, probe: Probe) -> None:
        del self._open[probe.nonce]
        self._finished.append(probe)
