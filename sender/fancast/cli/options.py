"""The flags that `send` and `trace` pass on to the sender."""

import argparse
from typing import Any

from fancast.endpoint import Endpoint, parse_endpoint
from fancast.errors import InputError
from fancast.meadcast.options import ADDRESSINGS
from fancast.meadcast.tree import STRATEGIES
from fancast.protocols import SCHEMES
from fancast.sender import Sender
from fancast.xcast.gxcast import POLICIES


def number(text: str) -> int:
    return int(text, 0)


def policy(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


# By the part of --help that lists them.
_FLAGS: dict[str, dict[str, dict[str, Any]]] = {
    "sender": {
        "hop_limit": {"type": int, "metavar": "N", "help": "default: 64"},
        "dscp": {"type": int, "metavar": "N", "help": "default: 0"},
        "discovery_interval": {
            "type": float,
            "metavar": "SECONDS",
            "help": "default: 1; meadcast 10",
        },
        "discovery_timeout": {"type": float, "metavar": "SECONDS", "help": "default: 0.5"},
        "routing_type": {"type": number, "metavar": "N", "help": "default: 253; xcast 254"},
        "ports_option": {"type": number, "metavar": "N", "help": "default: 0x5e"},
    },
    "meadcast": {
        "addressing": {"choices": ADDRESSINGS, "help": "whom data is sent to (default: router)"},
        "distance": {"choices": STRATEGIES, "help": "which distance wins (default: shortest)"},
        "min_receivers": {"type": int, "metavar": "N", "help": "for a router to be used (2)"},
        "max_entries": {"type": int, "metavar": "N", "help": "in one list (default: 64)"},
        "router_alert": {"action": "store_true", "help": "add a Hop-by-Hop Router Alert"},
        "trusted_routers": {"action": "append", "metavar": "PREFIX", "help": "use no others"},
    },
    "meadcast-udp, which also takes those of meadcast that are not about its header": {
        "udp_port": {"type": int, "metavar": "N", "help": "default: 1022"},
        "routers": {
            "action": "append",
            "metavar": "ADDR[=PREFIX,...]",
            "help": "one off the path, and whom it serves",
        },
    },
    "xcast": {
        "policy": {"type": policy, "help": f"a list's length: {', '.join(POLICIES)}, or a number"},
        "anonymous": {"action": "store_true", "help": "show a router only its own branch"},
        "tunnel_to": {"action": "append", "metavar": "ADDR", "help": "if the next hop is plain"},
        "ip_protocol": {"type": number, "metavar": "N", "help": "default: 253"},
        "ipv4_group": {"metavar": "ADDR", "help": "default: 224.0.0.254"},
        "ipv6_group": {"metavar": "ADDR", "help": "default: ff02::114"},
    },
    "source-multicast": {
        "scr": {"metavar": "ADDR", "help": "default: the first on the way to a member"},
        "piggyback": {"action": "store_true", "help": "let operations ride with content"},
        "start_sid": {"metavar": "ADDR", "help": "default: 5f00:0:0:fca5::1"},
    },
}


def add_sender_flags(parser: argparse.ArgumentParser) -> None:
    groups = {title: parser.add_argument_group(title) for title in _FLAGS}
    add = groups["sender"].add_argument
    add("--protocol", choices=SCHEMES, default="auto", help="default: auto")
    add("--source", metavar="[ADDR]:PORT", help="send from here; port 0 is any")
    for title, flags in _FLAGS.items():
        for name, details in flags.items():
            flag = "--" + name.replace("_", "-")
            groups[title].add_argument(flag, default=argparse.SUPPRESS, **details)


def open_sender(args: argparse.Namespace, **options: Any) -> Sender:
    options |= {n: getattr(args, n) for flags in _FLAGS.values() for n in flags if n in args}
    if "routers" in options:
        named = (text.partition("=") for text in options["routers"])
        options["routers"] = {host: (each or "::/0").split(",") for host, _, each in named}
    if source := source_of(args):
        options["source"] = source
    return Sender(args.protocol, **options)


def source_of(args: argparse.Namespace) -> Endpoint | None:
    try:
        return parse_endpoint(args.source, lowest_port=0) if args.source else None
    except InputError as error:
        raise InputError(f"--source: {error}") from None
