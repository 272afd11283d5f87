"""IPv6, its extension headers, UDP and ICMPv6 errors (RFC 8200, RFC 4443)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from ipaddress import IPv6Address

HEADER_LEN = 40
UDP_HEADER_LEN = 8
MIN_MTU = 1280
MAX_UDP_PAYLOAD = 0xFFFF - UDP_HEADER_LEN

HOP_BY_HOP = 0
UDP = 17
IP_IN_IP = 41
ROUTING = 43
FRAGMENT = 44
ICMPV6 = 58
NO_NEXT_HEADER = 59
DESTINATION_OPTIONS = 60

LOWEST_ROUTING_TYPE = 5  # those below are taken
ROUTER_ALERT_LEN = 8
ROUTER_ALERT_VALUE = 65503  # the first for experiments (RFC 5350, section 3.2)

_HEADER = struct.Struct("!IHBB16s16s")
_FRAGMENT_HEADER = struct.Struct("!BxHI")
_LENGTH = struct.Struct("!H")
_LENGTH_AND_CHECKSUM = struct.Struct("!HH")


class MalformedError(ValueError):
    """The peer's fault, not the caller's. `reason` is the router's name for the same fault."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def require(condition: object, reason: str) -> None:
    if not condition:
        raise MalformedError(reason, reason)


@dataclass(frozen=True, slots=True)
class Header:
    source: IPv6Address
    destination: IPv6Address
    next_header: int
    payload_len: int
    hop_limit: int = 64
    traffic_class: int = 0
    flow_label: int = 0

    def pack(self) -> bytes:
        return _HEADER.pack(
            6 << 28 | self.traffic_class << 20 | self.flow_label,
            self.payload_len,
            self.next_header,
            self.hop_limit,
            self.source.packed,
            self.destination.packed,
        )

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        if len(data) < HEADER_LEN:
            raise MalformedError("truncated", "the IPv6 header is cut short")
        first, length, next_header, hop_limit, source, destination = _HEADER.unpack_from(data)
        if first >> 28 != 6:
            raise MalformedError("bad_header", "the IP version is not 6")
        return cls(
            IPv6Address(source),
            IPv6Address(destination),
            next_header,
            length,
            hop_limit,
            traffic_class=first >> 20 & 0xFF,
            flow_label=first & 0xFFFFF,
        )


def is_routable(address: IPv6Address) -> bool:
    """Whether a list may hold this address. ::/64 has loopback and the IPv4-mapped ones."""
    return bool(int(address) >> 64) and not (address.is_multicast or address.is_link_local)


def router_alert(next_header: int) -> bytes:
    """A Hop-by-Hop header that holds a Router Alert (RFC 2711) and padding."""
    return struct.pack("!BBBBHBB", next_header, 0, 5, 2, ROUTER_ALERT_VALUE, 1, 0)


def find_routing_header(packet: bytes) -> int | None:
    """The offset of a routing header that stands first, or after Hop-by-Hop."""
    if len(packet) < HEADER_LEN + 8:
        return None
    next_header, offset = packet[6], HEADER_LEN
    if next_header == HOP_BY_HOP:
        next_header, offset = packet[offset], offset + (packet[offset + 1] + 1) * 8
    return offset if next_header == ROUTING and offset + 8 <= len(packet) else None


def ones_complement_sum(data: bytes) -> int:
    """RFC 1071's sum, modulo 0xffff: since 2**16 is 1 there, one division adds every word."""
    return (int.from_bytes(data) << (len(data) & 1) * 8) % 0xFFFF


def checksum(data: bytes) -> int:
    """For data whose checksum field is zero."""
    return -ones_complement_sum(data) % 0xFFFF


def readdress_udp(udp: bytes, old: bytes, new: bytes, port: int | None = None) -> bytes:
    """For a change of addresses. A checksum that was wrong stays wrong by as much (RFC 1624)."""
    new_port = udp[2:4] if port is None else port.to_bytes(2)
    check = int.from_bytes(udp[6:8])
    if check:  # IPv4 may go without
        change = ones_complement_sum(old + udp[2:4]) - ones_complement_sum(new + new_port)
        check = (check + change) % 0xFFFF or 0xFFFF
    return udp[:2] + new_port + udp[4:6] + check.to_bytes(2) + udp[8:]


class UdpTemplate:
    """A UDP packet with everything but its payload worked out in advance."""

    __slots__ = ("_after_length", "_before_length", "_extension_len", "_sum")

    def __init__(
        self,
        header: Header,
        extensions: bytes,
        ports: tuple[int, int],
        final: IPv6Address | None = None,
    ) -> None:
        """`final` is the destination that the checksum covers, if not the header's."""
        packed = header.pack()
        self._before_length = packed[:4]
        self._after_length = packed[6:] + extensions + struct.pack("!HH", *ports)
        self._extension_len = len(extensions)
        self._sum = (
            ones_complement_sum(header.source.packed + (final or header.destination).packed)
            + UDP
            + sum(ports)
        )

    def fill(self, payload: bytes, payload_sum: int) -> bytes:
        length = UDP_HEADER_LEN + len(payload)
        checksum = 0xFFFF - (self._sum + 2 * length + payload_sum) % 0xFFFF  # never 0
        return b"".join(
            (
                self._before_length,
                _LENGTH.pack(self._extension_len + length),
                self._after_length,
                _LENGTH_AND_CHECKSUM.pack(length, checksum),
                payload,
            )
        )


def fragments(packet: bytes, mtu: int, identification: int) -> Iterator[bytes]:
    """Cuts a packet that has no extension headers (RFC 8200, section 4.5)."""
    header, payload = Header.unpack(packet), packet[HEADER_LEN:]
    room = (mtu - HEADER_LEN - _FRAGMENT_HEADER.size) // 8 * 8
    for offset in range(0, len(payload), room):
        more = offset + room < len(payload)
        piece = _FRAGMENT_HEADER.pack(header.next_header, offset | more, identification)
        piece += payload[offset : offset + room]
        yield replace(header, next_header=FRAGMENT, payload_len=len(piece)).pack() + piece


class IcmpType(IntEnum):
    UNREACHABLE = 1
    TOO_BIG = 2
    TIME_EXCEEDED = 3
    PARAMETER_PROBLEM = 4


@dataclass(frozen=True, slots=True)
class IcmpReport:
    """An ICMPv6 error message."""

    type: IcmpType
    mtu: int
    quoted: bytes

    MAX_QUOTED = MIN_MTU - HEADER_LEN - 8

    @classmethod
    def unpack(cls, data: bytes) -> "IcmpReport":
        if len(data) < 8 or data[0] not in tuple(IcmpType):
            raise MalformedError("bad_header", "not an ICMPv6 error")
        return cls(IcmpType(data[0]), max(MIN_MTU, int.from_bytes(data[4:8])), data[8:])
