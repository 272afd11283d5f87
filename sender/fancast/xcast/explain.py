"""Describes an Xcast packet, for `fancast decode`."""

from collections.abc import Iterator
from typing import Any

from fancast.wire import ip, ipv6, xcast
from fancast.wire.ipv6 import MalformedError


def explain(packet: bytes, points: xcast.CodePoints) -> dict[str, Any] | None:
    """For an IP packet, which a short snapshot may have cut. None if it is not Xcast."""
    try:
        outer, _ = ip.unpack_header(packet)
    except MalformedError:
        return None
    version = outer.source.version
    offset = xcast.find_header(packet, points)
    if offset is None:
        return None

    report: dict[str, Any] = {
        "protocol": "xcast",
        "source": str(outer.source),
        "destination": str(outer.destination),
    }
    try:
        header = xcast.Header.unpack(packet[offset:], version, points)
        return report | _explain_header(outer, header, packet[offset + header.size :])
    except MalformedError as error:
        return report | {"malformed": str(error)}


def _explain_header(outer: ip.Header, header: xcast.Header, rest: bytes) -> dict[str, Any]:
    kind = "ping" if header.addresses == (outer.source,) else "data"
    report: dict[str, Any] = {
        "kind": kind if outer.destination.is_multicast else "notice",
        "channel": header.channel,
        "anonymous": header.anonymous,
        "end_to_end": header.end_to_end,
    }
    entries: list[dict[str, Any]] = [
        {"address": str(address), "marked": index in header.marked}
        for index, address in enumerate(header.addresses)
    ]
    ports = header.ports
    if header.payload_type == ip.IP_IN_IP[outer.source.version]:
        report["group"] = str(ip.unpack_header(rest)[0].destination)
    elif header.payload_type in (ipv6.UDP, ipv6.NO_NEXT_HEADER) and len(rest) >= 6:
        source_port, port, length = (int.from_bytes(rest[at : at + 2]) for at in (0, 2, 4))
        report |= {"source_port": source_port, "payload_bytes": length - ipv6.UDP_HEADER_LEN}
        if report["kind"] == "data" and not source_port:
            report["kind"] = "probe"
        elif report["kind"] == "notice":
            report["mtu"] = port
        else:
            ports = ports or (port,) * len(entries)
    for name, values in (("port", ports), ("dscp", [ds >> 2 for ds in header.dscps or ()])):
        for entry, value in zip(entries, values or (), strict=False):
            entry[name] = value
    return report | {"entries": entries}


def lines(report: dict[str, Any]) -> Iterator[str]:
    """The summary, and then the entries."""
    details = [f"Xcast {report['kind']}"]
    details += [f"to the group {report['group']}"] if "group" in report else []
    details += [f"MTU {report['mtu']}"] if report.get("mtu") else []
    details += [f"{report['payload_bytes']} bytes"] if "payload_bytes" in report else []
    details += [bit for bit in ("anonymous", "end_to_end") if report[bit]]
    details += ["in a tunnel from {} to {}".format(*report["tunnel"])] if "tunnel" in report else []
    yield ", ".join(details)
    for entry in report["entries"]:
        extras = "".join(f", {name} {entry[name]}" for name in ("port", "dscp") if name in entry)
        yield f"   {'*' if entry['marked'] else ' '} {entry['address']}{extras}"
