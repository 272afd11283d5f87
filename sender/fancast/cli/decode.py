"""`fancast decode`: the fancast packets in a capture file."""

import argparse
from collections.abc import Iterator
from typing import Any

from fancast.cli.options import number
from fancast.command import Command, print_json
from fancast.errors import check_range
from fancast.wire.meadcast import LOWEST_ROUTING_TYPE, ROUTING_TYPE


def register(command: Command) -> None:
    parser = command.add("decode", run, "Explain the fancast packets in a capture.", reports=True)
    parser.add_argument("file", metavar="FILE.pcap", help="a pcap or pcapng file")
    parser.add_argument(
        "--routing-type", type=number, default=ROUTING_TYPE, metavar="N", help="default: 253"
    )


def run(args: argparse.Namespace) -> None:
    check_range("--routing-type", args.routing_type, LOWEST_ROUTING_TYPE, 255)
    from fancast import capture

    found, total = [], 0
    for total, report in enumerate(capture.explain(args.file, args.routing_type), start=1):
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
        yield f"{line}MEADcast, malformed: {report['malformed']}"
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
