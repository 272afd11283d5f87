"""The messages between agents. docs/domain.md draws them."""

import enum
import hmac
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import ip
from fancast.wire.ipv6 import UDP_HEADER_LEN, MalformedError

PORT = 1021  # for experiments (RFC 4727)
MAGIC = b"fcst"
VERSION = 1
TAG_LEN = 16

_HEADER = struct.Struct("!4sBB2xQQ")
_HELLO = struct.Struct("!BxI6s")
_REGISTRATION = struct.Struct("!BxHI")

OVERHEAD = _HEADER.size + TAG_LEN


class Kind(enum.IntEnum):
    HELLO = 1
    PROBE = 2  # padding, which finds the path MTU
    PROBE_ANSWER = 3  # the probe's size
    REQUEST = 4
    REPLY = 5
    OPERATION = 6  # source-multicast's, whose body is its SIDs and does not travel with the tag
    ECHO = 7  # unsigned: the programs turn it into its answer
    ECHO_ANSWER = 8
    JOIN = 9  # these four are OASIS's
    LEAVE = 10
    QUESTION = 11
    ANSWER = 12
    MEMBER_JOIN = 13  # these three are CCSM's, signed with a member's code
    MEMBER_LEAVE = 14
    MEMBER_REPLY = 15


class Envelope(NamedTuple):
    kind: int
    sender: int  # random, and new each time that an agent starts
    stamp: int  # nanoseconds since 1970
    body: bytes

    def pack(self, key: bytes, source: Address, destination: Address) -> bytes:
        message = _HEADER.pack(MAGIC, VERSION, self.kind, self.sender, self.stamp) + self.body
        return message + _tag(key, source, destination, message)

    @classmethod
    def unpack(cls, data: bytes) -> "Envelope":
        """It does not check the tag."""
        if len(data) < OVERHEAD:
            raise MalformedError("truncated", "the message is cut short")
        magic, version, kind, sender, stamp = _HEADER.unpack_from(data)
        if (magic, version) != (MAGIC, VERSION):
            raise MalformedError("bad_header", "not version 1 of the agents' channel")
        return cls(kind, sender, stamp, data[_HEADER.size : -TAG_LEN])


def echo(nonce: bytes) -> bytes:
    return _HEADER.pack(MAGIC, VERSION, Kind.ECHO, 0, 0) + nonce + bytes(TAG_LEN)


def is_signed(data: bytes, key: bytes, source: Address, destination: Address) -> bool:
    return hmac.compare_digest(data[-TAG_LEN:], _tag(key, source, destination, data[:-TAG_LEN]))


def _tag(key: bytes, source: Address, destination: Address, message: bytes) -> bytes:
    signed = bytes([source.version]) + source.packed + destination.packed + message
    return hmac.digest(key, signed, "sha256")[:TAG_LEN]


def body_room(version: int, mtu: int) -> int:
    return mtu - ip.HEADER_LEN[version] - UDP_HEADER_LEN - OVERHEAD


class Role(enum.IntFlag):
    NONE = 0
    XCAST = 1  # it takes Xcast packets
    CANDIDATE = 2  # it could be the link's designated router
    DESIGNATED = 4
    ASKS = 8  # it wants a hello in return
    BIER = 16  # it takes source-multicast's packets
    OASIS = 32
    CCSM = 64
    TRANSIT = 128  # with OASIS: it has several neighbours


class Hello(NamedTuple):
    roles: Role
    hold: float  # seconds for which this stays true
    mac: bytes
    router: Address

    def pack(self) -> bytes:
        return _HELLO.pack(self.roles, round(self.hold * 1000), self.mac) + self.router.packed

    @classmethod
    def unpack(cls, data: bytes, version: int) -> "Hello":
        (router,) = ip.unpack_addresses(data[_HELLO.size :], version, 1)
        roles, hold, mac = _HELLO.unpack_from(data)
        return cls(Role(roles), hold / 1000, mac, router)


class Channel(NamedTuple):
    """(S,G), or (*,G) with no source."""

    group: Address
    source: Address | None = None

    def __str__(self) -> str:
        return f"({self.source or '*'}, {self.group})"


class Registration(NamedTuple):
    """The body of an Xcast+ registration request, and of its reply."""

    router: Address  # the designated router that has the listeners
    lifetime: int  # seconds; 0 withdraws
    mtu: int  # the smallest of its edge ports'
    channels: Sequence[Channel]
    relayed: bool = False  # in a request: another router of the source's link intercepted it
    refused: bool = False  # in a reply

    def pack(self) -> Iterator[bytes]:
        """As many bodies as it takes for each to cross any path whole."""
        version = self.router.version
        flags = self.relayed | self.refused << 1
        start = _REGISTRATION.pack(flags, self.mtu, self.lifetime) + self.router.packed
        none = ip.UNSPECIFIED[version]
        packed = [group.packed + (source or none).packed for group, source in self.channels]
        most = (body_room(version, ip.MIN_MTU[version]) - len(start)) // (2 * len(none.packed))
        for at in range(0, len(packed), most):
            yield start + b"".join(packed[at : at + most])

    @classmethod
    def unpack(cls, data: bytes, version: int) -> "Registration":
        count, rest = divmod(len(data) - _REGISTRATION.size, ip.ADDRESS_LEN[version])
        if count < 3 or count % 2 == 0 or rest:
            raise MalformedError("bad_length", f"no registration has {len(data)} bytes")
        flags, mtu, lifetime = _REGISTRATION.unpack_from(data)
        router, *pairs = ip.unpack_addresses(data[_REGISTRATION.size :], version, count)
        channels = [
            Channel(group, None if source.is_unspecified else source)
            for group, source in zip(pairs[::2], pairs[1::2], strict=True)
        ]
        hosts = [router, *(source for _, source in channels if source)]
        if not all(map(ip.is_routable, hosts)) or not all(map(ip.is_routed_group, pairs[::2])):
            raise MalformedError("bad_address", "a router, group or source is not routable")
        if mtu < ip.MIN_MTU[version]:
            raise MalformedError("bad_header", f"an MTU of {mtu} is too small")
        return cls(router, lifetime, mtu, channels, bool(flags & 1), bool(flags & 2))
