"""scapy layers for fancast's headers. Importing this module teaches scapy to dissect them."""

from typing import Any

from scapy.config import conf
from scapy.fields import (
    BitField,
    ByteEnumField,
    ByteField,
    ConditionalField,
    FieldLenField,
    FieldListField,
    IP6Field,
    IPField,
    LongField,
    PadField,
    ShortField,
    StrFixedLenField,
    XByteField,
    XIntField,
    XLongField,
    XShortField,
    XStrFixedLenField,
    XStrLenField,
)
from scapy.layers import inet, inet6
from scapy.packet import Packet, Raw, bind_bottom_up, bind_layers, bind_top_down

from fancast.wire import carried, channel, ipv4, ipv6, meadcast, meadcast_udp, ports, xcast
from fancast.wire.carried_layers import LAYERS
from fancast.wire.carried_layers import Ccsm as Ccsm
from fancast.wire.carried_layers import Oasis as Oasis
from fancast.wire.carried_layers import OasisPrefix as OasisPrefix

_routing_types = {meadcast.ROUTING_TYPE}


class Meadcast(inet6._IPv6ExtHdr):
    name = "MEADcast"
    fields_desc = [
        ByteEnumField("nh", ipv6.NO_NEXT_HEADER, inet6.ipv6nh),
        FieldLenField("len", None, count_of="addresses", fmt="B", adjust=lambda _, n: 2 + 2 * n),
        ByteField("type", meadcast.ROUTING_TYPE),
        ByteField("segleft", 1),
        FieldLenField("entries", None, count_of="addresses", fmt="B"),
        ByteEnumField("kind", 0, {kind.value: kind.name.lower() for kind in meadcast.Kind}),
        ByteField("hop_count", 0),
        ByteField("zero", 0),
        XLongField("delivery", 0),
        XLongField("router_tags", 0),
        FieldListField("addresses", [], IP6Field("", "::"), count_from=lambda p: p.entries),
    ]


def _inside_udp(address: Any) -> list[Any]:
    return [
        StrFixedLenField("magic", meadcast_udp.MAGIC, 2),
        ShortField("source_port", 0),
        FieldLenField("entries", None, count_of="addresses", fmt="B"),
        ByteEnumField("kind", 0, {kind.value: kind.name.lower() for kind in meadcast.Kind}),
        ByteField("hop_count", 0),
        ByteField("zero", 0),
        XLongField("delivery", 0),
        XLongField("router_tags", 0),
        FieldListField("addresses", [], address, count_from=lambda p: p.entries),
        FieldListField("ports", [], ShortField("", 0), count_from=lambda p: p.entries),
    ]


class MeadcastUdp6(Packet):
    name = "MEADcast inside UDP"
    fields_desc = _inside_udp(IP6Field("", "::"))

    @classmethod
    def dispatch_hook(cls, data: bytes | None = None, *_: Any, **keywords: Any) -> type[Packet]:
        if data is None or not (udp := keywords.get("_underlayer")):
            return cls
        if not data.startswith(meadcast_udp.MAGIC):
            return Raw
        return MeadcastUdp4 if isinstance(udp.underlayer, inet.IP) else cls


class MeadcastUdp4(Packet):
    name = "MEADcast inside UDP"
    fields_desc = _inside_udp(IPField("", "0.0.0.0"))


for _port in ({"sport": meadcast_udp.PORT}, {"dport": meadcast_udp.PORT}):
    bind_bottom_up(inet.UDP, MeadcastUdp6, **_port)
bind_top_down(inet.UDP, MeadcastUdp4, dport=meadcast_udp.PORT)
bind_top_down(inet.UDP, MeadcastUdp6, dport=meadcast_udp.PORT)


class Ports(Packet):
    """The destination option that holds a port for each listed address."""

    name = "List of ports"
    fields_desc = [
        ByteField("otype", ports.OPTION_TYPE),
        FieldLenField("optlen", None, length_of="ports", fmt="B"),
        FieldListField("ports", [], ShortField("", 0), length_from=lambda p: p.optlen),
    ]

    def alignment_delta(self, position: int) -> int:
        return position % 2

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


def _xcast_core(last_flag: str) -> list[Any]:
    """`count`, `chksum`, the length and the bitmap are worked out if they are left unset."""
    flags = [BitField(name, 0, 1) for name in ("anonymous", "end_to_end", "has_dscps", last_flag)]
    count = [BitField("r", 0, 1), BitField("count", None, 7)]
    return [BitField("version", 1, 4), *flags, *count, XShortField("chksum", None)]


# From 2.6 on, scapy refuses a list of over 100 items unless it is told a limit. Debian 12 has 2.5.
_LONG_LIST: dict[str, Any] = {"max_count": 128} if hasattr(conf, "max_list_count") else {}


def _xcast_lists(address: Any, alignment: int) -> list[Any]:
    def bitmap_len(packet: Packet) -> int:
        return int(-(-packet.count // (8 * alignment)) * alignment)

    return [
        XStrLenField("bitmap", b"", length_from=bitmap_len),
        FieldListField("addresses", [], address, count_from=lambda p: p.count, **_LONG_LIST),
        _optional_list("dscps", XByteField("", 0), alignment),
    ]


def _optional_list(name: str, item: Any, alignment: int) -> Any:
    items = FieldListField(name, [], item, count_from=lambda p: p.count, **_LONG_LIST)
    return ConditionalField(PadField(items, alignment), lambda p: p.getfieldval(f"has_{name}"))


def _finish_xcast(layer: Packet, header: bytes, version: int) -> bytes:
    count, fixed, core = len(layer.addresses), xcast.FIXED_LEN[version], 0 if version == 4 else 4
    built = bytearray(header)
    if not layer.bitmap:
        built[fixed:fixed] = xcast.pack_bitmap(version, count, range(count))
    if layer.count is None:
        built[core + 1] |= count
    if layer.len is None and version == 4:
        built[9] = len(built) // 4
    elif layer.len is None:
        built[1] = len(built) // 8 - 1
    if layer.chksum is None:
        built[core + 2 : core + 4] = ipv6.checksum(bytes(built)).to_bytes(2)
    return bytes(built)


class Xcast4(Packet):
    name = "Xcast4"
    fields_desc = [
        *_xcast_core("has_ports"),
        XIntField("channel", 0),
        ByteEnumField("proto", ipv6.UDP, {ipv4.IP_IN_IP: "ip", ipv6.UDP: "udp"}),
        ByteField("len", None),
        ShortField("reserved", 0),
        *_xcast_lists(IPField("", "0.0.0.0"), 4),
        _optional_list("ports", ShortField("", 0), 4),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        # scapy sums UDP only right under IP, so here it would leave the field zero.
        udp, outer = self.payload, self.underlayer
        if isinstance(udp, inet.UDP) and udp.chksum is None and isinstance(outer, inet.IP):
            pay = (
                pay[:6]
                + (inet.in4_chksum(ipv6.UDP, _bare(outer), pay) or 0xFFFF).to_bytes(2)
                + pay[8:]
            )
        return _finish_xcast(self, pkt, 4) + pay


def _bare(header: inet.IP) -> inet.IP:
    return inet.IP(src=header.src, dst=header.dst)


class Xcast6(inet6._IPv6ExtHdr):
    name = "Xcast6"
    fields_desc = [
        ByteEnumField("nh", ipv6.NO_NEXT_HEADER, inet6.ipv6nh),
        ByteField("len", None),
        ByteField("type", xcast.ROUTING_TYPE),
        ByteField("segleft", 0),
        *_xcast_core("reserved"),
        IP6Field("channel", "::"),
        *_xcast_lists(IP6Field("", "::"), 8),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return _finish_xcast(self, pkt, 6) + pay


class AgentMessage(Packet):
    """A message between agents. What follows is its body, and then its tag."""

    name = "fancast agent message"
    fields_desc = [
        StrFixedLenField("magic", channel.MAGIC, 4),
        ByteField("version", channel.VERSION),
        ByteEnumField("kind", 1, {kind.value: kind.name.lower() for kind in channel.Kind}),
        XStrFixedLenField("zero", bytes(2), 2),
        XLongField("sender", 0),
        LongField("stamp", 0),
    ]

    @classmethod
    def dispatch_hook(cls, data: bytes = channel.MAGIC, *_: object, **__: object) -> type[Packet]:
        return cls if data.startswith(channel.MAGIC) else Raw


def accept_routing_type(routing_type: int) -> None:
    """Also dissects this routing type as MEADcast."""
    _routing_types.add(routing_type)


def _dispatch(cls: type[Packet], /, data: bytes = b"", *_: object, **__: object) -> type[Packet]:
    if any(meadcast.matches(data, routing_type) for routing_type in _routing_types):
        return Meadcast
    if form := carried.format_of(data):
        return LAYERS[form]
    return Xcast6 if data[2:4] == bytes([xcast.ROUTING_TYPE, 0]) else cls


inet6.IPv6ExtHdrRouting.dispatch_hook = classmethod(_dispatch)  # type: ignore[attr-defined]
inet6._hbhoptcls[ports.OPTION_TYPE] = Ports
_HEADERS: list[type[Packet]] = [Meadcast, Xcast6, *LAYERS.values()]
for _layer in _HEADERS:
    bind_top_down(inet6.IPv6, _layer, nh=ipv6.ROUTING)
    bind_top_down(inet6.IPv6ExtHdrHopByHop, _layer, nh=ipv6.ROUTING)
bind_layers(inet.IP, Xcast4, proto=xcast.IP_PROTOCOL)
bind_layers(Xcast4, inet.UDP, proto=ipv6.UDP)
bind_layers(Xcast4, inet.IP, proto=ipv4.IP_IN_IP)
bind_layers(inet.UDP, AgentMessage, dport=channel.PORT)
