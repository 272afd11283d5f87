"""Describes a source-multicast packet, for `fancast decode`."""

from collections.abc import Iterator
from ipaddress import IPv6Address
from typing import Any

from fancast.wire import ip, ipv6
from fancast.wire import source_multicast as wire
from fancast.wire.address_list import AddressList, Refusal
from fancast.wire.ipv6 import MalformedError
from fancast.wire.source_multicast import Message, Operation, Status


def explain(packet: bytes, start: IPv6Address) -> dict[str, Any] | None:
    """For an IP packet, which a short snapshot may have cut. None if it is not ours."""
    try:
        outer, size = ip.unpack_header(packet)
    except MalformedError:
        return None
    data = packet[size:]
    if outer.next_header != ipv6.ROUTING or not wire.matches(data, start):
        return None
    report: dict[str, Any] = {
        "protocol": "source-multicast",
        "source": str(outer.source),
        "destination": str(outer.destination),
    }
    try:
        message = Message.unpack(data, start)
    except MalformedError as error:
        return report | {"malformed": str(error)}
    udp = data[wire.header_len(data) :]
    if message.next_header == ipv6.UDP and len(udp) >= 6:
        length = int.from_bytes(udp[4:6]) - ipv6.UDP_HEADER_LEN
        report |= {"tag": message.tag, "payload_bytes": length}
    return report | _explain_message(message)


def _explain_message(message: Message) -> dict[str, Any]:
    """The mark is left out, so that a report is safe to pass on."""
    report: dict[str, Any] = {"kind": "content", "identifier": str(message.identifier)}
    if message.route is not None:
        report["bfr_ids"] = wire.bfr_ids(message.route)
    if message.operation is None:
        return report
    report |= {"kind": message.operation.name.lower(), "serial": message.serial}
    if message.operation is Operation.ACKNOWLEDGEMENT:
        report["status"] = _name(Status, message.status)
    addresses = message.addresses or AddressList()
    entries = [{"address": str(m.address), "port": m.port} for m in addresses.members()]
    for entry, result in zip(entries, addresses.results, strict=False):
        entry["acr"] = _name(Refusal, result)
    return report | {"entries": entries}


def _name(names: type[Status] | type[Refusal], value: int) -> str | int:
    return names(value).name.lower() if value in tuple(names) else value


def lines(report: dict[str, Any]) -> Iterator[str]:
    """The summary, and then the entries."""
    details = [f"source-multicast {report['kind']} of {report['identifier']}"]
    details += [f"{name} {report[name]}" for name in ("serial", "status", "tag") if name in report]
    details += [f"BFR-ids {' '.join(map(str, report['bfr_ids']))}"] if "bfr_ids" in report else []
    details += [f"{report['payload_bytes']} bytes"] if "payload_bytes" in report else []
    details += ["in a tunnel from {} to {}".format(*report["tunnel"])] if "tunnel" in report else []
    yield ", ".join(details)
    for entry in report.get("entries", ()):
        acr = f", ACR {entry['acr']}" if "acr" in entry else ""
        yield f"     {entry['address']}, port {entry['port']}{acr}"
