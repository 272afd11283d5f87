"""The flags that `send` and `trace` pass on to the sender."""

import argparse
from typing import Any

from fancast.endpoint import parse_endpoint
from fancast.errors import InputError
from fancast.meadcast.options import ADDRESSINGS
from fancast.meadcast.tree import STRATEGIES
from fancast.protocols import SCHEMES
from fancast.sender import Sender


def number(text: str) -> int:
    return int(text, 0)


_FLAGS: dict[str, dict[str, Any]] = {
    "hop_limit": {"type": int, "metavar": "N", "help": "default: 64"},
    "dscp": {"type": int, "metavar": "N", "help": "default: 0"},
    "addressing": {"choices": ADDRESSINGS, "help": "whom data is addressed to (default: router)"},
    "distance": {"choices": STRATEGIES, "help": "which distance wins (default: shortest)"},
    "min_receivers": {"type": int, "metavar": "N", "help": "for a router to be used (default: 2)"},
    "max_entries": {"type": int, "metavar": "N", "help": "in one list (default: 64)"},
    "router_alert": {"action": "store_true", "help": "add a Hop-by-Hop Router Alert"},
    "discovery_interval": {"type": float, "metavar": "SECONDS", "help": "default: 10"},
    "discovery_timeout": {"type": float, "metavar": "SECONDS", "help": "default: 0.5"},
    "trusted_routers": {"action": "append", "metavar": "PREFIX", "help": "use no other routers"},
    "routing_type": {"type": number, "metavar": "N", "help": "default: 253"},
    "ports_option": {"type": number, "metavar": "N", "help": "default: 0x5e"},
}


def add_sender_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sender")
    group.add_argument("--protocol", choices=SCHEMES, default="meadcast", help="default: meadcast")
    group.add_argument("--source", metavar="[ADDR]:PORT", help="send from here; port 0 is any")
    for name, details in _FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), default=argparse.SUPPRESS, **details)


def open_sender(args: argparse.Namespace) -> Sender:
    options = {name: value for name, value in vars(args).items() if name in _FLAGS}
    if args.source:
        try:
            options["source"] = parse_endpoint(args.source, lowest_port=0)
        except InputError as error:
            raise InputError(f"--source: {error}") from None
    return Sender(args.protocol, **options)
