"""IGMP and MLD (RFC 2236, RFC 3376, RFC 2710, RFC 3810), as one set of messages.

MLDv1 is IGMPv2 for IPv6, and MLDv2 is IGMPv3. Here both go by IGMP's version numbers.
"""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from ipaddress import ip_address
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import ip, ipv4, ipv6
from fancast.wire.ipv6 import MalformedError

LATEST = 3

# By IP version.
_PROTOCOL = {4: ipv4.IGMP, 6: ipv6.ICMPV6}
_QUERY = {4: 0x11, 6: 130}
_REPORT = {4: {1: 0x12, 2: 0x16, 3: 0x22}, 6: {2: 131, 3: 143}}
_LEAVE = {4: 0x17, 6: 132}
_ALL_LATEST_ROUTERS = {4: ip_address("224.0.0.22"), 6: ip_address("ff02::16")}
_GROUP_OFFSET = {4: 4, 6: 8}
_OLD_LEN = {4: 8, 6: 24}
_TICKS_PER_SECOND = {4: 10, 6: 1000}
_MANTISSA_BITS = {4: 4, 6: 12}  # of the maximum response code

_REPORT_HEADER_LEN = 8
_IP_OVERHEAD = {4: 24, 6: 48}  # with a Router Alert
_SUPPRESS = 0x08


class Kind(IntEnum):
    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    kind: Kind
    group: Address
    sources: frozenset[Address] = frozenset()


class Report(NamedTuple):
    """An older version's report is IS_EX({}), and its leave is TO_IN({})."""

    version: int
    records: tuple[Record, ...]


class Query(NamedTuple):
    version: int
    max_response: float
    group: Address | None = None  # None in a general query
    sources: frozenset[Address] = frozenset()
    suppress: bool = False
    robustness: int = 0
    interval: int = 0


def is_membership(packet: ip.Packet) -> bool:
    return packet.protocol == _PROTOCOL[packet.source.version]


def unpack(packet: ip.Packet) -> Query | Report | None:
    """None for a type of message that is not about membership."""
    data, family = _checked(packet), packet.source.version
    if data[0] == _QUERY[family]:
        query = _unpack_query(data, family)
        if query.group:
            _require_group(query.group)
        _require_hosts(query.sources)
        return query
    if data[0] == _REPORT[family][LATEST]:
        return Report(LATEST, tuple(_unpack_records(data, family)))
    if data[0] == _LEAVE[family]:
        return Report(2, (Record(Kind.TO_IN, _group(data[_GROUP_OFFSET[family] :], family)),))
    for version, code in _REPORT[family].items():
        if data[0] == code:
            group = _group(data[_GROUP_OFFSET[family] :], family)
            return Report(version, (Record(Kind.IS_EX, group),))
    return None


def unpack_as_host(packet: ip.Packet, version: int) -> Query | Report | None:
    """Reads only as much as Linux does when it is a host that speaks `version`.

    A host has no use for a leave or for a report of the latest version, so these give None. It
    does not mind odd addresses in a query, which match nothing that it has joined.
    """
    data, family = _checked(packet), packet.source.version
    if data[0] != _QUERY[family]:
        is_older_report = data[0] in _REPORT[family].values() and data[0] != _REPORT[family][LATEST]
        return unpack(packet) if is_older_report else None
    end = _OLD_LEN[family]
    if version < LATEST and len(data) >= end + (4 if family == 4 else 1):
        data = data[:end] + bytes(4)  # an older host skips all that the latest version has added
    query = _unpack_query(data, family)
    if query.group and family == 6:
        _require_group(query.group)
    return query


def _checked(packet: ip.Packet) -> bytes:
    if len(packet.payload) < _REPORT_HEADER_LEN:
        raise MalformedError("truncated", "the message is cut short")
    if ipv6.ones_complement_sum(_summed(packet.source, packet.destination, packet.payload)):
        raise MalformedError("bad_checksum", "the checksum is wrong")
    return packet.payload


def _require_group(address: Address) -> None:
    if not address.is_multicast:
        raise MalformedError("bad_address", f"{address} is not a group")


def _require_hosts(sources: frozenset[Address]) -> None:
    if any(source.is_multicast or source.is_unspecified for source in sources):
        raise MalformedError("bad_address", "a source is not a host's address")


def _group(data: bytes, family: int) -> Address:
    (group,) = ip.unpack_addresses(data, family, 1)
    _require_group(group)
    return group


def _sources(data: bytes, family: int, count: int) -> frozenset[Address]:
    sources = frozenset(ip.unpack_addresses(data, family, count))
    _require_hosts(sources)
    return sources


def _unpack_query(data: bytes, family: int) -> Query:
    end = _OLD_LEN[family]
    if len(data) != end and len(data) < end + 4:
        raise MalformedError("bad_length", f"no query has {len(data)} bytes")
    (named,) = ip.unpack_addresses(data[_GROUP_OFFSET[family] :], family, 1)
    group = None if named.is_unspecified else named
    code = data[1] if family == 4 else int.from_bytes(data[4:6])
    if len(data) == end:
        if family == 4 and not code:
            return Query(1, 10.0)
        return Query(2, code / _TICKS_PER_SECOND[family], group)

    flags, interval, count = struct.unpack_from("!BBH", data, end)
    if count and group is None:
        raise MalformedError("bad_header", "a general query lists sources")
    seconds = _decode_time(code, _MANTISSA_BITS[family]) / _TICKS_PER_SECOND[family]
    sources = frozenset(ip.unpack_addresses(data[end + 4 :], family, count))
    suppress = bool(flags & _SUPPRESS)
    return Query(LATEST, seconds, group, sources, suppress, flags & 7, _decode_time(interval, 4))


def _unpack_records(data: bytes, family: int) -> Iterator[Record]:
    offset, size = _REPORT_HEADER_LEN, ip.ADDRESS_LEN[family]
    for _ in range(int.from_bytes(data[6:8])):
        if len(data) < offset + 4:
            raise MalformedError("truncated", "a record is cut short")
        kind, extra_words, count = struct.unpack_from("!BBH", data, offset)
        start, offset = offset + 4, offset + 4 + size * (1 + count) + 4 * extra_words
        if len(data) < offset:
            raise MalformedError("truncated", "a record is cut short")
        if Kind.IS_IN <= kind <= Kind.BLOCK:  # any other is to be ignored
            group = _group(data[start:offset], family)
            yield Record(Kind(kind), group, _sources(data[start + size : offset], family, count))


def _decode_time(code: int, mantissa_bits: int) -> int:
    """From the top bit on, a time is an exponent and a mantissa (RFC 3376, section 4.1.1)."""
    if not code >> (mantissa_bits + 3):
        return code
    exponent, mantissa = divmod(code, 1 << mantissa_bits)
    return (mantissa | 1 << mantissa_bits) << ((exponent & 7) + 3)


def _encode_time(value: int, mantissa_bits: int) -> int:
    """Rounds down."""
    if not value >> (mantissa_bits + 3):
        return value
    exponent = min(value.bit_length() - mantissa_bits - 4, 7)
    mantissa = min(value >> (exponent + 3), (2 << mantissa_bits) - 1) - (1 << mantissa_bits)
    return (8 | exponent) << mantissa_bits | mantissa


def pack(message: Query | Report, source: Address, mtu: int) -> Iterator[ip.Packet]:
    """As many packets as the message needs."""
    room = mtu - _IP_OVERHEAD[source.version]
    if isinstance(message, Query):
        to = message.group or ip.ALL_NODES[source.version]
        parts = [(to, data) for data in _pack_query(message, source.version, room)]
    elif message.version == LATEST:
        to = _ALL_LATEST_ROUTERS[source.version]
        parts = [(to, data) for data in _pack_records(message.records, source.version, room)]
    else:
        parts = [_pack_old_report(message.version, record) for record in message.records]
    for to, data in parts:
        check = ipv6.checksum(_summed(source, to, data)).to_bytes(2)
        yield ip.Packet(source, to, _PROTOCOL[to.version], data[:2] + check + data[4:], 1, True)


def _summed(source: Address, destination: Address, data: bytes) -> bytes:
    if source.version == 4:
        return data
    return ip.pseudo_header(source, destination, ipv6.ICMPV6, len(data)) + data


def _start(message_type: int, code: int, group: Address) -> bytes:
    if group.version == 4:
        return struct.pack("!BB2x", message_type, code) + group.packed
    return struct.pack("!B3xH2x", message_type, code) + group.packed


def _batches(sources: frozenset[Address], most: int) -> list[list[bytes]]:
    packed = sorted(source.packed for source in sources)
    return [packed[at : at + most] for at in range(0, len(packed), most)] or [[]]


def _pack_query(query: Query, family: int, room: int) -> Iterator[bytes]:
    ticks = max(1, round(query.max_response * _TICKS_PER_SECOND[family]))
    group = query.group or ip.UNSPECIFIED[family]
    if query.version < LATEST:
        longest = (16 << _MANTISSA_BITS[family]) - 1
        yield _start(_QUERY[family], min(ticks, longest) if query.version == 2 else 0, group)
        return
    start = _start(_QUERY[family], _encode_time(ticks, _MANTISSA_BITS[family]), group)
    flags = query.suppress * _SUPPRESS | (query.robustness if query.robustness < 8 else 0)
    for batch in _batches(query.sources, (room - len(start) - 4) // ip.ADDRESS_LEN[family]):
        rest = struct.pack("!BBH", flags, _encode_time(query.interval, 4), len(batch))
        yield start + rest + b"".join(batch)


def _pack_old_report(version: int, record: Record) -> tuple[Address, bytes]:
    family = record.group.version
    if record.kind is Kind.TO_IN:
        return ip.ALL_ROUTERS[family], _start(_LEAVE[family], 0, record.group)
    return record.group, _start(_REPORT[family][version], 0, record.group)


def _pack_records(records: Iterable[Record], family: int, room: int) -> Iterator[bytes]:
    """A long list of exclusions is cut, and any other is split (RFC 3376, section 4.2.16)."""
    room -= _REPORT_HEADER_LEN
    reports: list[list[bytes]] = []
    used = room
    for kind, group, sources in records:
        batches = _batches(sources, (room - 4) // ip.ADDRESS_LEN[family] - 1)
        for batch in batches[: 1 if kind in (Kind.IS_EX, Kind.TO_EX) else None]:
            packed = struct.pack("!BxH", kind, len(batch)) + group.packed + b"".join(batch)
            if used + len(packed) > room:
                reports.append([])
                used = 0
            reports[-1].append(packed)
            used += len(packed)
    for report in reports:
        yield struct.pack("!B5xH", _REPORT[family][LATEST], len(report)) + b"".join(report)
