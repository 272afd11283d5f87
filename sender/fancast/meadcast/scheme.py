"""The MEADcast sender's state machine: members in, layouts and requests out."""

import contextlib
from ipaddress import IPv6Address

from fancast.endpoint import Endpoint
from fancast.meadcast.discovery import Discovery
from fancast.meadcast.lists import Entry
from fancast.meadcast.options import Common
from fancast.meadcast.packets import InUdp, Packets, Signal, data_header
from fancast.meadcast.planner import Planner
from fancast.meadcast.survey import Survey
from fancast.packing import Packings
from fancast.scheme import Incoming, Layout, Outgoing, Scheme, Shared, Tree
from fancast.wire import meadcast
from fancast.wire.ipv6 import IcmpType, MalformedError
from fancast.wire.meadcast import Kind

GATHER_TIME = 0.25  # answers that come within it cause one new plan, not many
SIGNAL_TIME = 5.0  # how long after its last use a list can still draw a signal, at least
MTU_LIFETIME = 600.0  # RFC 8201, section 4

_ListKey = tuple[int, tuple[IPv6Address, ...]]


class Meadcast(Scheme):
    def __init__(self, packets: Packets, options: Common) -> None:
        self.revision = 0
        self.uses_udp = isinstance(packets, InUdp)
        self.uses_raw = not self.uses_udp
        self.name = "meadcast-udp" if self.uses_udp else "meadcast"
        self._packets = packets
        self._discovery = Discovery(packets, options)
        self._survey = Survey(self._discovery, packets.route, options)
        self._planner = Planner(packets, options)
        self._replan_at: float | None = None
        self._members: dict[Endpoint, None] = {}
        self._by_address: dict[IPv6Address, dict[Endpoint, None]] = {}
        self._packings = Packings(self._members)
        self._lists: dict[_ListKey, list[Shared]] = {}
        self._retired_lists: set[_ListKey] = set()
        self._sweep_at = 0.0
        self._reported_mtus: dict[IPv6Address, tuple[int, float]] = {}

    def add(self, member: Endpoint, now: float) -> None:
        self._members[member] = None
        if address := self._packets.lists(member.address):
            if address not in self._by_address:
                self._survey.add(address, now)
            self._by_address.setdefault(address, {})[member] = None
        self._packings.touch([member])
        self.revision += 1

    def remove(self, member: Endpoint, now: float) -> None:
        del self._members[member]
        if address := self._packets.lists(member.address):
            del self._by_address[address][member]
            if not self._by_address[address]:
                del self._by_address[address]
                self._survey.remove(address)
                self._planner.set_path(address, None)
        self._packings.touch([member])
        self.revision += 1

    def ready(self) -> bool:
        return self._survey.settled() and not self._survey.changed

    def tree(self) -> Tree:
        return self._planner.tree(self._members)

    def layout(self, size: int) -> Layout:
        return self._packings.layout(
            self._planner.size_class(size),
            lambda members: self._planner.layout(members, size, self._make_packet),
        )

    def why_unicast(self, member: Endpoint, size: int) -> str:
        if address := self._packets.lists(member.address):
            return self._planner.why_unicast(address, size) or self._survey.why_unicast(address)
        if member.address.version == 4 and not self.uses_udp:
            return "a routing header needs IPv6"
        return "its address is not a global one"

    def poll(self, now: float) -> list[Outgoing]:
        self._survey.poll(now)
        self._expire(now)
        if self._survey.changed:
            if self._replan_at is None:
                self._replan_at = now + GATHER_TIME
            if self._survey.settled() or self._replan_at <= now:
                self._replan()
        return self._discovery.requests(now)

    def deadline(self) -> float | None:
        times = (self._survey.deadline(), self._discovery.deadline(), self._replan_at)
        return min((time for time in times if time is not None), default=None)

    def hears_ipv4(self, protocol: int) -> bool:
        return self.uses_udp

    def receive(self, packet: Incoming, now: float) -> None:
        # Raw sockets hear every such packet for the host, whoever it is meant for.
        with contextlib.suppress(MalformedError):
            found = self._packets.read(packet)
            if isinstance(found, Signal):
                self._on_signal(found, now)
            elif found and found[0] in self._by_address:
                self._lower_mtu(IPv6Address(found[0]), found[1], now)

    def _make_packet(self, source: IPv6Address, entries: list[Entry]) -> Shared:
        shared = self._packets.data(source, entries)
        self._lists.setdefault(_key(data_header(entries)), []).append(shared)
        return shared

    def _on_signal(self, signal: Signal, now: float) -> None:
        """One about data counts only if it quotes one of our lists and our port."""
        header, error, key = signal.header, signal.error, _key(signal.header)
        is_ours = signal.has_our_port and (key in self._lists or key in self._retired_lists)
        if error is None and header.kind is Kind.RESPONSE:
            self._discovery.on_response(signal.source, header)
        elif error is None and header.kind is Kind.NOTICE and is_ours:
            self._fall_back(_marked(header), now)
        elif error and header.kind is Kind.REQUEST:
            self._discovery.on_error(error, header)
        elif error and header.kind is Kind.DATA and is_ours:
            # The first marked router is the one that the packet was on its way to.
            for router in _marked(header)[:1]:
                if error.type is IcmpType.TOO_BIG:
                    self._lower_mtu(router, error.mtu, now)
                else:
                    self._fall_back([router], now)

    def _fall_back(self, addresses: list[IPv6Address], now: float) -> None:
        withdrawn = [self._survey.withdraw(address, now) for address in addresses]
        if any(withdrawn):
            self._replan()

    def _lower_mtu(self, address: IPv6Address, mtu: int, now: float) -> None:
        if address not in self._reported_mtus or mtu < self._reported_mtus[address][0]:
            self._reported_mtus[address] = (mtu, now + MTU_LIFETIME)
            self._replan()

    def _expire(self, now: float) -> None:
        if self._sweep_at <= now:
            self._sweep_at = now + SIGNAL_TIME
            in_use = {id(shared) for each in self._packings.layouts() for shared in each.shared}
            self._retired_lists = set()
            for key, packets in list(self._lists.items()):
                packets[:] = [shared for shared in packets if id(shared) in in_use]
                if not packets:
                    del self._lists[key]
                    self._retired_lists.add(key)
        for address in [a for a, (_, until) in self._reported_mtus.items() if until <= now]:
            del self._reported_mtus[address]
            self._survey.changed = True

    def _replan(self) -> None:
        paths, mtus = self._survey.take_changes()
        for address, (mtu, _) in self._reported_mtus.items():
            if address in mtus or address in self._by_address:
                mtus[address] = min(mtu, mtus.get(address, mtu))
        moved = self._planner.update(paths, mtus)
        self._survey.keep_routers(self._planner.routers())
        self._packings.touch(m for address in moved for m in self._by_address.get(address, ()))
        self._replan_at = None
        self.revision += 1


def _key(header: meadcast.Header) -> _ListKey:
    return (header.router_tags, header.addresses)


def _marked(header: meadcast.Header) -> list[IPv6Address]:
    count = len(header.addresses)
    return [header.addresses[i] for i in meadcast.marked(header.delivery) if i < count]
