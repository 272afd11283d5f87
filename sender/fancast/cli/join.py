"""`fancast join`: asks a sender to be let in, and writes its stream to standard output."""

import argparse
import contextlib
import itertools
import sys

from fancast.command import Command
from fancast.endpoint import parse_endpoint
from fancast.errors import FancastError, check_range
from fancast.member import Receiver


def register(command: Command) -> None:
    parser = command.add("join", run, "Join a sender, and write its stream to standard output.")
    parser.add_argument("sender", metavar="[ADDR]:PORT", help="the sender's --source")
    parser.add_argument("--count", type=int, metavar="N", help="leave after this many datagrams")
    parser.add_argument("--timeout", type=float, default=5.0, metavar="SECONDS", help="to join (5)")


def run(args: argparse.Namespace) -> None:
    check_range("--timeout", args.timeout, 0.01, 3600)
    if args.count is not None:
        check_range("--count", args.count, 0, sys.maxsize)
    with Receiver(*parse_endpoint(args.sender)) as member:
        member.join(args.timeout)
        with contextlib.suppress(KeyboardInterrupt):  # the way to leave
            for _ in itertools.islice(itertools.count(), args.count):
                sys.stdout.buffer.write(member.recv())
                sys.stdout.buffer.flush()
        if dropped := member.dropped:
            raise FancastError(
                f"{dropped:,} datagrams were dropped: the output was read too slowly"
            )
