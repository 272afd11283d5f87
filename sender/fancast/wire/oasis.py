"""OASIS's prefixes, its routing header and its peers' messages. docs/oasis.md draws them."""

import enum
import functools
import operator
import struct
from collections.abc import Sequence
from ipaddress import IPv6Address, IPv6Network
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import carried
from fancast.wire.ipv6 import MalformedError

ID_BITS = 80
MAX_LOCATOR_LEN = 64
MAX_PREFIXES = 32
MAX_TRAIL = 16
GROUPS_PER_ANSWER = 64

_PREFIX = struct.Struct("!10sBB")
_CODING = struct.Struct("!IH2x")
_QUESTION = struct.Struct("!12sI16s8s")
_ANSWER = struct.Struct("!12sIB3x")
_UPDATE = struct.Struct("!12s12s16s")


class Prefix(NamedTuple):
    """The first `length` bits of an ID. On the wire, the rest name the peer that is bound to it."""

    id: int
    length: int = ID_BITS

    def __str__(self) -> str:
        return f"{IPv6Address(self.cut(self.length).id << 128 - ID_BITS)}/{self.length}"

    def cut(self, length: int) -> "Prefix":
        return Prefix(self.id >> ID_BITS - length << ID_BITS - length, length)

    def covers(self, other: "Prefix") -> bool:
        return self.length <= other.length and self.common(other) == self.length

    def common(self, other: "Prefix") -> int:
        """The length of the LCP."""
        return min(ID_BITS - (self.id ^ other.id).bit_length(), self.length, other.length)

    def pack(self) -> bytes:
        return _PREFIX.pack(self.id.to_bytes(ID_BITS // 8), self.length, 0)

    @classmethod
    def unpack(cls, data: bytes) -> "Prefix":
        value, length, zero = _PREFIX.unpack(data)
        if length > ID_BITS or zero:
            raise MalformedError("bad_length", f"a prefix has at most {ID_BITS} bits")
        return cls(int.from_bytes(value), length)


EVERYONE = Prefix(0, 0)


def tag(router: IPv6Address) -> int:
    return int(functools.reduce(operator.xor, struct.unpack("!8H", router.packed)))


def leaf(locator: IPv6Network, router: IPv6Address) -> Prefix:
    """The tag parts the routers of a multi-homed site, and a prefix from one within it."""
    return Prefix(int(locator.network_address) >> 64 << 16 | tag(router))


def scope(group: Address) -> Prefix:
    """The prefix that a group embeds (RFC 3306), which is the root of its tree."""
    packed = group.packed
    if group.version == 4 or not packed[1] & 0x20:
        return EVERYONE
    return Prefix(int.from_bytes(packed[4:12]) << 16).cut(min(packed[3], MAX_LOCATOR_LEN))


class Flag(enum.IntFlag):
    NONE = 0
    DIRECT = 1
    CODED = 2


class Coding(NamedTuple):
    block: int
    mask: int  # the block's datagrams that are in the payload


class Header(NamedTuple):
    next_header: int
    prefixes: Sequence[Prefix]
    direct: bool = False
    coding: Coding | None = None
    trail: Sequence[int] = ()

    def pack(self, routing_type: int = carried.ROUTING_TYPE) -> bytes:
        body = b"".join(prefix.pack() for prefix in self.prefixes)
        body += bytes(-len(body) % 8) + (_CODING.pack(*self.coding) if self.coding else b"")
        if self.trail:
            body += struct.pack(f"!{len(self.trail)}H", *self.trail).ljust(2 * MAX_TRAIL, b"\0")
        flags = Flag.DIRECT * self.direct | Flag.CODED * bool(self.coding)
        own = bytes([len(self.prefixes), len(self.trail)])
        return carried.Header(self.next_header, carried.Format.OASIS, flags, own, body).pack(
            routing_type
        )

    @classmethod
    def unpack(cls, data: bytes, *, with_prefixes: bool = True) -> "Header":
        next_header, _, flags, (count, passed), body = carried.Header.unpack(data)
        if flags > Flag.DIRECT | Flag.CODED:
            raise MalformedError("bad_header", "unknown flags")
        end = count * _PREFIX.size
        coding_at = end + -end % 8
        trail_at = coding_at + _CODING.size * bool(flags & Flag.CODED)
        fits = len(body) == trail_at + 2 * MAX_TRAIL * bool(passed)
        if not (fits and 1 <= count <= MAX_PREFIXES and passed <= MAX_TRAIL):
            raise MalformedError("bad_length", "the counts do not agree with the header's length")
        places = range(0, end * with_prefixes, _PREFIX.size)
        return cls(
            next_header,
            [Prefix.unpack(body[at : at + _PREFIX.size]) for at in places],
            bool(flags & Flag.DIRECT),
            Coding(*_CODING.unpack_from(body, coding_at)) if flags & Flag.CODED else None,
            struct.unpack_from(f"!{passed}H", body, trail_at),
        )


def _fields(layout: struct.Struct, data: bytes, rest: int = 0) -> tuple[bytes, ...]:
    if len(data) != layout.size + rest:
        raise MalformedError("bad_length", f"no such message has {len(data)} bytes")
    return layout.unpack_from(data)


class Update(NamedTuple):
    """A join or a leave, on its way down a subtree."""

    destination: Prefix
    origin: Prefix
    group: bytes

    def pack(self) -> bytes:
        return _UPDATE.pack(self.destination.pack(), self.origin.pack(), self.group)

    @classmethod
    def unpack(cls, data: bytes) -> "Update":
        destination, origin, group = _fields(_UPDATE, data)
        return cls(Prefix.unpack(destination), Prefix.unpack(origin), group)


class Question(NamedTuple):
    """Which groups, from `first` on, have listeners within a prefix?"""

    prefix: Prefix
    number: int
    first: bytes
    digest: bytes  # of those that the asker knows of

    def pack(self) -> bytes:
        return _QUESTION.pack(self.prefix.pack(), *self[1:])

    @classmethod
    def unpack(cls, data: bytes) -> "Question":
        prefix, number, first, digest = _fields(_QUESTION, data)
        return cls(Prefix.unpack(prefix), int(number), first, digest)


class Reply(enum.IntEnum):
    SAME = 0
    ALL = 1
    MORE = 2  # follow the last group listed
    NOT_YET = 3


class Answer(NamedTuple):
    prefix: Prefix
    number: int
    reply: Reply
    groups: Sequence[bytes] = ()

    def pack(self) -> bytes:
        return _ANSWER.pack(self.prefix.pack(), self.number, self.reply) + b"".join(self.groups)

    @classmethod
    def unpack(cls, data: bytes) -> "Answer":
        count = min(max(len(data) - _ANSWER.size, 0) // 16, GROUPS_PER_ANSWER)
        prefix, number, reply = _fields(_ANSWER, data, 16 * count)
        groups = [data[at : at + 16] for at in range(_ANSWER.size, len(data), 16)]
        if int(reply) not in tuple(Reply) or (int(reply) == Reply.MORE and not groups):
            raise MalformedError("bad_header", "not a known reply")
        return cls(Prefix.unpack(prefix), int(number), Reply(int(reply)), groups)
