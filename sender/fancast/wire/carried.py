"""The routing header under which routers carry native multicast. OASIS and CCSM each fill it."""

import enum
import struct
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import ipv6
from fancast.wire.ipv6 import MalformedError

ROUTING_TYPE = 254  # for experiments (RFC 4727). Xcast's has no segments left
FIXED_LEN = 8

_FIXED = struct.Struct("!6B2s")


class Format(enum.IntEnum):
    OASIS = 0x20
    CCSM = 0x30


class Header(NamedTuple):
    next_header: int
    format: int
    flags: int
    own: bytes  # two bytes of the format's
    body: bytes

    def pack(self, routing_type: int = ROUTING_TYPE) -> bytes:
        start = (self.next_header, len(self.body) // 8, routing_type, 1)
        return _FIXED.pack(*start, self.format, self.flags, self.own) + self.body

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        if len(data) < FIXED_LEN or len(data) < FIXED_LEN + 8 * data[1]:
            raise MalformedError("truncated", "the routing header is cut short")
        next_header, length, _, _, *fields = _FIXED.unpack_from(data)
        return cls(next_header, fields[0], fields[1], fields[2], data[FIXED_LEN:][: 8 * length])


def format_of(data: bytes, routing_type: int = ROUTING_TYPE) -> Format | None:
    """Of a routing header."""
    is_ours = len(data) > 4 and data[2:4] == bytes([routing_type, 1]) and data[4] in tuple(Format)
    return Format(data[4]) if is_ours else None


def next_header_for(packet: bytes) -> int:
    return 4 if packet[0] >> 4 == 4 else ipv6.IP_IN_IP


def group_key(group: Address) -> bytes:
    """Groups of both versions have one form, and so one order."""
    return group.packed if group.version == 6 else bytes(10) + b"\xff\xff" + group.packed


def group_of(key: bytes) -> Address:
    address = IPv6Address(key)
    return address.ipv4_mapped or address
