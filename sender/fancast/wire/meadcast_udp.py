"""MEADcast inside UDP, over either IP version. docs/meadcast-udp.md draws it."""

import struct
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import ip, ipv6
from fancast.wire.ipv6 import MalformedError
from fancast.wire.meadcast import FIXED_LEN, KINDS, MAX_ENTRIES, Kind

PORT = 1022  # for experiments (RFC 4727)
MAGIC = b"MC"

_FIXED = struct.Struct("!2sHBBBxQQ")


class Header(NamedTuple):
    kind: Kind
    addresses: tuple[Address, ...]
    slots: tuple[int, ...]  # a receiver's port, or a router's depth
    delivery: int  # in discovery, the nonce
    router_tags: int = 0  # in a response, the MTU of the router's way on
    hop_count: int = 0
    source_port: int = 0  # of the unicast copies

    @property
    def size(self) -> int:
        return header_len(self.addresses[0].version, len(self.addresses))

    def pack(self) -> bytes:
        count = len(self.addresses)
        fields = (self.kind, self.hop_count, self.delivery, self.router_tags)
        addresses = b"".join(address.packed for address in self.addresses)
        slots = struct.pack(f"!{count}H", *self.slots)
        return _FIXED.pack(MAGIC, self.source_port, count, *fields) + addresses + slots

    @classmethod
    def unpack(cls, data: bytes, version: int) -> "Header":
        if len(data) < FIXED_LEN:
            raise MalformedError("truncated", "the MEADcast header is cut short")
        magic, port, count, flags, hops, delivery, tags = _FIXED.unpack_from(data)
        if magic != MAGIC or flags not in KINDS:
            raise MalformedError("bad_header", "not a MEADcast header of a known kind")
        if not 1 <= count <= MAX_ENTRIES:
            raise MalformedError("bad_length", f"a list cannot have {count} entries")
        if len(data) < (end := header_len(version, count)):
            raise MalformedError("truncated", "the list is cut short")
        addresses = ip.unpack_addresses(data[FIXED_LEN:], version, count)
        slots = struct.unpack_from(f"!{count}H", data, end - 2 * count)
        return cls(Kind(flags), addresses, slots, delivery, tags, hops, port)


def header_len(version: int, entries: int) -> int:
    return FIXED_LEN + (ip.ADDRESS_LEN[version] + 2) * entries


def capacity(version: int, mtu: int, payload_len: int) -> int:
    """How many entries fit beside a payload."""
    room = mtu - ip.HEADER_LEN[version] - ipv6.UDP_HEADER_LEN - FIXED_LEN - payload_len
    return max(0, min(MAX_ENTRIES, room // (ip.ADDRESS_LEN[version] + 2)))
