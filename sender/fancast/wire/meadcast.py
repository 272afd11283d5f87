"""The MEADcast routing header. docs/meadcast.md draws it."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv6Address

from fancast.wire import ipv6, ports
from fancast.wire.ipv6 import MalformedError

ROUTING_TYPE = 253
LOWEST_ROUTING_TYPE = ipv6.LOWEST_ROUTING_TYPE
MAX_ENTRIES = 64
FIXED_LEN = 24

_FIXED = struct.Struct("!BBBBBBBxQQ")


class Kind(IntEnum):
    """The flags byte."""

    DATA = 0x00
    NOTICE = 0x20
    RESPONSE = 0x40
    REQUEST = 0x80


KINDS = frozenset(Kind)


def bitmap(indexes: Iterable[int]) -> int:
    """The first entry is the top bit."""
    return sum(1 << (63 - index) for index in set(indexes))


def marked(bits: int) -> list[int]:
    return [index for index in range(MAX_ENTRIES) if bits >> (63 - index) & 1]


def matches(data: bytes, routing_type: int = ROUTING_TYPE) -> bool:
    """Whether a routing header is MEADcast's, and not another format with its type."""
    return len(data) >= 8 and (data[2], data[3], data[7]) == (routing_type, 1, 0)


@dataclass(frozen=True, slots=True)
class Header:
    kind: Kind
    addresses: tuple[IPv6Address, ...]
    delivery: int  # in discovery, the nonce
    router_tags: int = 0
    hop_count: int = 0
    next_header: int = ipv6.NO_NEXT_HEADER

    @property
    def size(self) -> int:
        return FIXED_LEN + 16 * len(self.addresses)

    def pack(self, routing_type: int = ROUTING_TYPE) -> bytes:
        count = len(self.addresses)
        if not 1 <= count <= MAX_ENTRIES:
            raise ValueError(f"a list holds 1 to {MAX_ENTRIES} entries, not {count}")
        fixed = _FIXED.pack(
            self.next_header,
            2 + 2 * count,
            routing_type,
            1,
            count,
            self.kind,
            self.hop_count,
            self.delivery,
            self.router_tags,
        )
        return fixed + b"".join(address.packed for address in self.addresses)

    @classmethod
    def unpack(cls, data: bytes, routing_type: int = ROUTING_TYPE) -> "Header":
        if len(data) < FIXED_LEN:
            raise MalformedError("truncated", "the MEADcast header is cut short")
        if not matches(data, routing_type):
            raise MalformedError("bad_header", "not a MEADcast header")
        next_header, length, _, _, count, flags, hops, delivery, tags = _FIXED.unpack_from(data)
        if length != 2 + 2 * count or not 1 <= count <= MAX_ENTRIES:
            raise MalformedError("bad_length", f"length {length} with {count} entries")
        end = FIXED_LEN + 16 * count
        if len(data) < end:
            raise MalformedError("truncated", "the address list is cut short")
        if flags not in KINDS:
            raise MalformedError("bad_header", f"unknown flags {flags:#04x}")
        addresses = tuple(IPv6Address(data[at : at + 16]) for at in range(FIXED_LEN, end, 16))
        return cls(Kind(flags), addresses, delivery, tags, hops, next_header)


def packet_len(entries: int, payload_len: int, router_alert: bool = False) -> int:
    """The size of a data packet, from its IPv6 header on."""
    extensions = router_alert * ipv6.ROUTER_ALERT_LEN + FIXED_LEN + 16 * entries
    extensions += ports.header_len(entries)
    return ipv6.HEADER_LEN + extensions + ipv6.UDP_HEADER_LEN + payload_len


def capacity(mtu: int, payload_len: int, router_alert: bool = False) -> int:
    """How many entries fit beside a payload."""
    fitting = (
        n for n in range(MAX_ENTRIES, 0, -1) if packet_len(n, payload_len, router_alert) <= mtu
    )
    return next(fitting, 0)
