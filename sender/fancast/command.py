"""What the three commands share: arguments, errors, exit status and tables."""

import argparse
import contextlib
import json
import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from fancast.errors import FancastError
from fancast.version import __version__

Handler = Callable[[argparse.Namespace], int | None]

_WIPE_LINE = "\r\x1b[K"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee '{self.prog} --help'.\n")


class Command:
    """A program with subcommands."""

    def __init__(
        self, name: str, description: str, parser: argparse.ArgumentParser | None = None
    ) -> None:
        self._name = name
        self.parser = parser or _Parser(prog=name, description=description, allow_abbrev=False)
        self._add_version(self.parser)
        self._subcommands = self.parser.add_subparsers(metavar="COMMAND", required=True)

    def add_family(self, name: str, summary: str) -> "Command":
        """A subcommand with subcommands of its own."""
        parser = self._subcommands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        return Command(self._name, summary, parser)

    def _add_version(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--version", action="version", version=f"{self._name} {__version__}")

    def add(
        self, name: str, handler: Handler, summary: str, *, reports: bool = False
    ) -> argparse.ArgumentParser:
        parser = self._subcommands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        parser.set_defaults(handler=handler)
        self._add_version(parser)
        if reports:
            parser.add_argument("--json", action="store_true", help="report as JSON")
        return parser

    def run(self, argv: Sequence[str] | None, *, extra: str) -> int:
        """`extra` names the distribution's extra that holds what subcommands import late."""
        args = self.parser.parse_args(argv)
        logging.basicConfig(format=f"{self._name}: %(message)s")
        logging.getLogger(self._name).setLevel(logging.INFO)
        # A request to end unwinds like Ctrl-C, so that everything is cleaned up.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            status: int | None = args.handler(args)
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except KeyboardInterrupt:
            return self._fail("interrupted", 1)
        except FancastError as error:
            return self._fail(str(error), error.exit_status)
        except ImportError as error:
            # A package that is there, and lacks a name, is older than we need.
            state = "missing" if isinstance(error, ModuleNotFoundError) else "too old or damaged"
            fix = f"run scripts/setup, or pip install '.[{extra}]' in a checkout"
            return self._fail(f"{error.name} is {state}: {fix}", 1)
        except OSError as error:
            return self._fail(str(error), 1)
        return status or 0

    def _fail(self, message: str, status: int) -> int:
        print(f"{self._name}: {message}", file=sys.stderr)
        return status


class Progress(contextlib.AbstractContextManager["Progress"]):
    """Says on standard error what a long command is doing.

    On a terminal that is one line, which is wiped at the end. Elsewhere a line is written now
    and then, and none by a command that is quick.
    """

    def __init__(self, name: str, interval: float = 10.0) -> None:
        self._name, self._interval = name, interval
        self._due = time.monotonic() + interval

    def __call__(self, text: str) -> None:
        if sys.stderr.isatty():
            print(f"{_WIPE_LINE}{self._name}: {text}", end="", file=sys.stderr, flush=True)
        elif self._due <= time.monotonic():
            self._due = time.monotonic() + self._interval
            print(f"{self._name}: {text}", file=sys.stderr, flush=True)

    def __exit__(self, *_: object) -> None:
        if sys.stderr.isatty():
            print(_WIPE_LINE, end="", file=sys.stderr, flush=True)


def print_json(report: object) -> None:
    print(json.dumps(report, indent=2, default=str))


def table(heading: Sequence[str], rows: Iterable[Sequence[object]], align: str = "") -> str:
    """Columns of text. `align` has a "<" or ">" for each column; "<" is the default."""
    cells = [list(heading)]
    cells += [[f"{c:,}" if isinstance(c, int) else str(c) for c in row] for row in rows]
    widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
    sides = align.ljust(len(widths), "<")[: len(widths)]
    return "\n".join(
        "  ".join(f"{c:{s}{w}}" for c, s, w in zip(row, sides, widths, strict=True)).rstrip()
        for row in cells
    )
