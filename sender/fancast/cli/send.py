"""`fancast send`: from standard input or a UDP port to every receiver."""

import argparse
import contextlib
import dataclasses
import itertools
import logging
import os
import socket
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

from fancast import sockets
from fancast.cli.options import add_sender_flags, open_sender
from fancast.command import Command, print_json
from fancast.endpoint import (
    Address,
    Endpoint,
    parse_endpoint,
    parse_prefix,
    prefix_members,
    receiver,
    split_host_port,
)
from fancast.errors import FancastError, InputError, check_range
from fancast.receivers import read_receivers
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD

log = logging.getLogger("fancast")

TS_DATAGRAM = 7 * 188  # seven MPEG transport stream packets


def register(command: Command) -> None:
    parser = command.add("send", run, "Send a stream to every receiver.", reports=True)
    add = parser.add_argument
    add("--to", nargs="+", action="extend", default=[], metavar="[ADDR]:PORT", help="or a prefix")
    add("--receivers", action="append", default=[], metavar="FILE", help="one receiver a line")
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
    members, rules = _members(args), _rules(args)
    listen = _listening_endpoint(args.input, members)
    sources = _group_sources(args, listen)
    exported = parse_endpoint(args.metrics) if args.metrics else None
    if args.dry_run:
        if args.json:
            print_json({"receivers": [str(member) for member in members]})
        else:
            print(*members, sep="\n")
        return

    with contextlib.ExitStack() as stack:
        sender = stack.enter_context(open_sender(args, **rules))
        for member in members:
            sender.add(*member)
        if exported:
            from fancast import metrics

            stack.enter_context(metrics.serving({"send": sender}, exported))
        if listen:
            if listen.address.is_multicast:
                sock = sockets.group_udp(listen, args.from_interface, sources)
            else:
                sock = sockets.bound_udp(listen)
            datagrams = _from_socket(stack.enter_context(sock))
            log.info("listening on %s", listen)
        else:
            datagrams = _from_stdin(args.size)
        with contextlib.suppress(KeyboardInterrupt):  # the way to end a live stream
            sender.wait_ready(args.wait)
            for datagram in _paced(itertools.islice(datagrams, args.count), args.rate):
                sender.send(datagram)
        sent = sender.statistics

    if args.json:
        print_json({"receivers": len(members), **dataclasses.asdict(sent)})
    if sent.errors:
        raise FancastError(f"{sent.errors:,} packets could not be sent; all the others were")


def _members(args: argparse.Namespace) -> list[Endpoint]:
    members = [member for text in args.to for member in _listed(*split_host_port(text))]
    for path in args.receivers:
        members += read_receivers(path)
    if not members and not args.accept:
        empty = f" in {', '.join(args.receivers)}" if args.receivers else ""
        raise InputError(f"no receivers{empty}: give --to '[ADDR]:PORT' or --receivers FILE")
    return list(dict.fromkeys(members))


def _listed(host: str, port: str) -> list[Endpoint]:
    return prefix_members(host, port) if "/" in host else [receiver(host, port)]


def _rules(args: argparse.Namespace) -> dict[str, Any]:
    accepted = [parse_prefix(text) for text in args.accept]
    if accepted and not args.source:
        raise InputError("--accept needs --source, so that receivers know the port to ask at")

    def approve(member: Endpoint) -> bool:
        return any(member.address in prefix for prefix in accepted)

    return {"on_join": approve if accepted else None, "liveness_interval": args.liveness}


def _listening_endpoint(url: str, members: list[Endpoint]) -> Endpoint | None:
    if url == "-":
        return None
    if not url.startswith("udp://"):
        raise InputError(f"--from takes udp://[ADDR]:PORT or -, not {url!r}")
    listen = parse_endpoint(url.removeprefix("udp://"))
    for member in members:
        heard = listen.address.is_unspecified and member.address.is_loopback
        if member == listen or (heard and member.port == listen.port):
            raise InputError(f"{member} is both the input and a receiver, which would loop")
    return listen


def _group_sources(args: argparse.Namespace, listen: Endpoint | None) -> list[Address]:
    if not (listen and listen.address.is_multicast):
        if args.from_source or args.from_interface:
            raise InputError("--from-source and --from-interface need a group in --from")
        return []
    sources = [receiver(text, listen.port).address for text in args.from_source]
    if other := next((s for s in sources if s.version != listen.address.version), None):
        raise InputError(f"--from-source {other} is not of the group's IP version")
    return sources


def _from_socket(sock: socket.socket) -> Iterator[bytes]:
    sockets.enlarge(sock, socket.SO_RCVBUF)
    return (sock.recv(MAX_UDP_PAYLOAD) for _ in itertools.count())


def _from_stdin(size: int) -> Iterator[bytes]:
    """Whatever has arrived is sent at once, so a slow writer is not held back."""
    return iter(lambda: os.read(0, size), b"")


def _paced(datagrams: Iterable[bytes], rate: float | None) -> Iterator[bytes]:
    if rate is None:
        yield from datagrams
        return
    due = time.monotonic()
    for datagram in datagrams:
        now = time.monotonic()
        # Catch up after a late wake-up, but never in a burst after a pause in the input.
        due = max(due, now - 0.005)
        if due > now:
            time.sleep(due - now)
        yield datagram
        due += 1 / rate
