"""What is the same in both versions of IP."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple, Protocol

from fancast.endpoint import Address
from fancast.wire import ipv4, ipv6
from fancast.wire.ipv6 import MalformedError

Header = ipv4.Header | ipv6.Header
Network = IPv4Network | IPv6Network

# By IP version.
HEADER_LEN = {4: ipv4.HEADER_LEN, 6: ipv6.HEADER_LEN}
ADDRESS_LEN = {4: 4, 6: 16}
MIN_MTU = {4: ipv4.MIN_MTU, 6: ipv6.MIN_MTU}
IP_IN_IP = {4: ipv4.IP_IN_IP, 6: ipv6.IP_IN_IP}
ETHERTYPE = {4: 0x0800, 6: 0x86DD}
UNSPECIFIED: dict[int, Address] = {4: IPv4Address(0), 6: IPv6Address(0)}
ALL_NODES = {4: ip_address("224.0.0.1"), 6: ip_address("ff02::1")}
ALL_ROUTERS = {4: ip_address("224.0.0.2"), 6: ip_address("ff02::2")}

ETHERNET_LEN = 14
NETWORK_CONTROL = 0xC0  # the traffic class
FLOWS = 16  # the labels that one source uses: routers cache a next hop for each

_MLD_ALERT = bytes.fromhex("05020000")  # RFC 2711


class Template(Protocol):
    def fill(self, payload: bytes, payload_sum: int) -> bytes: ...


class Packet(NamedTuple):
    """A packet between neighbours. A Hop-by-Hop header counts as part of the IP header."""

    source: Address
    destination: Address
    protocol: int
    payload: bytes
    hop_limit: int = 1
    router_alert: bool = False

    def pack(self) -> bytes:
        ip = header(self.source, self.destination, self.protocol, self.hop_limit, NETWORK_CONTROL)
        payload = self.payload
        if self.router_alert and isinstance(ip, ipv4.Header):
            ip = replace(ip, options=ipv4.ROUTER_ALERT)
        elif self.router_alert:
            payload = bytes([self.protocol, 0, *_MLD_ALERT, 1, 0]) + payload
            ip = replace(ip, next_header=ipv6.HOP_BY_HOP)
        return wrap(ip, payload)

    @classmethod
    def unpack(cls, data: bytes) -> "Packet":
        ip, payload = split(data)
        protocol, alert = ip.next_header, False
        if isinstance(ip, ipv4.Header):
            if ipv6.ones_complement_sum(data[: ip.size]):
                raise MalformedError("bad_checksum", "the IPv4 header's checksum is wrong")
            if ip.fragment & ipv4.FRAGMENT_BITS:
                raise MalformedError("bad_header", "a fragment")
            alert = ipv4.has_router_alert(ip.options)
        elif protocol == ipv6.HOP_BY_HOP:
            if len(payload) < 8 or len(payload) < (size := (payload[1] + 1) * 8):
                raise MalformedError("truncated", "the Hop-by-Hop header is cut short")
            protocol, alert, payload = payload[0], _has_alert(payload[2:size]), payload[size:]
        return cls(ip.source, ip.destination, protocol, payload, ip.hop_limit, alert)


def _has_alert(options: bytes) -> bool:
    while len(options) > 1:
        if options.startswith(_MLD_ALERT):
            return True
        options = options[2 + options[1] if options[0] else 1 :]
    return False


def header(
    source: Address, destination: Address, next_header: int, hop_limit: int, traffic_class: int = 0
) -> Header:
    if isinstance(source, IPv4Address) and isinstance(destination, IPv4Address):
        return ipv4.Header(source, destination, next_header, 0, hop_limit, traffic_class)
    if isinstance(source, IPv6Address) and isinstance(destination, IPv6Address):
        return ipv6.Header(source, destination, next_header, 0, hop_limit, traffic_class)
    raise ValueError(f"{source} and {destination} are of different versions")


def wrap(ip: Header, payload: bytes) -> bytes:
    return replace(ip, payload_len=len(payload)).pack() + payload


def unpack_header(data: bytes) -> tuple[Header, int]:
    """The header, and its size."""
    if data and data[0] >> 4 == 4:
        ip = ipv4.Header.unpack(data)
        return ip, ip.size
    return ipv6.Header.unpack(data), ipv6.HEADER_LEN


def split(data: bytes) -> tuple[Header, bytes]:
    """The header, and the payload without any trailer."""
    ip, size = unpack_header(data)
    if size + ip.payload_len > len(data):
        raise MalformedError("truncated", "the packet is shorter than its header says")
    return ip, data[size : size + ip.payload_len]


def udp_headers_len(version: int) -> int:
    return HEADER_LEN[version] + ipv6.UDP_HEADER_LEN


def udp_template(ip: Header, extensions: bytes, ports: tuple[int, int]) -> Template:
    if isinstance(ip, ipv4.Header):
        return ipv4.UdpTemplate(ip, extensions, ports)
    return ipv6.UdpTemplate(ip, extensions, ports)


def fragments(packet: bytes, mtu: int, identification: int) -> Iterator[bytes]:
    cut = ipv4.fragments if packet[0] >> 4 == 4 else ipv6.fragments
    return cut(packet, mtu, identification)


class Tunnelled(NamedTuple):
    """A template's packets, each inside another of its version."""

    outer: Header
    inner: Template

    def fill(self, payload: bytes, payload_sum: int) -> bytes:
        return wrap(self.outer, self.inner.fill(payload, payload_sum))


def too_big_from_port(protocol: int, icmp: bytes, port: int) -> tuple[Address, int] | None:
    """A destination and its path MTU, if an ICMP message reports that of UDP from a port."""
    if protocol not in (ipv4.ICMP, ipv6.ICMPV6):
        return None
    report = ipv4.unpack_too_big(icmp) if protocol == ipv4.ICMP else ipv6.IcmpReport.unpack(icmp)
    quoted, size = unpack_header(report.quoted)
    is_ours = quoted.next_header == ipv6.UDP and report.quoted[size : size + 2] == port.to_bytes(2)
    return (
        (quoted.destination, report.mtu)
        if is_ours and report.type is ipv6.IcmpType.TOO_BIG
        else None
    )


def pseudo_header(source: Address, destination: Address, protocol: int, length: int) -> bytes:
    """As far as a checksum can tell."""
    return source.packed + destination.packed + struct.pack("!HH", protocol, length)


def unpack_addresses(data: bytes, version: int, count: int) -> tuple[Address, ...]:
    size = ADDRESS_LEN[version]
    if len(data) < count * size:
        raise MalformedError("truncated", "the addresses are cut short")
    kind = IPv4Address if version == 4 else IPv6Address
    return tuple(kind(data[at : at + size]) for at in range(0, count * size, size))


def is_routable(address: Address) -> bool:
    if isinstance(address, IPv4Address):
        return ipv4.is_routable(address)
    return ipv6.is_routable(address) and not address.scope_id


def is_routed_group(address: Address) -> bool:
    """Whether it is a group that may leave its link."""
    if not address.is_multicast:
        return False
    return address.packed[:3] != b"\xe0\0\0" if address.version == 4 else address.packed[1] & 15 > 2


def group_mac(group: Address) -> bytes:
    """RFC 1112, section 6.4, and RFC 2464, section 7."""
    if group.version == 4:
        return (0x01005E << 24 | int(group) & 0x7FFFFF).to_bytes(6)
    return b"\x33\x33" + group.packed[-4:]
