"""`fancast trace`: the fancast routers on the way to some hosts."""

import argparse
import dataclasses

from fancast.cli.options import add_sender_flags, open_sender
from fancast.command import Command, Progress, print_json, table
from fancast.endpoint import receiver
from fancast.errors import FancastError, InputError, check_range
from fancast.receivers import read_receivers
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD

_ANY_PORT = 9  # discovery has no port, and no datagram is sent


def register(command: Command) -> None:
    parser = command.add("trace", run, "Show the fancast routers on the way.", reports=True)
    parser.add_argument("addresses", nargs="*", metavar="ADDR", help="addresses or host names")
    parser.add_argument("--receivers", metavar="FILE", help="also trace these")
    parser.add_argument(
        "--timeout", type=float, default=30.0, metavar="SECONDS", help="default: 30"
    )
    parser.add_argument(
        "--size", type=int, default=512, metavar="BYTES", help="of a datagram (512)"
    )
    add_sender_flags(parser)


def run(args: argparse.Namespace) -> None:
    check_range("--timeout", args.timeout, 0.01, 3600)
    check_range("--size", args.size, 0, MAX_UDP_PAYLOAD)
    targets = [receiver(address, _ANY_PORT) for address in args.addresses]
    targets += read_receivers(args.receivers) if args.receivers else []
    if not targets:
        raise InputError("nothing to trace: give addresses or --receivers FILE")

    with open_sender(args) as sender:
        if not sender.can_replicate:
            raise FancastError("tracing needs CAP_NET_RAW: run it with sudo")
        for target in targets:
            sender.add(*target)
        with Progress("fancast") as progress:
            progress(f"asking about {len(targets):,} hosts")
            if not sender.wait_ready(args.timeout):
                raise FancastError(f"discovery took over {args.timeout:g} s: raise --timeout")
        tree, cost = sender.tree(), sender.cost(args.size)
        reasons = {str(m.address): why for m, why in sender.unicast_reasons(args.size).items()}
    if args.json:
        print_json(dataclasses.asdict(tree) | {"cost": cost._asdict(), "unicast": reasons})
        return
    print(tree.render())
    if args.protocol == "auto":
        print(f"\n{args.size:,} bytes go by {cost.protocol}, in {cost.packets:,} packets")
    if reasons:
        print("", table(("ON UNICAST", "WHY"), reasons.items()), sep="\n")
