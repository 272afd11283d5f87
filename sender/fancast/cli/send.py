"""`fancast send`: from standard input or a UDP port to every receiver."""

import argparse
import contextlib
import dataclasses
import logging
import socket
import sys
from typing import Any

from fancast import sockets
from fancast.batch import Statistics
from fancast.cli.inputs import StandardInput, UdpInput
from fancast.cli.listing import Listing
from fancast.cli.options import add_sender_flags, open_sender, source_of
from fancast.cli.relay import Relay
from fancast.command import Command, print_json
from fancast.endpoint import Address, Endpoint, parse_endpoint, parse_prefix, receiver
from fancast.errors import FancastError, InputError, check_range
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD

log = logging.getLogger("fancast")

TS_DATAGRAM = 7 * 188  # seven MPEG transport stream packets


def register(command: Command) -> None:
    parser = command.add("send", run, "Send a stream to every receiver.", reports=True)
    add = parser.add_argument
    add(
        "--to",
        nargs="+",
        action="extend",
        default=[],
        metavar="[ADDR]:PORT",
        help="a receiver, or a prefix of receivers. Repeat it for more",
    )
    add(
        "--receivers",
        action="append",
        default=[],
        metavar="FILE",
        help="a list or a CSV file of receivers. SIGHUP reads it again",
    )
    add(
        "--from",
        dest="input",
        default="-",
        metavar="udp://[ADDR]:PORT",
        help="or a group; else stdin",
    )
    add("--from-interface", metavar="NAME", help="join the group there (default: as routed)")
    add("--from-source", action="append", default=[], metavar="ADDR", help="join for this source")
    add("--size", type=int, default=TS_DATAGRAM, help="most bytes of stdin in a datagram (1316)")
    add("--rate", type=float, metavar="N", help="most datagrams a second (default: no limit)")
    add("--count", type=int, metavar="N", help="stop after this many datagrams")
    add("--wait", type=float, default=0.0, metavar="SECONDS", help="first wait for discovery")
    add("--accept", action="append", default=[], metavar="PREFIX", help="who may `fancast join`")
    add("--liveness", type=float, metavar="SECONDS", help="ask this often, and drop silent members")
    add("--metrics", metavar="[ADDR]:PORT", help="serve Prometheus metrics there")
    add("--dry-run", action="store_true", help="list the receivers, and send nothing")
    add_sender_flags(parser)


def run(args: argparse.Namespace) -> None:
    check_range("--size", args.size, 1, MAX_UDP_PAYLOAD)
    check_range("--wait", args.wait, 0.0, 3600)
    if args.rate is not None:
        check_range("--rate", args.rate, 0.001, 1e9)
    if args.count is not None:
        check_range("--count", args.count, 0, sys.maxsize)
    listen, source = _listening_endpoint(args.input), source_of(args)
    listing = Listing(args, listen, source.address if source else None)
    rules, sources = _rules(args, listing), _group_sources(args, listen)
    exported = parse_endpoint(args.metrics) if args.metrics else None
    if args.dry_run:
        if args.json:
            print_json({"receivers": [str(member) for member in listing.members]})
        else:
            print("\n".join(map(str, listing.members)))
        return

    with contextlib.ExitStack() as stack:
        sender = stack.enter_context(open_sender(args, **rules))
        stack.enter_context(listing.following(sender))
        udp = None
        if listen:
            udp = UdpInput(stack.enter_context(_open(listen, args, sources)), sender.port)
        if exported:
            from fancast import metrics

            drops = {"send": lambda: udp.dropped if udp else 0}
            stack.enter_context(metrics.serving({"send": sender}, exported, drops))
        if listen:
            log.info("listening on %s", listen)
        relay = Relay(sender, udp or StandardInput(args.size), args.rate, args.count)
        with contextlib.suppress(KeyboardInterrupt):  # the way to end a live stream
            relay.run(args.wait)
        dropped = relay.unsent + (udp.dropped if udp else 0)
    _report(args, len(listing.members), sender.statistics, dropped)


def _report(args: argparse.Namespace, receivers: int, sent: Statistics, dropped: int) -> None:
    if args.json:
        print_json({"receivers": receivers, **dataclasses.asdict(sent), "input_dropped": dropped})
    losses = [f"{dropped:,} datagrams were dropped at the input"] if dropped else []
    losses += [f"{sent.errors:,} packets could not be sent"] if sent.errors else []
    if losses:
        raise FancastError(f"{' and '.join(losses)}; all the others were sent")


def _open(listen: Endpoint, args: argparse.Namespace, sources: list[Address]) -> socket.socket:
    if listen.address.is_multicast:
        return sockets.group_udp(listen, args.from_interface, sources)
    return sockets.bound_udp(listen)


def _rules(args: argparse.Namespace, listing: Listing) -> dict[str, Any]:
    accepted = [parse_prefix(text) for text in args.accept]
    if accepted and not args.source:
        raise InputError("--accept needs --source, so that receivers know the port to ask at")

    def approve(member: Endpoint) -> bool:
        return any(member.address in prefix for prefix in accepted) and not listing.loops(member)

    return {"on_join": approve if accepted else None, "liveness_interval": args.liveness}


def _listening_endpoint(url: str) -> Endpoint | None:
    if url == "-":
        return None
    if not url.startswith("udp://"):
        raise InputError(f"--from takes udp://[ADDR]:PORT or -, not {url!r}")
    return parse_endpoint(url.removeprefix("udp://"))


def _group_sources(args: argparse.Namespace, listen: Endpoint | None) -> list[Address]:
    if not (listen and listen.address.is_multicast):
        if args.from_source or args.from_interface:
            raise InputError("--from-source and --from-interface need a group in --from")
        return []
    sources = [receiver(text, listen.port).address for text in args.from_source]
    if other := next((s for s in sources if s.version != listen.address.version), None):
        raise InputError(f"--from-source {other} is not of the group's IP version")
    return sources
