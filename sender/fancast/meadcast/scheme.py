"""The MEADcast sender's state machine: members in, layouts and requests out."""

import contextlib
from collections import Counter
from ipaddress import IPv6Address

from fancast.endpoint import Endpoint
from fancast.meadcast.discovery import Discovery
from fancast.meadcast.options import Options
from fancast.meadcast.packets import Packets
from fancast.meadcast.planner import Planner
from fancast.meadcast.survey import Survey
from fancast.scheme import Host, Incoming, Layout, Outgoing, Scheme, Tree
from fancast.wire import ipv6, meadcast, ports
from fancast.wire.ipv6 import IcmpReport, IcmpType, MalformedError
from fancast.wire.meadcast import Kind

GATHER_TIME = 0.25  # answers that come within it cause one new plan, not many
SIGNAL_TIME = 5.0  # how long after its last use a list can still draw a signal
MTU_LIFETIME = 600.0  # RFC 8201, section 4

_ListKey = tuple[int, tuple[IPv6Address, ...]]


class Meadcast(Scheme):
    def __init__(self, host: Host, options: Options) -> None:
        self.revision = 0
        self.ipv4_protocols: tuple[int, ...] = ()
        self._port = host.port
        self._options = options
        self._packets = Packets(host, options)
        self._discovery = Discovery(self._packets, options)
        self._survey = Survey(self._discovery, host.route, options)
        self._planner = Planner(self._packets, options, {}, {})
        self._replan_at: float | None = None
        self._members: dict[Endpoint, None] = {}
        self._ports_in_use: Counter[IPv6Address] = Counter()
        self._layouts: dict[object, Layout] = {}
        self._lists: set[_ListKey] = set()
        self._retired_lists: dict[_ListKey, float] = {}
        self._reported_mtus: dict[IPv6Address, tuple[int, float]] = {}

    def add(self, member: Endpoint, now: float) -> None:
        self._members[member] = None
        if address := _listable(member):
            self._ports_in_use[address] += 1
            if self._ports_in_use[address] == 1:
                self._survey.add(address, now)
        self._invalidate(now)

    def remove(self, member: Endpoint, now: float) -> None:
        del self._members[member]
        if address := _listable(member):
            self._ports_in_use[address] -= 1
            if not self._ports_in_use[address]:
                del self._ports_in_use[address]
                self._survey.remove(address)
                self._planner.forget(address)
        self._invalidate(now)

    def ready(self) -> bool:
        return self._survey.settled() and not self._survey.changed

    def tree(self) -> Tree:
        return self._planner.tree(self._members)

    def layout(self, size: int) -> Layout:
        size_class = self._planner.size_class(size)
        if size_class not in self._layouts:
            self._layouts[size_class], headers = self._planner.layout(self._members, size)
            self._lists.update(_key(header) for header in headers)
        return self._layouts[size_class]

    def poll(self, now: float) -> list[Outgoing]:
        self._survey.poll(now)
        self._expire(now)
        if self._survey.changed:
            if self._replan_at is None:
                self._replan_at = now + GATHER_TIME
            if self._survey.settled() or self._replan_at <= now:
                self._replan(now)
        return self._discovery.requests(now)

    def deadline(self) -> float | None:
        times = (self._survey.deadline(), self._discovery.deadline(), self._replan_at)
        return min((time for time in times if time is not None), default=None)

    def receive(self, packet: Incoming, now: float) -> None:
        # These sockets hear every such packet for the host, whoever it is meant for.
        with contextlib.suppress(MalformedError):
            if packet.next_header == ipv6.ICMPV6:
                self._on_error(IcmpReport.unpack(packet.data), now)
            else:
                self._on_reply(packet, now)

    def _on_reply(self, packet: Incoming, now: float) -> None:
        header = meadcast.Header.unpack(packet.data, self._options.routing_type)
        if header.kind is Kind.RESPONSE:
            self._discovery.on_response(IPv6Address(packet.source), header)
        elif header.kind is Kind.NOTICE and self._is_ours(header, packet.data):
            self._fall_back(_marked(header), now)

    def _on_error(self, report: IcmpReport, now: float) -> None:
        quoted = ipv6.Header.unpack(report.quoted)
        offset = ipv6.find_routing_header(report.quoted)
        if offset is None:
            source_port = int.from_bytes(report.quoted[ipv6.HEADER_LEN :][:2])
            is_ours = quoted.next_header == ipv6.UDP and source_port == self._port
            if (
                is_ours
                and report.type is IcmpType.TOO_BIG
                and quoted.destination in self._ports_in_use
            ):
                self._lower_mtu(quoted.destination, report.mtu, now)
            return

        data = report.quoted[offset:]
        header = meadcast.Header.unpack(data, self._options.routing_type)
        cut_by_limit = len(report.quoted) >= IcmpReport.MAX_QUOTED
        if header.kind is Kind.REQUEST:
            self._discovery.on_error(report, header)
        elif header.kind is Kind.DATA and self._is_ours(header, data, cut_by_limit):
            # The first marked router is the one that the packet was on its way to.
            for router in _marked(header)[:1]:
                if report.type is IcmpType.TOO_BIG:
                    self._lower_mtu(router, report.mtu, now)
                else:
                    self._fall_back([router], now)

    def _is_ours(self, header: meadcast.Header, data: bytes, cut_by_limit: bool = False) -> bool:
        """A signal counts only if it quotes one of our lists and our port."""
        if _key(header) not in self._lists and _key(header) not in self._retired_lists:
            return False
        udp = data[header.size + ports.header_len(len(header.addresses)) :]
        return int.from_bytes(udp[:2]) == self._port if len(udp) >= 2 else cut_by_limit

    def _fall_back(self, addresses: list[IPv6Address], now: float) -> None:
        withdrawn = [self._survey.withdraw(address, now) for address in addresses]
        if any(withdrawn):
            self._replan(now)

    def _lower_mtu(self, address: IPv6Address, mtu: int, now: float) -> None:
        if address not in self._reported_mtus or mtu < self._reported_mtus[address][0]:
            self._reported_mtus[address] = (mtu, now + MTU_LIFETIME)
            self._replan(now)

    def _expire(self, now: float) -> None:
        for key in [key for key, until in self._retired_lists.items() if until <= now]:
            del self._retired_lists[key]
        for address in [a for a, (_, until) in self._reported_mtus.items() if until <= now]:
            del self._reported_mtus[address]
            self._survey.changed = True

    def _replan(self, now: float) -> None:
        paths, mtus = self._survey.snapshot()
        for address, (mtu, _) in self._reported_mtus.items():
            mtus[address] = min(mtu, mtus.get(address, mtu))
        self._planner = Planner(self._packets, self._options, paths, mtus)
        self._replan_at = None
        self._invalidate(now)

    def _invalidate(self, now: float) -> None:
        self._retired_lists |= dict.fromkeys(self._lists, now + SIGNAL_TIME)
        self._lists.clear()
        self._layouts.clear()
        self.revision += 1


def _listable(member: Endpoint) -> IPv6Address | None:
    address = member.address
    if isinstance(address, IPv6Address) and ipv6.is_routable(address) and not address.scope_id:
        return address
    return None


def _key(header: meadcast.Header) -> _ListKey:
    return (header.router_tags, header.addresses)


def _marked(header: meadcast.Header) -> list[IPv6Address]:
    count = len(header.addresses)
    return [header.addresses[i] for i in meadcast.marked(header.delivery) if i < count]
