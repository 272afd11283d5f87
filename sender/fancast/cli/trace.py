"""`fancast trace`: the fancast routers on the way to some hosts."""

import argparse
import dataclasses

from fancast.cli.options import add_sender_flags, open_sender
from fancast.command import Command, print_json
from fancast.endpoint import receiver
from fancast.errors import FancastError, InputError, check_range
from fancast.receivers import read_receivers

_ANY_PORT = 9  # discovery has no port, and no datagram is sent


def register(command: Command) -> None:
    parser = command.add("trace", run, "Show the fancast routers on the way.", reports=True)
    parser.add_argument("addresses", nargs="*", metavar="ADDR", help="addresses or host names")
    parser.add_argument("--receivers", metavar="FILE", help="also trace these")
    parser.add_argument(
        "--timeout", type=float, default=30.0, metavar="SECONDS", help="default: 30"
    )
    add_sender_flags(parser)


def run(args: argparse.Namespace) -> None:
    check_range("--timeout", args.timeout, 0.01, 3600)
    targets = [receiver(address, _ANY_PORT) for address in args.addresses]
    targets += read_receivers(args.receivers) if args.receivers else []
    if not targets:
        raise InputError("nothing to trace: give addresses or --receivers FILE")

    with open_sender(args) as sender:
        if not sender.can_replicate:
            raise FancastError("tracing needs CAP_NET_RAW: run it with sudo")
        for target in targets:
            sender.add(*target)
        if not sender.wait_ready(args.timeout):
            raise FancastError(f"discovery took over {args.timeout:g} s: raise --timeout")
        tree = sender.tree()
    if args.json:
        print_json(dataclasses.asdict(tree))
    else:
        print(tree.render())
