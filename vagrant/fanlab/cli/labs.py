"""Subcommands for a lab that stays up."""

import argparse
import os
import signal
import sys
from pathlib import Path

from fancast.command import Command, Progress, print_json, table
from fancast.errors import InputError
from fanlab.cli import options


def register(command: Command) -> None:
    up = command.add("up", _up, "Build a lab from a topology file.", reports=True)
    up.add_argument("file", metavar="FILE")
    up.add_argument("--name", required=True, help="the lab's name, for the other commands")
    options.add_datapath(up)
    up.add_argument("--routing", choices=("static", "ospf"), help="default: the file's")
    up.add_argument("--only", metavar="ROUTER", help="run just this one, with its hosts and NICs")
    up.add_argument(
        "--key-file", type=Path, metavar="FILE", help="the domain's; default: a new one"
    )

    check = command.add("check", _check, "Check a topology file.", reports=True)
    check.add_argument("file", metavar="FILE")

    run = command.add("exec", _exec, "Run a command on a node.")
    agent = command.add("agent", _agent, "Start, stop, kill or detach a router's agent.")
    down = command.add("down", _down, "End everything in a lab, and remove it.")
    link = command.add("link", _link, "Cut a node's link to a neighbour, or mend it.")
    for parser in (run, agent, down, link):
        parser.add_argument("name", metavar="NAME", help="the lab")
    for parser in (run, agent, link):
        parser.add_argument("node", metavar="NODE")
    run.add_argument("command", nargs=argparse.REMAINDER, metavar="-- COMMAND...")
    agent.add_argument("action", choices=("start", "stop", "kill", "detach"))
    link.add_argument("neighbour", metavar="NEIGHBOUR")
    link.add_argument("action", choices=("cut", "mend"))


def _up(args: argparse.Namespace) -> None:
    from fanlab.builder import up
    from fanlab.topology import read_topology

    topology = read_topology(args.file)
    topology = topology.model_copy(update={"routing": args.routing or topology.routing})
    with Progress("fanlab") as progress:
        lab = up(
            topology, args.name, args.datapath, progress, only=args.only, key_file=args.key_file
        )
    if args.json:
        print_json({"name": lab.name, "datapath": args.datapath, "nodes": lab.nodes})
    else:
        rows = [(name, n["role"], n["ipv6"], n["ipv4"]) for name, n in lab.nodes.items()]
        print(table(("NODE", "ROLE", "IPV6", "IPV4"), rows))


def _check(args: argparse.Namespace) -> None:
    from fanlab.topology import read_topology

    topology = read_topology(args.file)
    if args.json:
        print_json(topology.model_dump())
    else:
        counts = f"{len(topology.routers)} routers, {len(topology.hosts)} hosts"
        print(f"{args.file} is valid: {counts} and {len(topology.links)} links")


def _exec(args: argparse.Namespace) -> None:
    from fanlab import netns
    from fanlab.lab import Lab

    namespace = Lab.open(args.name).node(args.node)["netns"]
    command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not command:
        raise InputError("no command: write fanlab exec NAME NODE -- COMMAND...")
    # The commands installed beside this one are found, whatever sudo did to the path.
    path = os.pathsep.join((os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)))
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    arguments = ["ip", "netns", "exec", namespace, *command]
    os.execve(netns.ip_program(), arguments, os.environ | {"PATH": path})


def _agent(args: argparse.Namespace) -> None:
    from fanlab.lab import Lab

    getattr(Lab.open(args.name).agent(args.node), args.action)()


def _link(args: argparse.Namespace) -> None:
    from fanlab import links
    from fanlab.lab import Lab

    getattr(links, args.action)(Lab.open(args.name), args.node, args.neighbour)


def _down(args: argparse.Namespace) -> None:
    from fanlab.lab import Lab

    if not Lab(args.name).down():
        print(f"fanlab: no lab named {args.name!r} was up", file=sys.stderr)
