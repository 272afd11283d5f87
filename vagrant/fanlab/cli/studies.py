"""Subcommands that make large networks, simulate them, and compare with the papers."""

import argparse
import random
from pathlib import Path
from typing import TYPE_CHECKING

from fancast.command import Command, Progress, print_json
from fancast.errors import FancastError, InputError, check_range
from fanlab.cli import options

if TYPE_CHECKING:
    from fanlab.topology import Topology

PAPERS = ("meadcast", "gxcast", "source-multicast", "ccsm", "oasis")


def register(command: Command) -> None:
    generate = command.add("generate", _generate, "Print a random topology, or a real backbone.")
    generate.add_argument("--protocol", choices=options.PROTOCOLS, default="meadcast")
    simulate = command.add(
        "simulate", _simulate, "Count bytes, state and messages, with no kernel.", reports=True
    )
    options.add_protocols(simulate, options.PROTOCOLS)
    measure = command.add(
        "measure", _measure, "Stream through a large lab, and count what it saves.", reports=True
    )
    options.add_protocols(measure, options.KINDS)
    options.add_datapath(measure, "tc")
    options.add_number(measure, "--datagrams", 200)
    for parser in (generate, simulate, measure):
        shape = parser.add_mutually_exclusive_group()
        shape.add_argument("--routers", type=int, default=100, metavar="N", help="default: 100")
        shape.add_argument("--backbone", metavar="NAME", help="abilene, geant or a key of topohub")
        if parser is not generate:
            shape.add_argument("--topology", metavar="FILE", help="its first host sends")
            options.add_number(parser, "--size", 512, "BYTES")
        options.add_number(parser, "--receivers", 1000)
        parser.add_argument("--sites", type=int, metavar="N", help="routers with hosts (all)")

    reproduce = command.add(
        "reproduce", _reproduce, "Set a paper's figures beside ours.", reports=True
    )
    reproduce.add_argument("paper", choices=PAPERS, metavar="PAPER", help=", ".join(PAPERS))
    reproduce.add_argument("--picture", type=Path, metavar="FILE.png", help="default: PAPER.png")
    options.add_number(reproduce, "--runs", 10)
    for parser in (generate, simulate, measure, reproduce):
        options.add_number(parser, "--seed", 1)


def _topology(args: argparse.Namespace, *, for_a_lab: bool) -> "Topology":
    from fancastd import schema
    from fanlab import generators
    from fanlab.topology import MAX_NODES, Topology, read_topology

    if getattr(args, "topology", None):
        topology = read_topology(args.topology)
        if len(topology.hosts) < 2:
            raise InputError("it takes two hosts or more: the first sends to the others")
        return topology
    check_range("--routers", args.routers, 1, MAX_NODES if for_a_lab else 20_000)
    check_range("--receivers", args.receivers, 1, MAX_NODES - 1 if for_a_lab else 2_000_000)
    rng = random.Random(args.seed)
    if args.backbone is None:
        graph = generators.power_law(args.routers, rng)
    else:
        graph = generators.backbone(args.backbone)
    count = len(graph) if args.sites is None else args.sites
    check_range("--sites", count, 1, len(graph))
    sites = rng.sample(range(len(graph)), count)
    topology = generators.populate(graph, sites[0], generators.scatter(sites, args.receivers, rng))
    fields = topology.model_dump(exclude_unset=True) if for_a_lab else None
    return schema.validate(Topology, fields, "the topology") if fields else topology


def _generate(args: argparse.Namespace) -> None:
    from fanlab import toml

    fields = _topology(args, for_a_lab=True).model_dump(exclude_unset=True)
    print(toml.dumps({"protocol": args.protocol, **fields}), end="")


def _simulate(args: argparse.Namespace) -> None:
    from fanlab.core import Core
    from fanlab.simulation import network, survey

    check_range("--size", args.size, 4, network.LARGEST)
    with Progress("fanlab") as progress:
        core = Core(_topology(args, for_a_lab=False))
        rows = survey.baselines(core, args.size)
        for protocol in args.protocol or options.PROTOCOLS:
            progress(f"simulating {protocol}")
            rows.append(survey.row(core, protocol, args.size))
    options.report(args, rows, survey.render)


def _measure(args: argparse.Namespace) -> None:
    from fanlab import savings
    from fanlab.simulation.network import LARGEST

    check_range("--size", args.size, 4, LARGEST)
    check_range("--datagrams", args.datagrams, 1, 1000)
    topology = _topology(args, for_a_lab=True)
    with Progress("fanlab") as progress:
        rows = [
            savings.measure(topology, kind, args.datapath, args.datagrams, args.size, progress)
            for kind in args.protocol or options.KINDS
        ]
    options.report(args, rows, savings.render)
    if faults := {row.protocol: row.faults for row in rows if row.faults}:
        raise FancastError(f"some receivers did not get the stream exactly: {faults}")


def _reproduce(args: argparse.Namespace) -> None:
    from fanlab.plots import draw_plots
    from fanlab.reproduce import PAPERS
    from fanlab.reproduce.report import Trial

    check_range("--runs", args.runs, 1, 1000)
    picture = args.picture or Path(f"{args.paper}.png")
    options.check_picture(picture)
    with Progress("fanlab") as progress:
        report = PAPERS[args.paper](Trial(args.seed, args.runs, progress))
    draw_plots(report.plots, picture)
    if args.json:
        print_json(report.to_dict() | {"picture": picture.resolve()})
    else:
        print(report.render(), f"Picture: {picture.resolve()}", sep="\n\n")
