"""scapy layers for fancast's headers. Importing this module teaches scapy to dissect them."""

from scapy.fields import (
    ByteEnumField,
    ByteField,
    FieldLenField,
    FieldListField,
    IP6Field,
    ShortField,
    XLongField,
)
from scapy.layers import inet6
from scapy.packet import Packet, bind_top_down

from fancast.wire import ipv6, meadcast, ports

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


def accept_routing_type(routing_type: int) -> None:
    """Also dissects this routing type as MEADcast."""
    _routing_types.add(routing_type)


def _dispatch(cls: type[Packet], /, data: bytes = b"", *_: object, **__: object) -> type[Packet]:
    is_ours = any(meadcast.matches(data, routing_type) for routing_type in _routing_types)
    return Meadcast if is_ours else cls


inet6.IPv6ExtHdrRouting.dispatch_hook = classmethod(_dispatch)  # type: ignore[attr-defined]
inet6._hbhoptcls[ports.OPTION_TYPE] = Ports
bind_top_down(inet6.IPv6, Meadcast, nh=ipv6.ROUTING)
bind_top_down(inet6.IPv6ExtHdrHopByHop, Meadcast, nh=ipv6.ROUTING)
