"""The Xcast headers of RFC 5058, section 9. docs/xcast.md draws them."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address

from fancast.endpoint import Address
from fancast.wire import ip, ipv4, ipv6, ports
from fancast.wire.ipv6 import MalformedError

IP_PROTOCOL = 253
LOWEST_IP_PROTOCOL = 148  # those below are taken
ROUTING_TYPE = 254
IPV4_GROUP = IPv4Address("224.0.0.254")
IPV6_GROUP = IPv6Address("ff02::114")

# By IP version. In IPv6 the header's own length field ends the list before its count does.
MAX_DESTINATIONS = {4: 127, 6: 125}
FIXED_LEN = {4: 12, 6: 24}

_VERSION, _ANONYMOUS, _END_TO_END, _DSCPS, _PORTS = 0x10, 0x08, 0x04, 0x02, 0x01
_ALIGNMENT = {4: 4, 6: 8}
_CORE_OFFSET = {4: 0, 6: 4}
_MAX_LEN = {4: 1020, 6: 2048}


@dataclass(frozen=True, slots=True)
class CodePoints:
    ip_protocol: int = IP_PROTOCOL
    routing_type: int = ROUTING_TYPE
    ports_option: int = ports.OPTION_TYPE
    ipv4_group: IPv4Address = IPV4_GROUP
    ipv6_group: IPv6Address = IPV6_GROUP

    def all_routers(self, version: int) -> Address:
        return self.ipv4_group if version == 4 else self.ipv6_group

    def next_header(self, version: int) -> int:
        """What the IP header says follows it."""
        return self.ip_protocol if version == 4 else ipv6.ROUTING


DEFAULTS = CodePoints()


@dataclass(frozen=True, slots=True)
class Header:
    """In IPv6 it is the routing header and, with ports, the Destination Options after it."""

    addresses: tuple[Address, ...]
    marked: frozenset[int]  # the indexes that the bitmap has set
    ports: tuple[int, ...] | None = None
    dscps: tuple[int, ...] | None = None  # DS bytes: the DSCP is the top six bits
    channel: int = 0
    anonymous: bool = False
    end_to_end: bool = False
    payload_type: int = ipv6.UDP
    size: int = field(default=0, compare=False)  # as it was unpacked

    def pack(self, points: CodePoints = DEFAULTS) -> bytes:
        count, version = len(self.addresses), self.addresses[0].version if self.addresses else 4
        length = _own_len(version, count, self.ports is not None, self.dscps is not None)
        if not 0 < count < 128 or length > _MAX_LEN[version]:
            raise ValueError(f"an Xcast header cannot hold {count} destinations")

        lists = pack_bitmap(version, count, self.marked)
        lists += b"".join([address.packed for address in self.addresses])
        lists += bytes(self.dscps or ()).ljust(_dscps_len(version, count, bool(self.dscps)), b"\0")
        flags = _VERSION | self.anonymous * _ANONYMOUS | self.end_to_end * _END_TO_END
        flags |= bool(self.dscps) * _DSCPS
        if version == 4:
            flags |= bool(self.ports) * _PORTS
            fixed = struct.pack(
                "!BB2xIBB2x", flags, count, self.channel, self.payload_type, length // 4
            )
            lists += struct.pack(f"!{count}H", *self.ports) if self.ports else b""
            return _with_checksum((fixed + lists).ljust(length, b"\0"), 4)

        following = ipv6.DESTINATION_OPTIONS if self.ports else self.payload_type
        fixed = struct.pack(
            "!BBBxBB2x", following, length // 8 - 1, points.routing_type, flags, count
        )
        options = ports.pack(self.ports, points.ports_option) if self.ports else b""
        return _with_checksum(fixed + self.channel.to_bytes(16) + lists, 6) + options

    @classmethod
    def unpack(
        cls, data: bytes, version: int, points: CodePoints = DEFAULTS, *, with_options: bool = True
    ) -> "Header":
        """Without `with_options`, IPv6's ports are left unread, as a part of the payload."""
        flags, count, length, following = _unpack_fixed(data, version)
        offset = FIXED_LEN[version] + _bitmap_len(version, count)
        marked = _marked(data[FIXED_LEN[version] : offset])
        if max(marked, default=0) >= count:
            raise MalformedError("bad_bitmap", "a bit beyond the last destination is set")
        addresses = ip.unpack_addresses(data[offset:length], version, count)
        offset += count * ip.ADDRESS_LEN[version]
        dscps = tuple(data[offset : offset + count]) if flags & _DSCPS else None
        offset += _dscps_len(version, count, dscps is not None)

        listed = None
        if version == 4 and flags & _PORTS:
            listed = struct.unpack_from(f"!{count}H", data, offset)
        elif version == 6 and following == ipv6.DESTINATION_OPTIONS and with_options:
            listed = ports.unpack(data[length:], count, points.ports_option)
            following, length = ipv6.UDP, length + ports.header_len(count)
        channel = int.from_bytes(data[4:8] if version == 4 else data[8:24])
        bits = bool(flags & _ANONYMOUS), bool(flags & _END_TO_END)
        return cls(addresses, frozenset(marked), listed, dscps, channel, *bits, following, length)


def unpack_notice(data: bytes, version: int, points: CodePoints = DEFAULTS) -> tuple[Header, int]:
    """A returned header, and the MTU that its marked destinations need. 0 asks for unicast."""
    if version == 6 and data[2:3] != bytes([points.routing_type]):
        raise MalformedError("bad_header", "not an Xcast header")
    header = Header.unpack(data, version, points)
    rest = data[header.size :]
    if len(rest) < ipv6.UDP_HEADER_LEN:
        raise MalformedError("truncated", "the notice is cut short")
    return header, int.from_bytes(rest[2:4])


def _unpack_fixed(data: bytes, version: int) -> tuple[int, int, int, int]:
    """The flags, the count, the length and the next header of a header that is all there."""
    if len(data) < FIXED_LEN[version]:
        raise MalformedError("truncated", "the Xcast header is cut short")
    flags, count = data[_CORE_OFFSET[version]], data[_CORE_OFFSET[version] + 1] & 0x7F
    if flags & 0xF0 != _VERSION or (version == 6 and data[3]):
        raise MalformedError("bad_header", "not version 1 of the Xcast header")
    following, length = (data[8], data[9] * 4) if version == 4 else (data[0], data[1] * 8 + 8)
    if not count or length != _own_len(version, count, bool(flags & _PORTS), bool(flags & _DSCPS)):
        raise MalformedError("bad_length", f"{length} bytes for {count} destinations")
    if len(data) < length:
        raise MalformedError("truncated", "the list of destinations is cut short")
    if ipv6.ones_complement_sum(data[:length]):
        raise MalformedError("bad_checksum", "the Xcast header's checksum is wrong")
    return flags, count, length, following


def pack_bitmap(version: int, count: int, marked: Iterable[int]) -> bytes:
    size = _bitmap_len(version, count)
    return sum(1 << (8 * size - 1 - index) for index in marked).to_bytes(size)


def _marked(bitmap: bytes) -> list[int]:
    bits, size = int.from_bytes(bitmap), 8 * len(bitmap)
    return [index for index in range(size) if bits >> (size - 1 - index) & 1]


def _with_checksum(header: bytes, version: int) -> bytes:
    at = _CORE_OFFSET[version] + 2
    return header[:at] + ipv6.checksum(header).to_bytes(2) + header[at + 2 :]


def _padded(version: int, length: int) -> int:
    return length + -length % _ALIGNMENT[version]


def _bitmap_len(version: int, count: int) -> int:
    return _padded(version, (count + 7) // 8)


def _dscps_len(version: int, count: int, with_dscps: bool) -> int:
    return _padded(version, count) if with_dscps else 0


def _own_len(version: int, count: int, with_ports: bool, with_dscps: bool) -> int:
    """What the length field and the checksum cover."""
    length = FIXED_LEN[version] + _bitmap_len(version, count) + count * ip.ADDRESS_LEN[version]
    length += _dscps_len(version, count, with_dscps)
    return length + (_padded(4, 2 * count) if with_ports and version == 4 else 0)


def header_len(version: int, count: int, with_ports: bool = False) -> int:
    options = ports.header_len(count) if with_ports and version == 6 else 0
    return _own_len(version, count, with_ports, with_dscps=False) + options


def everyone(addresses: Iterable[Address]) -> frozenset[int]:
    return frozenset(index for index, _ in enumerate(addresses))


def find_header(packet: bytes, points: CodePoints = DEFAULTS) -> int | None:
    """The offset of an IP packet's Xcast header."""
    if packet and packet[0] >> 4 == 4:
        is_ours = len(packet) >= ipv4.HEADER_LEN and packet[9] == points.ip_protocol
        return (packet[0] & 0xF) * 4 if is_ours else None
    offset = ipv6.find_routing_header(packet)
    return offset if offset and packet[offset + 2] == points.routing_type else None
