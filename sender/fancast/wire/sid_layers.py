"""scapy layers for source-multicast's SIDs, which stand in scapy's own segment routing header."""

import enum
from collections.abc import Iterator
from ipaddress import IPv6Address
from typing import Any

from scapy.fields import (
    BitField,
    ByteEnumField,
    ByteField,
    IntField,
    IPField,
    MACField,
    ShortField,
    XBitField,
    XByteField,
    XLongField,
    XShortField,
    XStrFixedLenField,
)
from scapy.layers.inet6 import IPv6ExtHdrSegmentRouting
from scapy.packet import Packet, Raw

from fancast.wire import ip, ipv6
from fancast.wire.address_list import SID_LEN, AddressType
from fancast.wire.source_multicast import START, Operation


def _names(values: type[enum.IntEnum]) -> dict[int, str]:
    return {value.value: value.name.lower() for value in values}


class SmIdentifier(Packet):
    name = "SM.Identifier"
    fields_desc = [
        MACField("mac", "00:00:00:00:00:00"),
        ShortField("sport", 0),
        ShortField("dport", 0),
        IntField("seconds", 0),
        XShortField("random", 0),
    ]


class MsHeader(Packet):
    name = "MS.Header"
    fields_desc = [
        ByteField("type", 1),
        ByteEnumField("operation", 1, _names(Operation)),
        XByteField("seq", 0xFF),
        ByteField("status", 0),
        ShortField("serial", 1),
        ShortField("mtu", 0),
        XLongField("verification_mark", 0),
    ]


class BrBitString(Packet):
    name = "BR.BitString"
    fields_desc = [BitField("type", 1, 1), XBitField("bits", 0, 127)]


class AlHeader(Packet):
    name = "AL.Header"
    fields_desc = [
        ByteField("type", 2),
        ByteEnumField("address_type", 1, _names(AddressType)),
        ByteField("blocks", 1),
        ByteField("pace", 0),
        IntField("address_number", 0),
        IntField("end_address_number", 0),
        IPField("origin", "0.0.0.0"),
    ]


class AlHeaderAb(Packet):
    name = "AL.Header.AB"
    fields_desc = [
        ByteField("type", 3),
        ByteEnumField("address_type", 1, _names(AddressType)),
        ShortField("count", 0),
        ShortField("port", 0),
        ByteField("prefix_length", 128),
        XStrFixedLenField("zero", bytes(9), 9),
    ]

    def body_sids(self) -> int:
        """How many SIDs its addresses and ports take."""
        if self.address_type == AddressType.RESULTS:
            return int(-(-self.count // SID_LEN))
        is_ipv4 = self.address_type in (AddressType.IPV4, AddressType.IPV4_PREFIX)
        has_ports = not self.port and self.address_type != AddressType.SENDER
        lengths = (ip.ADDRESS_LEN[4 if is_ipv4 else 6], 2 * has_ports)
        return sum(-(-self.count * length // SID_LEN) for length in lengths)


def segment_routing(*sids: Packet | bytes, **fields: Any) -> IPv6ExtHdrSegmentRouting:
    """A header with SM.Start and then these SIDs. Bytes may fill several."""
    data = START.packed + b"".join(map(bytes, sids))
    addresses = [str(IPv6Address(data[at : at + SID_LEN])) for at in range(0, len(data), SID_LEN)]
    fields.setdefault("nh", ipv6.NO_NEXT_HEADER)
    return IPv6ExtHdrSegmentRouting(addresses=addresses[::-1], **fields)


def sids(header: IPv6ExtHdrSegmentRouting) -> Iterator[Packet]:
    """Those after SM.Start, in the order of their use. A block's addresses are Raw."""
    rest = [IPv6Address(address).packed for address in header.addresses[:-1]]
    if len(rest) > 1 and rest[-1][0] & 0x80:
        yield BrBitString(rest.pop())
    if len(rest) > 1:
        yield MsHeader(rest.pop())
    if rest:
        yield SmIdentifier(rest.pop())
    if rest and rest[-1][0] & 0x80:
        yield BrBitString(rest.pop())
    if rest:
        yield AlHeader(rest.pop())
    while rest:
        yield (block := AlHeaderAb(rest.pop()))
        yield Raw(b"".join(rest.pop() for _ in range(min(block.body_sids(), len(rest)))))
