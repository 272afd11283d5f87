"""Source-multicast's SIDs, in a segment routing header. docs/source-multicast.md draws them."""

import enum
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv6Address

from fancast.wire import ipv6
from fancast.wire.address_list import SID_LEN, AddressList
from fancast.wire.ipv6 import MalformedError

SRH_TYPE = 4
START = IPv6Address("5f00:0:0:fca5::1")  # in the block for SRv6 SIDs (RFC 9602)
MAX_BFR_ID = 127
MAX_SERIAL = 0xFFFF
SIGNATURE_TLV = 124  # for experiments (RFC 8754)

# What content grows by in the core: its segment routing header, and room for a tunnel.
CORE_OVERHEAD = 8 + 3 * SID_LEN + ipv6.HEADER_LEN

_SRH = struct.Struct("!6BH")
_MS_HEADER = struct.Struct("!4BHHQ")
_IDENTIFIER = struct.Struct("!6sHHIH")
_MS_TYPE = 0x01
_BIT_STRING = 1 << 127
_PAD_N = 4


class Operation(enum.IntEnum):
    NOTIFICATION = 1
    ADDITION = 2
    DELETION = 3
    ACKNOWLEDGEMENT = 4
    REFRESH = 5
    END = 6
    DISCOVERY = 7
    ACR_REMOVAL = 8
    JOIN = 9
    ACTIVE_LEAVING = 10
    INQUIRY = 11


class Flag(enum.IntFlag):
    """The status byte of an operation."""

    NONE = 0
    LAST_TRY = 1  # from the sender: answer without the ACRs that are still silent
    APPENDED = 2  # from the SCR: the ACR is to start its tuple afresh


class Status(enum.IntEnum):
    """The status byte of an acknowledgement."""

    DONE = 0
    UNKNOWN_SESSION = 1
    ACR_LOST = 2
    IDENTIFIER_IN_USE = 3
    TABLE_FULL = 4
    CHALLENGE = 5
    REFUSED = 6


# Table 2.
SPECIAL_SEQUENCE = {
    Operation.NOTIFICATION: 0xFF,
    Operation.ACTIVE_LEAVING: 0x0F,
    Operation.ACR_REMOVAL: 0xF0,
}
_ORDINARY_SEQUENCE = [n for n in range(256) if n not in SPECIAL_SEQUENCE.values()]


def sequence_number(operation: Operation, serial: int) -> int:
    return SPECIAL_SEQUENCE.get(operation, _ORDINARY_SEQUENCE[serial % len(_ORDINARY_SEQUENCE)])


def identifier(mac: bytes, source_port: int, port: int, time: int, random: int) -> IPv6Address:
    return IPv6Address(_IDENTIFIER.pack(mac, source_port, port, time % 2**32, random))


def bit(bfr_id: int) -> int:
    return 1 << (bfr_id - 1)


def bit_string(bfr_ids: Iterable[int]) -> int:
    return sum(map(bit, set(bfr_ids)))


def bfr_ids(bits: int) -> list[int]:
    return [number for number in range(1, bits.bit_length() + 1) if bits & bit(number)]


@dataclass(frozen=True, slots=True)
class Message:
    """An operation or an acknowledgement. With no operation, the header of plain content."""

    identifier: IPv6Address
    operation: Operation | None = None
    serial: int = 0  # orders a session's operations, where the 8 bits of SEQ would wrap
    sequence: int | None = None  # an acknowledgement has its operation's
    status: int = 0
    mark: int = 0
    mtu: int = 0
    route: int | None = None  # the BR.BitString that BIER forwards by
    bits: int | None = None  # one that follows the identifier, in an acknowledgement
    addresses: AddressList | None = None
    tag: int = 0
    signature: bytes = b""
    next_header: int = ipv6.NO_NEXT_HEADER

    @property
    def seq(self) -> int:
        if self.sequence is not None or self.operation is None:
            return self.sequence or 0
        return sequence_number(self.operation, self.serial)

    def acknowledgement(self, status: Status = Status.DONE, **fields: object) -> "Message":
        known = {"serial": self.serial, "sequence": self.seq, "status": status, "mark": self.mark}
        return Message(self.identifier, Operation.ACKNOWLEDGEMENT, **known | fields)  # type: ignore[arg-type]

    def signed_part(self) -> bytes:
        """Every SID after the bit string that BIER changes."""
        sids = [self.identifier.packed]
        if self.operation is not None:
            fields = (self.operation, self.seq, self.status, self.serial, self.mtu, self.mark)
            sids.insert(0, _MS_HEADER.pack(_MS_TYPE, *fields))
        sids += [] if self.bits is None else [_pack_bits(self.bits)]
        return b"".join(sids) + (self.addresses.pack() if self.addresses else b"")

    def pack(self, start: IPv6Address = START) -> bytes:
        route = b"" if self.route is None else _pack_bits(self.route)
        in_order = start.packed + route + self.signed_part()
        last = len(in_order) // SID_LEN - 1
        body = b"".join(reversed(list(_sids(in_order))))
        if self.signature:
            body += bytes([SIGNATURE_TLV, len(self.signature)]) + self.signature
            padding = -(len(body) + 2) % 8
            body += bytes([_PAD_N, padding]) + bytes(padding)
        return _SRH.pack(self.next_header, len(body) // 8, SRH_TYPE, last, last, 0, self.tag) + body

    @classmethod
    def unpack(cls, data: bytes, start: IPv6Address = START) -> "Message":
        if not matches(data, start):
            raise MalformedError("bad_header", "the active segment is not SM.Start")
        next_header, _, _, left, last, _, tag = _SRH.unpack_from(data)
        end = _SRH.size + (left + 1) * SID_LEN
        if len(data) < header_len(data):
            raise MalformedError("truncated", "the segment routing header is cut short")
        if left != last or end > header_len(data):
            raise MalformedError("bad_length", "the segments do not fill their header")
        _, *sids = reversed(list(_sids(data[_SRH.size : end])))
        route = _take_bits(sids) if left > 1 else None
        common = {"route": route, "tag": tag, "next_header": next_header}
        if len(sids) == 1:
            return cls(IPv6Address(sids[0]), **common)

        kind, operation, sequence, status, serial, mtu, mark = _MS_HEADER.unpack(sids[0])
        if kind != _MS_TYPE or operation not in tuple(Operation):
            raise MalformedError("bad_header", "not an MS.Header of a known operation")
        rest = sids[2:]
        bits = _take_bits(rest)
        tlvs = data[end : header_len(data)]
        return cls(
            IPv6Address(sids[1]),
            Operation(operation),
            serial,
            None if sequence == sequence_number(Operation(operation), serial) else sequence,
            status,
            mark,
            mtu,
            bits=bits,
            addresses=AddressList.unpack(rest) if rest else None,
            signature=tlvs[2 : 2 + tlvs[1]] if tlvs and tlvs[0] == SIGNATURE_TLV else b"",
            **common,
        )


def header_len(data: bytes) -> int:
    return (data[1] + 1) * 8


def matches(data: bytes, start: IPv6Address = START) -> bool:
    """Whether a routing header's active segment is SM.Start."""
    if len(data) < _SRH.size or data[2] != SRH_TYPE or not data[3]:
        return False
    return data[_SRH.size + data[3] * SID_LEN :][:SID_LEN] == start.packed


def _sids(data: bytes) -> Iterator[bytes]:
    return (data[at : at + SID_LEN] for at in range(0, len(data), SID_LEN))


def _pack_bits(bits: int) -> bytes:
    return (_BIT_STRING | bits).to_bytes(SID_LEN)


def _take_bits(sids: list[bytes]) -> int | None:
    if sids and sids[0][0] & 0x80:
        return int.from_bytes(sids.pop(0)) ^ _BIT_STRING
    return None
