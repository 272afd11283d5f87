"""IPv4 and UDP over it (RFC 791, RFC 768)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv4Address

from fancast.wire.ipv6 import (
    UDP,
    UDP_HEADER_LEN,
    IcmpReport,
    IcmpType,
    MalformedError,
    checksum,
    ones_complement_sum,
)

HEADER_LEN = 20
MIN_MTU = 576

ICMP = 1
IGMP = 2
IP_IN_IP = 4

DONT_FRAGMENT = 0x4000
MORE_FRAGMENTS = 0x2000
FRAGMENT_BITS = 0x3FFF  # more fragments, and the offset
ROUTER_ALERT = bytes.fromhex("94040000")  # RFC 2113

_HEADER = struct.Struct("!BBHHHBBH4s4s")
_FIRST_WORDS = struct.Struct("!2sH6sH")
_LENGTH_AND_CHECKSUM = struct.Struct("!HH")


@dataclass(frozen=True, slots=True)
class Header:
    """The fields have the names of their IPv6 counterparts."""

    source: IPv4Address
    destination: IPv4Address
    next_header: int
    payload_len: int
    hop_limit: int = 64
    traffic_class: int = 0
    identification: int = 0
    fragment: int = DONT_FRAGMENT
    options: bytes = b""

    @property
    def size(self) -> int:
        return HEADER_LEN + len(self.options)

    def pack(self) -> bytes:
        def with_checksum(value: int) -> bytes:
            fixed = _HEADER.pack(
                0x40 | self.size // 4,
                self.traffic_class,
                self.size + self.payload_len,
                self.identification,
                self.fragment,
                self.hop_limit,
                self.next_header,
                value,
                self.source.packed,
                self.destination.packed,
            )
            return fixed + self.options

        return with_checksum(checksum(with_checksum(0)))

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        if len(data) < HEADER_LEN:
            raise MalformedError("truncated", "the IPv4 header is cut short")
        first, tos, total, identification, fragment, ttl, protocol, _, source, destination = (
            _HEADER.unpack_from(data)
        )
        size = (first & 0xF) * 4
        if first >> 4 != 4 or size < HEADER_LEN:
            raise MalformedError("bad_header", "not an IPv4 header")
        if size > min(total, len(data)):
            raise MalformedError("truncated", "the IPv4 header is cut short")
        addresses = IPv4Address(source), IPv4Address(destination)
        options = data[HEADER_LEN:size]
        return cls(*addresses, protocol, total - size, ttl, tos, identification, fragment, options)


def is_routable(address: IPv4Address) -> bool:
    """Whether a list may hold this address."""
    return 0 < address.packed[0] < 224 and not (address.is_loopback or address.is_link_local)


def has_router_alert(options: bytes) -> bool:
    while len(options) > 1 and options[0]:
        if options.startswith(ROUTER_ALERT[:2]):
            return True
        options = options[1 if options[0] == 1 else max(2, options[1]) :]
    return False


def fragments(packet: bytes, mtu: int, identification: int) -> Iterator[bytes]:
    """Cuts a packet that has no options."""
    header, payload = Header.unpack(packet), packet[HEADER_LEN:]
    header = replace(header, identification=identification % 0xFFFF + 1)  # the kernel replaces 0
    room = (mtu - HEADER_LEN) // 8 * 8
    for offset in range(0, len(payload), room):
        piece, more = payload[offset : offset + room], offset + room < len(payload)
        fragment = offset // 8 | more * MORE_FRAGMENTS
        yield replace(header, payload_len=len(piece), fragment=fragment).pack() + piece


def unpack_too_big(icmp: bytes) -> IcmpReport:
    """ICMP's "fragmentation needed" (RFC 1191), as its ICMPv6 counterpart."""
    if len(icmp) < 8 or tuple(icmp[:2]) != (3, 4):
        raise MalformedError("bad_header", "not about the MTU")
    return IcmpReport(IcmpType.TOO_BIG, max(MIN_MTU, int.from_bytes(icmp[6:8])), icmp[8:])


class UdpTemplate:
    """A UDP packet with everything but its payload worked out in advance."""

    __slots__ = ("_fields", "_header_sum", "_overhead", "_rest", "_start", "_sum")

    def __init__(self, header: Header, extensions: bytes, ports: tuple[int, int]) -> None:
        packed = header.pack()
        self._start, self._fields = packed[:2], packed[4:10]
        self._rest = packed[12:] + extensions + struct.pack("!HH", *ports)
        self._overhead = header.size + len(extensions)
        self._header_sum = ones_complement_sum(self._start + self._fields + packed[12:])
        self._sum = ones_complement_sum(packed[12:HEADER_LEN]) + UDP + sum(ports)

    def fill(self, payload: bytes, payload_sum: int) -> bytes:
        length = UDP_HEADER_LEN + len(payload)
        total = self._overhead + length
        header_checksum = -(self._header_sum + total) % 0xFFFF
        udp_checksum = 0xFFFF - (self._sum + 2 * length + payload_sum) % 0xFFFF  # never 0
        return b"".join(
            (
                _FIRST_WORDS.pack(self._start, total, self._fields, header_checksum),
                self._rest,
                _LENGTH_AND_CHECKSUM.pack(length, udp_checksum),
                payload,
            )
        )
