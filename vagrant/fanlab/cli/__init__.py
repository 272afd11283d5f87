"""The `fanlab` command. Its subcommands import what they need late, so that it starts quickly."""

import signal
from collections.abc import Sequence

from fancast.command import Command
from fanlab.cli import benchmarks, labs, studies, trials


def main(argv: Sequence[str] | None = None) -> int:
    command = Command("fanlab", "Run fancast in networks of namespaces on this machine.")
    for module in (labs, trials, studies, benchmarks):
        module.register(command)
    # A closed terminal, like Ctrl-C, must not leave half a lab behind.
    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    return command.run(argv, extra="lab")
