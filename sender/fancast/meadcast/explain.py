"""Explains a MEADcast packet that is inside UDP, or in the LMU dialect."""

import contextlib
import struct
from collections.abc import Sequence
from typing import Any

from fancast.wire import ip, ipv6, meadcast, meadcast_udp
from fancast.wire.ipv6 import MalformedError
from fancast.wire.meadcast import Kind

_LMU = struct.Struct("<BBxxBB2xII")
_LMU_KINDS = (Kind.DATA, Kind.REQUEST, Kind.RESPONSE, Kind.RESPONSE)


def explain(packet: bytes, udp_port: int, routing_type: int) -> dict[str, Any] | None:
    with contextlib.suppress(MalformedError):
        outer, size = ip.unpack_header(packet)
        rest, version = packet[size:], outer.source.version
        in_udp = outer.next_header == ipv6.UDP and rest[8:10] == meadcast_udp.MAGIC
        if in_udp and udp_port.to_bytes(2) in (rest[:2], rest[2:4]):
            name = "udp"
        elif outer.next_header == ipv6.ROUTING and rest[2:4] == bytes([routing_type, 0]):
            name = "lmu"
        else:
            return None
        report = {"protocol": "meadcast", "format": name}
        report |= {"source": str(outer.source), "destination": str(outer.destination)}
        try:
            return report | (_in_udp(rest, version) if name == "udp" else _lmu(rest))
        except MalformedError as error:
            return report | {"malformed": str(error)}
    return None


def describe(header: meadcast.Header | meadcast_udp.Header, slots: Sequence[int]) -> dict[str, Any]:
    """`slots` may be empty, where the packet was cut short."""
    report: dict[str, Any] = {"kind": header.kind.name.lower(), "hop_count": header.hop_count}
    if header.kind in (Kind.REQUEST, Kind.RESPONSE):
        return report | {"target": str(header.addresses[0]), "nonce": f"{header.delivery:016x}"}
    routers, marked = meadcast.marked(header.router_tags), meadcast.marked(header.delivery)
    entries: list[dict[str, Any]] = [
        {"address": str(address), "router": index in routers, "marked": index in marked}
        for index, address in enumerate(header.addresses)
    ]
    for entry, slot in zip(entries, slots, strict=False):
        entry["depth" if entry["router"] else "port"] = slot
    return report | {"entries": entries}


def _in_udp(udp: bytes, version: int) -> dict[str, Any]:
    header = meadcast_udp.Header.unpack(udp[ipv6.UDP_HEADER_LEN :], version)
    size = int.from_bytes(udp[4:6]) - ipv6.UDP_HEADER_LEN - header.size
    more = {"source_port": header.source_port, "payload_bytes": size}
    return describe(header, header.slots) | (more if header.source_port else {})


def _lmu(data: bytes) -> dict[str, Any]:
    if len(data) < _LMU.size or data[1] != 1 + 2 * data[4] or not data[4]:
        raise MalformedError("bad_length", "the length does not agree with the entries")
    _, _, count, flags, delivery, tags = _LMU.unpack_from(data)
    addresses: Any = ip.unpack_addresses(data[_LMU.size :], 6, count)
    header = meadcast.Header(
        _LMU_KINDS[flags & 3], addresses, delivery << 32, tags << 32, flags >> 2
    )
    udp, routers = data[_LMU.size + 16 * count :], meadcast.marked(header.router_tags)
    if len(udp) < ipv6.UDP_HEADER_LEN:
        return describe(header, ())
    source_port, port, length = struct.unpack_from("!3H", udp)
    more = {"source_port": source_port, "payload_bytes": length - ipv6.UDP_HEADER_LEN}
    return describe(header, [0 if index in routers else port for index in range(count)]) | more
