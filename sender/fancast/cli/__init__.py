"""The `fancast` command."""

import argparse
from collections.abc import Sequence

from fancast.cli import ccsm, decode, join, send, trace
from fancast.command import Command


def main(argv: Sequence[str] | None = None) -> int:
    return _command().run(argv, extra="decode,metrics")


def parser() -> argparse.ArgumentParser:
    """The manual page and the shells' completions are made from it."""
    return _command().parser


def _command() -> Command:
    command = Command("fancast", "Send one UDP stream to many receivers.")
    for module in (send, join, trace, decode, ccsm):
        module.register(command)
    return command
