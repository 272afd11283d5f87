"""Describes the packets in which routers carry native multicast, for `fancast decode`."""

from collections.abc import Iterator
from typing import Any

from fancast.wire import carried, ccsm, ip, ipv6, oasis
from fancast.wire.ipv6 import MalformedError


def explain(packet: bytes, routing_type: int) -> dict[str, Any] | None:
    """For an IP packet, which a short snapshot may have cut. None if it is not one of these."""
    try:
        outer, size = ip.unpack_header(packet)
    except MalformedError:
        return None
    data = packet[size:]
    form = carried.format_of(data, routing_type) if outer.next_header == ipv6.ROUTING else None
    if form is None:
        return None
    ends = {"source": str(outer.source), "destination": str(outer.destination)}
    report: dict[str, Any] = {"protocol": form.name.lower(), **ends}
    try:
        header = carried.Header.unpack(data)
        payload = data[carried.FIXED_LEN + len(header.body) :]
        return report | _FORMATS[form](data) | _explain_payload(header.next_header, payload)
    except MalformedError as error:
        return report | {"malformed": str(error)}


def _explain_payload(next_header: int, payload: bytes) -> dict[str, Any]:
    if next_header == ipv6.NO_NEXT_HEADER and len(payload) >= 16:
        return {"kind": "coded datagram", "group": str(carried.group_of(payload[:16]))}
    inner, _ = ip.unpack_header(payload)
    return {"kind": "data", "group": str(inner.destination), "sender": str(inner.source)}


def _oasis(data: bytes) -> dict[str, Any]:
    header = oasis.Header.unpack(data)
    report: dict[str, Any] = {"prefixes": list(map(str, header.prefixes)), "direct": header.direct}
    report |= {"trail": [f"{tag:04x}" for tag in header.trail]} if header.trail else {}
    return report | (header.coding._asdict() if header.coding else {})


def _ccsm(data: bytes) -> dict[str, Any]:
    header = ccsm.Header.unpack(data)
    return {"mgi": f"{header.mgi:016x}", "up": header.up}


_FORMATS = {carried.Format.OASIS: _oasis, carried.Format.CCSM: _ccsm}


def lines(report: dict[str, Any]) -> Iterator[str]:
    """The summary, and then any prefixes."""
    details = [f"{report['protocol'].upper()} {report['kind']} for {report['group']}"]
    details += [f"from {report['sender']}"] if "sender" in report else []
    if "mgi" in report:
        details.append(f"{'up' if report['up'] else 'down'} the tree {report['mgi']}")
    details += ["to a relay"] if report.get("direct") else []
    details += [f"block {report['block']}, mask {report['mask']:b}"] if "block" in report else []
    details += [f"on a detour by {' '.join(report['trail'])}"] if "trail" in report else []
    yield ", ".join(details)
    yield from (f"     {prefix}" for prefix in report.get("prefixes", ()))
