"""The `fanlab` command."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from fancast.command import Command, Progress, print_json, table
from fancast.errors import FancastError, InputError, check_range

DATAPATHS = ("tc", "xdp")
KINDS = ("meadcast", "xcast", "source-multicast", "xcast+", "ccsm", "oasis")


def main(argv: Sequence[str] | None = None) -> int:
    command = Command("fanlab", "Run fancast in networks of namespaces on this machine.")

    up = command.add("up", _up, "Build a lab from a topology file.", reports=True)
    up.add_argument("file", metavar="FILE")
    up.add_argument("--name", required=True, help="the lab's name, for the other commands")
    up.add_argument("--routing", choices=("static", "ospf"), help="default: the file's")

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

    demo = command.add(
        "demo", _demo, "Stream through a lab, and compare with unicast.", reports=True
    )
    demo.add_argument("--topology", metavar="FILE", help="default: 10 routers and 50 receivers")
    demo.add_argument("--datagrams", type=int, default=1000, metavar="N", help="default: 1000")
    demo.add_argument("--size", type=int, default=512, metavar="BYTES", help="default: 512")
    demo.add_argument("--picture", type=Path, default="demo.png", metavar="FILE.png")

    recover = command.add(
        "recover", _recover, "Cut a link under OSPF, and time each protocol.", reports=True
    )
    soak = command.add("soak", _soak, "Churn, flap and restart, and count the cost.", reports=True)
    soak.add_argument("--minutes", type=float, default=10, help="default: 10")
    soak.add_argument("--seed", type=int, default=1, metavar="N", help="default: 1")
    for parser in (recover, soak):
        parser.add_argument("--protocol", choices=KINDS, action="append", help="default: all")
    for parser in (up, demo, recover, soak):
        parser.add_argument("--datapath", choices=DATAPATHS, default="xdp", help="default: xdp")

    bench = command.add("bench", _bench, "Measure replication against its baselines.", reports=True)
    bench.add_argument("--receivers", type=int, default=32, metavar="N", help="default: 32")
    bench.add_argument("--size", type=int, default=512, metavar="BYTES", help="default: 512")
    bench.add_argument("--rounds", type=int, default=27, metavar="N", help="default: 27")
    bench.add_argument("--seconds", type=float, default=0.1, help="per method and round (0.1)")
    bench.add_argument("--groups", type=int, default=10_000, metavar="N", help="CCSM's (10,000)")

    # A closed terminal, like Ctrl-C, must not leave half a lab behind.
    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    return command.run(argv, extra="lab")


def _up(args: argparse.Namespace) -> None:
    from fanlab.builder import up
    from fanlab.topology import read_topology

    topology = read_topology(args.file)
    topology = topology.model_copy(update={"routing": args.routing or topology.routing})
    with Progress("fanlab") as progress:
        lab = up(topology, args.name, args.datapath, progress)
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


def _demo(args: argparse.Namespace) -> None:
    from fanlab import demo, picture
    from fanlab.topology import read_topology, shipped

    check_range("--datagrams", args.datagrams, 1, 10_000)
    check_range("--size", args.size, 4, 8192)
    if args.picture.suffix not in (".png", ".svg", ".pdf") or not args.picture.parent.is_dir():
        raise InputError(
            f"--picture {args.picture} is not a .png, .svg or .pdf in an existing folder"
        )
    topology = read_topology(args.topology or shipped("demo"))
    if not args.json:
        routers = f"{len(topology.routers)} routers ({len(topology.plain)} of them plain)"
        print(f"Building a lab of {routers} and {len(topology.hosts)} hosts.\n", flush=True)

    result = demo.run(topology, args.datapath, args.datagrams, args.size)
    picture.draw(topology, result, args.picture)
    if args.json:
        print_json(result.to_dict() | {"picture": args.picture.resolve()})
    else:
        print(demo.render(result), f"Picture: {args.picture.resolve()}", sep="\n\n")
    if len(result.exact) < len(result.received):
        raise FancastError("some receivers did not get the stream exactly")


def _recover(args: argparse.Namespace) -> None:
    from fanlab import recovery

    rows = []
    with Progress("fanlab") as progress:
        for kind in args.protocol or KINDS:
            progress(f"cutting links under {kind}")
            rows += recovery.measure(kind, args.datapath)
    if args.json:
        print_json({"rows": [row._asdict() for row in rows]})
    else:
        print(recovery.render(rows))


def _soak(args: argparse.Namespace) -> None:
    from fanlab import soak

    check_range("--minutes", args.minutes, 0.0, 1440)
    with Progress("fanlab") as progress:
        kinds = list(args.protocol or KINDS)
        reports = soak.run(kinds, args.datapath, args.minutes * 60, args.seed, progress)
    if args.json:
        print_json({"rows": [r._asdict() | {"growth": r.growth._asdict()} for r in reports]})
    else:
        print(soak.render(reports))
    if not all(report.is_clean() for report in reports):
        raise FancastError("the soak lost, doubled or leaked something")


def _bench(args: argparse.Namespace) -> None:
    from fanlab import bench
    from fanlab.bench.render import render

    report = bench.run(
        bench.Settings(args.receivers, args.size, args.rounds, args.seconds, args.groups)
    )
    if args.json:
        print_json(report)
    else:
        print(render(report))
