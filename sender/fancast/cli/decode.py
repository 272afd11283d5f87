"""`fancast decode`: the fancast packets in a capture file."""

import argparse
from collections.abc import Iterator
from typing import Any

from fancast import carried
from fancast.cli.options import number
from fancast.command import Command, print_json
from fancast.errors import check_range
from fancast.source_multicast import explain as source_multicast_explain
from fancast.source_multicast.options import Options
from fancast.wire import meadcast_udp, xcast
from fancast.wire.carried import ROUTING_TYPE as CARRIED_TYPE
from fancast.wire.meadcast import LOWEST_ROUTING_TYPE, ROUTING_TYPE
from fancast.xcast import explain as xcast_explain

_TITLES = {"meadcast": "MEADcast", "xcast": "Xcast", "oasis": "OASIS", "ccsm": "CCSM"}
_LINES = {
    "xcast": xcast_explain.lines,
    "source-multicast": source_multicast_explain.lines,
    "oasis": carried.lines,
    "ccsm": carried.lines,
}
_CODE_POINTS = {
    "--routing-type": (ROUTING_TYPE, LOWEST_ROUTING_TYPE, "MEADcast's"),
    "--xcast-routing-type": (xcast.ROUTING_TYPE, LOWEST_ROUTING_TYPE, "Xcast's in IPv6"),
    "--ip-protocol": (xcast.IP_PROTOCOL, xcast.LOWEST_IP_PROTOCOL, "Xcast's in IPv4"),
    "--domain-routing-type": (CARRIED_TYPE, LOWEST_ROUTING_TYPE, "OASIS's and CCSM's"),
}


def register(command: Command) -> None:
    parser = command.add("decode", run, "Explain the fancast packets in a capture.", reports=True)
    parser.add_argument("file", metavar="FILE.pcap", help="a pcap or pcapng file")
    for flag, (default, _, what) in _CODE_POINTS.items():
        text = f"{what} (default: {default})"
        parser.add_argument(flag, type=number, default=default, metavar="N", help=text)
    text = "source-multicast's SM.Start (default: %(default)s)"
    parser.add_argument("--start-sid", default=Options.start_sid, metavar="ADDR", help=text)
    text = "MEADcast's inside UDP (default: %(default)s)"
    parser.add_argument("--udp-port", type=int, default=meadcast_udp.PORT, metavar="N", help=text)


def run(args: argparse.Namespace) -> None:
    for flag, (_, lowest, _) in _CODE_POINTS.items():
        check_range(flag, getattr(args, flag[2:].replace("-", "_")), lowest, 255)
    check_range("--udp-port", args.udp_port, 1, 65535)
    from fancast import capture

    points = capture.CodePoints(
        xcast.CodePoints(args.ip_protocol, args.xcast_routing_type),
        Options(start_sid=args.start_sid).start(),
        args.domain_routing_type,
        args.udp_port,
    )
    found, total = [], 0
    reports = capture.explain(args.file, args.routing_type, points)
    for total, report in enumerate(reports, start=1):
        if report:
            found.append({"number": total, **report})
            if not args.json:
                print(*_lines(found[-1]), sep="\n")
    if args.json:
        print_json({"total": total, "packets": found})
    else:
        print(f"{len(found)} of {total} packets are fancast's")


def _lines(report: dict[str, Any]) -> Iterator[str]:
    line = f"{report['number']}  {report['source']} > {report['destination']}  "
    if "icmpv6" in report:
        line += f"ICMPv6 {report['icmpv6']}, about "
    if "malformed" in report:
        title = _TITLES.get(report["protocol"], report["protocol"])
        yield f"{line}{title}, malformed: {report['malformed']}"
    elif report["protocol"] == "channel":
        yield f"{line}agents' {report['kind']}"
    elif report["protocol"] in _LINES:
        summary, *entries = _LINES[report["protocol"]](report)
        yield from (line + summary, *entries)
    elif "target" in report:
        yield (
            f"{line}MEADcast {report['kind']} for {report['target']}, "
            f"hop count {report['hop_count']}, nonce {report['nonce']}"
        )
    else:
        size = f", {report['payload_bytes']} bytes" if "payload_bytes" in report else ""
        yield f"{line}MEADcast {report['kind']}{size}"
        yield from _entry_lines(report["entries"])


def _entry_lines(entries: list[dict[str, Any]]) -> Iterator[str]:
    indent = ""
    for entry in entries:
        mark = "*" if entry["marked"] else " "
        if entry["router"]:
            indent = "  " * min(entry.get("depth", 0), len(entries))
            yield f"   {mark} {indent}router {entry['address']}"
        else:
            yield f"   {mark} {indent}  [{entry['address']}]:{entry.get('port', '?')}"
