"""Finds and explains fancast's packets in a capture file. Needs scapy."""

import contextlib
from collections.abc import Iterator
from ipaddress import IPv6Address
from typing import Any, NamedTuple

from scapy.error import Scapy_Exception
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPerror6, IPv6
from scapy.packet import Packet
from scapy.utils import PcapReader

from fancast.carried import explain as explain_carried
from fancast.errors import InputError
from fancast.meadcast import explain as meadcast_explain
from fancast.source_multicast.explain import explain as explain_source_multicast
from fancast.wire import carried, ip, ipv6, layers, meadcast, meadcast_udp, ports, xcast
from fancast.wire.ipv6 import IcmpType, MalformedError
from fancast.wire.source_multicast import START
from fancast.xcast.explain import explain as explain_xcast


class CodePoints(NamedTuple):
    """Beside MEADcast's routing type."""

    of_xcast: xcast.CodePoints = xcast.DEFAULTS
    start: IPv6Address = START
    carried_type: int = carried.ROUTING_TYPE
    udp_port: int = meadcast_udp.PORT


def explain(
    path: str, routing_type: int, points: CodePoints | None = None
) -> Iterator[dict[str, Any] | None]:
    """A report for each packet in the file, or None where it is not ours."""
    layers.accept_routing_type(routing_type)
    try:
        reader = PcapReader(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (Scapy_Exception, EOFError):
        raise InputError(f"{path} is not a pcap or pcapng file") from None
    with reader:
        for frame in reader:
            found = _explain_frame(frame, routing_type) if IPv6 in frame else None
            yield found or _explain_others(frame, routing_type, points or CodePoints())


def _explain_others(frame: Packet, routing_type: int, points: CodePoints) -> dict[str, Any] | None:
    packet = next((layer for layer in frame.iterpayloads() if type(layer) in (IP, IPv6)), None)
    if packet is None:
        return None
    if message := packet.getlayer(layers.AgentMessage):
        kind = message.sprintf("%kind%")
        return {
            "protocol": "channel",
            "source": packet.src,
            "destination": packet.dst,
            "kind": kind,
        }
    inside, tunnel = _leave_tunnel(packet.original)
    found = (
        explain_carried(inside, points.carried_type)
        or meadcast_explain.explain(inside, points.udp_port, routing_type)
        or explain_xcast(inside, points.of_xcast)
        or explain_source_multicast(inside, points.start)
    )
    return found and found | tunnel


def _leave_tunnel(packet: bytes) -> tuple[bytes, dict[str, list[str]]]:
    """One level only, as in a router."""
    with contextlib.suppress(MalformedError):
        outer, size = ip.unpack_header(packet)
        if outer.next_header == ip.IP_IN_IP[outer.source.version]:
            return packet[size:], {"tunnel": [str(outer.source), str(outer.destination)]}
    return packet, {}


def _explain_frame(frame: Packet, routing_type: int) -> dict[str, Any] | None:
    outer = frame[IPv6]
    quoted = frame.getlayer(IPerror6)
    packet = quoted or outer
    # A header that is cut short makes no layer, so the bytes decide what is ours.
    offset = ipv6.find_routing_header(packet.original)
    if offset is None or not meadcast.matches(packet.original[offset:], routing_type):
        return None

    report: dict[str, Any] = {"protocol": "meadcast", "source": outer.src, "destination": outer.dst}
    if quoted and quoted.underlayer:
        report["icmpv6"] = IcmpType(quoted.underlayer.type).name.lower().replace("_", " ")
    try:
        header = meadcast.Header.unpack(packet.original[offset:], routing_type)
    except MalformedError as error:
        return report | {"malformed": str(error)}
    return report | _explain_header(header, packet[layers.Meadcast].payload)


def _explain_header(header: meadcast.Header, rest: Packet) -> dict[str, Any]:
    # A quote or a short snapshot may end before the ports. Any option type is taken for them.
    data, slots = bytes(rest), tuple[int, ...]()
    with contextlib.suppress(MalformedError):
        slots = ports.unpack(data, len(header.addresses), int.from_bytes(data[2:3]))
    report = meadcast_explain.describe(header, slots)
    if "entries" in report and (udp := rest.getlayer(UDP)):
        report |= {"source_port": udp.sport, "payload_bytes": udp.len - ipv6.UDP_HEADER_LEN}
    return report
