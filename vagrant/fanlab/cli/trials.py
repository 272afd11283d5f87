"""Subcommands that build a lab, put a stream through it, and remove it."""

import argparse
from pathlib import Path

from fancast.command import Command, Progress, print_json
from fancast.errors import FancastError, check_range
from fanlab.cli import options
from fanlab.cli.options import KINDS


def register(command: Command) -> None:
    demo = command.add(
        "demo", _demo, "Stream through a lab, and compare with unicast.", reports=True
    )
    demo.add_argument("--topology", metavar="FILE", help="default: 10 routers and 50 receivers")
    options.add_number(demo, "--datagrams", 1000)
    options.add_number(demo, "--size", 512, "BYTES")
    demo.add_argument("--picture", type=Path, default="demo.png", metavar="FILE.png")

    recover = command.add(
        "recover", _recover, "Cut a link under OSPF, and time each protocol.", reports=True
    )
    soak = command.add("soak", _soak, "Churn, flap and restart, and count the cost.", reports=True)
    soak.add_argument("--minutes", type=float, default=10, help="default: 10")
    options.add_number(soak, "--seed", 1)
    for parser in (recover, soak):
        options.add_protocols(parser, KINDS)
    for parser in (demo, recover, soak):
        options.add_datapath(parser)


def _demo(args: argparse.Namespace) -> None:
    from fanlab import demo, picture
    from fanlab.topology import read_topology, shipped

    check_range("--datagrams", args.datagrams, 1, 10_000)
    check_range("--size", args.size, 4, 8192)
    options.check_picture(args.picture)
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
    options.report(args, rows, recovery.render)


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
