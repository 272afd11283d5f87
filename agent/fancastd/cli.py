"""The `fancastd` command.

Each subcommand imports what it needs only when it runs, so that `--help` and `--version` work
without the `agent` extra, and a missing package is reported in one line.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from fancast.command import Command, print_json, table
from fancast.errors import FancastError, InputError, check_range
from fancastd import privileges

DEFAULT_CONFIG = "/etc/fancast/fancastd.toml"
DEFAULT_CONTROLLER_CONFIG = "/etc/fancast/controller.toml"


def main(argv: Sequence[str] | None = None) -> int:
    return _command().run(argv, extra="agent,controller")


def parser() -> argparse.ArgumentParser:
    """The manual page and the shells' completions are made from it."""
    return _command().parser


def _command() -> Command:
    command = Command("fancastd", "Make this Linux router replicate for fancast senders.")
    run = command.add("run", _run, "Attach to the router and follow it. SIGHUP reloads.")
    check = command.add(
        "check", _check, "Check a configuration and this machine. Changes nothing.", reports=True
    )
    for each in (run, check):
        each.add_argument(
            "--config", metavar="FILE", default=DEFAULT_CONFIG, help=f"default: {DEFAULT_CONFIG}"
        )
    check.add_argument(
        "--strict",
        action="store_true",
        help="also have the kernel verify the programs, and exit with 1 on a fault or a warning",
    )
    status = command.add("show", _show, "Show interfaces, back ends and counters.", reports=True)
    status.add_argument(
        "--watch",
        nargs="?",
        type=float,
        const=1.0,
        metavar="SECONDS",
        help="show it again and again, with rates (every second by default)",
    )
    command.add("prepare", _prepare, "Mount the state's file system, for an agent in a sandbox.")
    command.add("detach", _detach, "Stop replicating, and remove all state.", reports=True)
    local = command.add("local", _local, "Send for this host's unprivileged applications.")
    for flag in ("--user", "--group"):
        local.add_argument(flag, action="append", default=[], metavar="NAME", help="who may send")
    local.add_argument("--socket", type=Path, metavar="PATH", help="default: in /run/fancast-local")
    controller = command.add("controller", _controller, "Run CCSM's MMC.")
    controller.add_argument(
        "--config", metavar="FILE", help=f"default: {DEFAULT_CONTROLLER_CONFIG}"
    )
    controller.add_argument(
        "--check",
        action="store_true",
        help="check the file, the files that it names and its ports, and stop",
    )
    controller.add_argument("--openapi", action="store_true", help="print the API's description")
    return command


def _run(args: argparse.Namespace) -> None:
    from fancastd import daemon

    daemon.run(args.config)


def _check(args: argparse.Namespace) -> None:
    from fancastd import checkup
    from fancastd.config import read_config

    config = read_config(args.config)
    config.read_secrets()
    warnings, findings = checkup.examine(config, verify=args.strict)
    if args.json:
        machine = [finding._asdict() for finding in findings]
        print_json(
            {"config": config.model_dump(mode="json"), "warnings": warnings, "machine": machine}
        )
    else:
        print(f"{args.config} is valid", *(f"warning: {text}" for text in warnings), sep="\n")
        print("", table(("MACHINE", "", ""), findings), sep="\n")
    if args.strict and (warnings or any(finding.verdict == "fault" for finding in findings)):
        raise FancastError("this router is not ready to replicate")


def _local(args: argparse.Namespace) -> None:
    from fancast.local import socket_path
    from fancastd import local

    if not args.user and not args.group:
        raise InputError("no one could send: give --user or --group")
    local.Server(local.Access.named(args.user, args.group)).run(args.socket or socket_path())


def _controller(args: argparse.Namespace) -> None:
    from fancastd.controller import api, checkup, server, settings

    if args.openapi:
        print_json(api.create_app(lambda: None, lambda _: None).openapi())
        return
    path = args.config or DEFAULT_CONTROLLER_CONFIG
    has_file = bool(args.config) or Path(path).exists()
    if args.check and not has_file:
        raise InputError(
            f"there is no {path} to check: name a file with --config.\n"
            "With no file, the controller runs on its defaults."
        )
    found = settings.read_settings(path) if has_file else settings.Settings()
    if args.check:
        checkup.examine(found)
        print(f"{path} is valid")
    else:
        server.run(found)


def _show(args: argparse.Namespace) -> None:
    from fancastd import show
    from fancastd.state import State

    privileges.require()
    if args.watch is not None:
        check_range("--watch", args.watch, 0.05, 3600)
        show.watch(State.here(), args.watch, as_json=args.json)
    elif args.json:
        print_json(show.report(State.here()))
    else:
        print(show.render(show.report(State.here())))


def _prepare(args: argparse.Namespace) -> None:
    from fancastd.state import State

    privileges.require()
    State.here().mount()


def _detach(args: argparse.Namespace) -> None:
    from fancastd.detach import detach
    from fancastd.state import State

    privileges.require()
    interfaces = detach(State.here())
    if args.json:
        print_json({"detached": interfaces})
    else:
        print(f"detached from {', '.join(interfaces)}" if interfaces else "nothing was attached")
