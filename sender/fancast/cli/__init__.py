"""The `fancast` command."""

from collections.abc import Sequence

from fancast.cli import ccsm, decode, join, send, trace
from fancast.command import Command


def main(argv: Sequence[str] | None = None) -> int:
    command = Command("fancast", "Send one UDP stream to many receivers.")
    for module in (send, join, trace, decode, ccsm):
        module.register(command)
    return command.run(argv, extra="decode")
