"""The options that several subcommands have."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fancast.command import print_json
from fancast.errors import InputError

PROTOCOLS = ("meadcast", "xcast", "source-multicast", "ccsm", "oasis")
KINDS = (*PROTOCOLS[:3], "xcast+", *PROTOCOLS[3:])

_DEFAULT = "default: %(default)s"


def add_datapath(parser: argparse.ArgumentParser, default: str = "xdp") -> None:
    parser.add_argument("--datapath", choices=("tc", "xdp"), default=default, help=_DEFAULT)


def add_protocols(parser: argparse.ArgumentParser, choices: tuple[str, ...]) -> None:
    parser.add_argument("--protocol", choices=choices, action="append", help="default: all")


def add_number(parser: argparse.ArgumentParser, flag: str, default: int, unit: str = "N") -> None:
    parser.add_argument(flag, type=int, default=default, metavar=unit, help=_DEFAULT)


def check_picture(path: Path) -> None:
    if path.suffix not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise InputError(f"--picture {path} is not a .png, .svg or .pdf in an existing folder")


def report(args: argparse.Namespace, rows: list[Any], render: Callable[[list[Any]], str]) -> None:
    """The rows are named tuples."""
    if args.json:
        print_json({"rows": [row._asdict() for row in rows]})
    else:
        print(render(rows))
