"""scapy layers for the routing headers that carry native multicast. `layers` registers them."""

from typing import Any

from scapy.fields import (
    ByteEnumField,
    ByteField,
    ConditionalField,
    FieldLenField,
    FieldListField,
    FlagsField,
    IntField,
    PacketListField,
    PadField,
    ShortField,
    XByteField,
    XLongField,
    XShortField,
)
from scapy.layers import inet, inet6
from scapy.packet import Packet, bind_layers

from fancast.wire import carried, ipv4, ipv6, oasis


def _fixed(form: carried.Format, flags: list[str]) -> list[Any]:
    return [
        ByteEnumField("nh", ipv6.NO_NEXT_HEADER, inet6.ipv6nh),
        ByteField("len", None),
        ByteField("type", carried.ROUTING_TYPE),
        ByteField("segleft", 1),
        XByteField("format", form),
        FlagsField("flags", 0, 8, flags),
    ]


class _Carried(inet6._IPv6ExtHdr):
    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        length = len(pkt) // 8 - 1 if self.len is None else self.len
        return pkt[:1] + bytes([length]) + pkt[2:] + pay


class OasisPrefix(Packet):
    name = "OASIS prefix"
    fields_desc = [
        XLongField("locator", 0),
        XShortField("tag", 0),
        ByteField("length", 0),
        ByteField("zero", 0),
    ]

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


def _if_coded(field: Any) -> Any:
    return ConditionalField(field, lambda p: p.flags & oasis.Flag.CODED)


class Oasis(_Carried):
    name = "OASIS"
    fields_desc = [
        *_fixed(carried.Format.OASIS, ["direct", "coded"]),
        FieldLenField("count", None, count_of="prefixes", fmt="B"),
        FieldLenField("passed", None, count_of="trail", fmt="B"),
        PadField(PacketListField("prefixes", [], OasisPrefix, count_from=lambda p: p.count), 8),
        _if_coded(IntField("block", 0)),
        _if_coded(XShortField("mask", 0)),
        _if_coded(ShortField("zero", 0)),
        PadField(
            FieldListField("trail", [], XShortField("", 0), count_from=lambda p: p.passed),
            2 * oasis.MAX_TRAIL,
        ),
    ]


class Ccsm(_Carried):
    name = "CCSM"
    fields_desc = [
        *_fixed(carried.Format.CCSM, ["up"]),
        ShortField("zero", 0),
        XLongField("mgi", 0),
    ]


LAYERS: dict[carried.Format, type[Packet]] = {
    carried.Format.OASIS: Oasis,
    carried.Format.CCSM: Ccsm,
}
for _layer in LAYERS.values():
    bind_layers(_layer, inet.IP, nh=ipv4.IP_IN_IP)
    bind_layers(_layer, inet6.IPv6, nh=ipv6.IP_IN_IP)
