"""The `fancastd` command. Each subcommand imports only what it needs."""

import argparse
import socket
from collections.abc import Sequence
from pathlib import Path

from fancast.command import Command, print_json
from fancastd import show
from fancastd.kernel import machine
from fancastd.state import State

DEFAULT_CONFIG = "/etc/fancast/fancastd.toml"
DEFAULT_CONTROLLER_CONFIG = "/etc/fancast/controller.toml"


def main(argv: Sequence[str] | None = None) -> int:
    command = Command("fancastd", "Make this Linux router replicate for fancast senders.")
    for parser in (
        command.add("run", _run, "Attach to the router and follow it. SIGHUP reloads."),
        command.add("check", _check, "Check a configuration, and change nothing.", reports=True),
    ):
        parser.add_argument(
            "--config", metavar="FILE", default=DEFAULT_CONFIG, help=f"default: {DEFAULT_CONFIG}"
        )
    command.add("show", _show, "Show interfaces, back ends and counters.", reports=True)
    command.add("detach", _detach, "Stop replicating, and remove all state.", reports=True)
    controller = command.add("controller", _controller, "Run CCSM's MMC.")
    controller.add_argument(
        "--config", metavar="FILE", help=f"default: {DEFAULT_CONTROLLER_CONFIG}"
    )
    controller.add_argument("--check", action="store_true", help="validate the file, and stop")
    controller.add_argument("--openapi", action="store_true", help="print the API's description")
    return command.run(argv, extra="agent,controller")


def _run(args: argparse.Namespace) -> None:
    from fancastd import daemon

    daemon.run(args.config)


def _check(args: argparse.Namespace) -> None:
    from fancastd.config import read_config

    config = read_config(args.config)
    config.read_secrets()
    absent = config.absent(name for _, name in socket.if_nameindex())
    warnings = config.warnings() + [f"this machine has no interface {name!r}" for name in absent]
    if args.json:
        print_json({"config": config.model_dump(mode="json"), "warnings": warnings})
    else:
        print(f"{args.config} is valid", *(f"warning: {text}" for text in warnings), sep="\n")


def _controller(args: argparse.Namespace) -> None:
    from fancastd.controller import api, server, settings

    if args.openapi:
        print_json(api.create_app(lambda: None, lambda _: None).openapi())
        return
    path = args.config or DEFAULT_CONTROLLER_CONFIG
    found = (
        settings.read_settings(path) if args.config or Path(path).exists() else settings.Settings()
    )
    if args.check:
        print(f"{path} is valid")
    else:
        server.run(found)


def _show(args: argparse.Namespace) -> None:
    machine.require_privileges()
    status = show.report(State.here())
    if args.json:
        print_json(status)
    else:
        print(show.render(status))


def _detach(args: argparse.Namespace) -> None:
    from fancastd.detach import detach

    machine.require_privileges()
    interfaces = detach(State.here())
    if args.json:
        print_json({"detached": interfaces})
    else:
        print(f"detached from {', '.join(interfaces)}" if interfaces else "nothing was attached")
