"""Builds and reads a MEADcast sender's packets, in a routing header or inside UDP.

The scheme holds an IPv4 address as an IPv4-mapped one, and only this module knows otherwise.
"""

from collections.abc import Sequence
from ipaddress import IPv6Address
from typing import NamedTuple, Protocol

from fancast.endpoint import Address, Endpoint
from fancast.meadcast.lists import Entry
from fancast.meadcast.options import Options, UdpOptions, mapped
from fancast.scheme import Fragmented, Host, Incoming, Outgoing, Route, Shared
from fancast.wire import ip, ipv6, meadcast, meadcast_udp, ports
from fancast.wire.ipv6 import IcmpReport
from fancast.wire.meadcast import Kind


class Signal(NamedTuple):
    """A router's reply, or an error that quotes one of our packets."""

    header: meadcast.Header
    source: IPv6Address
    error: IcmpReport | None
    has_our_port: bool


class Packets(Protocol):
    def lists(self, address: Address) -> IPv6Address | None:
        """The address as the scheme holds it, if a list can."""

    def route(self, address: IPv6Address) -> Route | None: ...

    def capacity(self, source: IPv6Address, mtu: int, size: int) -> int: ...

    def request(
        self, source: IPv6Address, to: IPv6Address, about: IPv6Address, nonce: int, size: int
    ) -> Outgoing:
        """With a size, it is padded to that, and asks about a router."""

    def data(self, source: IPv6Address, entries: Sequence[Entry]) -> Shared: ...

    def fragmented(self, source: IPv6Address, member: Endpoint, mtu: int) -> Fragmented | None:
        """None if the kernel will learn the MTU by itself."""

    def read(self, packet: Incoming) -> Signal | tuple[Address, int] | None:
        """A signal, or a receiver with its path MTU. Raises MalformedError."""


class InRoutingHeader(Packets):
    def __init__(self, host: Host, options: Options) -> None:
        self._host = host
        self._options = options

    def lists(self, address: Address) -> IPv6Address | None:
        return address if isinstance(address, IPv6Address) and ip.is_routable(address) else None

    def route(self, address: IPv6Address) -> Route | None:
        return self._host.route(address)

    def capacity(self, source: IPv6Address, mtu: int, size: int) -> int:
        return meadcast.capacity(mtu, size, self._options.router_alert)

    def request(
        self, source: IPv6Address, to: IPv6Address, about: IPv6Address, nonce: int, size: int
    ) -> Outgoing:
        header = meadcast.Header(Kind.REQUEST, (about,), nonce)
        payload = self._extensions(header).ljust(size - ipv6.HEADER_LEN, b"\0")
        return Outgoing(to, ip.wrap(self._ipv6(source, to), payload))

    def data(self, source: IPv6Address, entries: Sequence[Entry]) -> Shared:
        to_router = self._options.addressing == "router"
        destination = next(e.address for e in entries if e.is_router == to_router)
        extensions = self._extensions(data_header(entries))
        extensions += ports.pack([entry.slot for entry in entries], self._options.ports_option)
        # The destination port is 0, as in RFC 5058, section 8.1: the list has the real ones.
        template = ipv6.UdpTemplate(
            self._ipv6(source, destination), extensions, (self._host.port, 0)
        )
        size = ip.udp_headers_len(6) + len(extensions)
        return Shared(destination, template, _members(entries), size)

    def fragmented(self, source: IPv6Address, member: Endpoint, mtu: int) -> Fragmented | None:
        header = self._host.header(source, member.address, ipv6.UDP)
        return Fragmented(member, ip.udp_template(header, b"", (self._host.port, member.port)), mtu)

    def read(self, packet: Incoming) -> Signal | tuple[Address, int] | None:
        data, error = packet.data, None
        if packet.next_header == ipv6.ICMPV6:
            error = IcmpReport.unpack(data)
            offset = ipv6.find_routing_header(error.quoted)
            if offset is None:
                return ip.too_big_from_port(ipv6.ICMPV6, data, self._host.port)
            data = error.quoted[offset:]
        elif packet.next_header != ipv6.ROUTING:
            return None
        header = meadcast.Header.unpack(data, self._options.routing_type)
        port = data[header.size + ports.header_len(len(header.addresses)) :][:2]
        is_cut = bool(error and len(error.quoted) >= IcmpReport.MAX_QUOTED)
        is_ours = int.from_bytes(port) == self._host.port if len(port) == 2 else is_cut
        return Signal(header, mapped(packet.source), error, is_ours)

    def _extensions(self, header: meadcast.Header) -> bytes:
        alert = ipv6.router_alert(ipv6.ROUTING) if self._options.router_alert else b""
        return alert + header.pack(self._options.routing_type)

    def _ipv6(self, source: IPv6Address, destination: IPv6Address) -> ipv6.Header:
        first = ipv6.HOP_BY_HOP if self._options.router_alert else ipv6.ROUTING
        host = self._host
        fields = (host.hop_limit, host.traffic_class, host.flow_label)
        return ipv6.Header(source, destination, first, 0, *fields)


class _Prefixed(NamedTuple):
    """A template for which the kernel writes the IP and UDP headers."""

    prefix: bytes

    def fill(self, payload: bytes, payload_sum: int) -> bytes:
        return self.prefix + payload


class InUdp(Packets):
    def __init__(self, host: Host, options: UdpOptions) -> None:
        self._host = host
        self._port = options.udp_port

    def lists(self, address: Address) -> IPv6Address | None:
        return mapped(address) if ip.is_routable(address) else None

    def route(self, address: IPv6Address) -> Route | None:
        hop = self._host.next_hop(plain(address))
        return hop and Route(mapped(hop.source), hop.mtu)

    def capacity(self, source: IPv6Address, mtu: int, size: int) -> int:
        return meadcast_udp.capacity(plain(source).version, mtu, size)

    def request(
        self, source: IPv6Address, to: IPv6Address, about: IPv6Address, nonce: int, size: int
    ) -> Outgoing:
        tags = meadcast.bitmap([0] if size else [])
        header = meadcast_udp.Header(Kind.REQUEST, (plain(about),), (0,), nonce, tags)
        padded = header.pack().ljust(size - ip.udp_headers_len(plain(to).version), b"\0")
        return Outgoing(Endpoint(plain(to), self._port), padded)

    def data(self, source: IPv6Address, entries: Sequence[Entry]) -> Shared:
        addresses, slots = tuple(plain(e.address) for e in entries), tuple(e.slot for e in entries)
        routers = data_header(entries).router_tags
        header = meadcast_udp.Header(
            Kind.DATA, addresses, slots, routers, routers, 0, self._host.port
        )
        size = ip.udp_headers_len(addresses[0].version) + header.size
        to = Endpoint(addresses[0], self._port)
        return Shared(to, _Prefixed(header.pack()), _members(entries), size)

    def fragmented(self, source: IPv6Address, member: Endpoint, mtu: int) -> Fragmented | None:
        return None

    def read(self, packet: Incoming) -> Signal | None:
        if packet.next_header != ipv6.UDP:
            return None
        found = meadcast_udp.Header.unpack(packet.data, packet.source.version)
        addresses = tuple(map(mapped, found.addresses))
        header = meadcast.Header(
            found.kind, addresses, found.delivery, found.router_tags, found.hop_count
        )
        is_ours = found.source_port == self._host.port
        return Signal(header, mapped(packet.source), packet.error, is_ours)


def plain(address: IPv6Address) -> Address:
    return address.ipv4_mapped or address


def data_header(entries: Sequence[Entry]) -> meadcast.Header:
    routers = meadcast.bitmap(index for index, entry in enumerate(entries) if entry.is_router)
    return meadcast.Header(
        Kind.DATA,
        tuple(entry.address for entry in entries),
        delivery=routers,
        router_tags=routers,
        next_header=ipv6.DESTINATION_OPTIONS,
    )


def _members(entries: Sequence[Entry]) -> tuple[Endpoint, ...]:
    return tuple(Endpoint(plain(e.address), e.slot) for e in entries if not e.is_router)
