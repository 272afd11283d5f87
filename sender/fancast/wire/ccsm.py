"""CCSM's routing header, and what a member and its ASR say. docs/ccsm.md draws them."""

import enum
import struct
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import carried
from fancast.wire.carried import group_key, group_of
from fancast.wire.ipv6 import MalformedError

UP = 1
NO_COOKIE = bytes(8)

_BODY = struct.Struct("!16s8sBxHQ")


class Header(NamedTuple):
    next_header: int
    mgi: int
    up: bool = False

    def pack(self, routing_type: int = carried.ROUTING_TYPE) -> bytes:
        fields = (carried.Format.CCSM, UP * self.up, bytes(2), self.mgi.to_bytes(8))
        return carried.Header(self.next_header, *fields).pack(routing_type)

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        next_header, _, flags, _, body = carried.Header.unpack(data)
        if len(body) != 8:
            raise MalformedError("bad_length", "the header does not hold one MGI")
        if flags > UP:
            raise MalformedError("bad_header", "unknown flags")
        return cls(next_header, int.from_bytes(body), bool(flags))


class Verdict(enum.IntEnum):
    NONE = 0  # in a request
    ACCEPTED = 1
    CHALLENGE = 2  # ask again, with this cookie
    REFUSED = 3
    FULL = 4
    NO_MMC = 5


class Body(NamedTuple):
    """Of a join, a leave or their reply, in the channel's envelope. Its sender is the member."""

    msi: Address
    cookie: bytes = NO_COOKIE
    verdict: Verdict = Verdict.NONE
    refresh: float = 0.0  # in a reply: seconds until the next join
    answers: int = 0  # in a reply: the request's stamp

    def pack(self) -> bytes:
        refresh = min(round(self.refresh * 100), 0xFFFF)
        return _BODY.pack(group_key(self.msi), self.cookie, self.verdict, refresh, self.answers)

    @classmethod
    def unpack(cls, data: bytes) -> "Body":
        if len(data) != _BODY.size:
            raise MalformedError("bad_length", f"no member's message has {len(data)} bytes")
        msi, cookie, verdict, refresh, answers = _BODY.unpack(data)
        if verdict not in tuple(Verdict):
            raise MalformedError("bad_header", "not a known verdict")
        return cls(group_of(msi), cookie, Verdict(verdict), refresh / 100, answers)
