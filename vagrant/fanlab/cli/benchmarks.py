"""Subcommands that measure speed and memory."""

import argparse
from pathlib import Path

from fancast.command import Command, Progress, print_json
from fancast.errors import check_range
from fanlab.cli import options

AXES = ("fan-out", "payload", "groups", "latency", "cores", "bystanders")


def register(command: Command) -> None:
    bench = command.add("bench", _bench, "Measure replication against its baselines.", reports=True)
    bench.add_argument("--groups", type=int, default=10_000, metavar="N", help="CCSM's (10,000)")
    peers = command.add("peers", _peers, "Compare with socat, nftables and smcroute.", reports=True)
    for parser, receivers in ((bench, 64), (peers, 16)):
        options.add_number(parser, "--receivers", receivers)
        options.add_number(parser, "--size", 512, "BYTES")
    sweep = command.add("sweep", _sweep, "Vary one thing after another.", reports=True)
    sweep.add_argument("--axis", choices=AXES, action="append", help="default: all")
    sweep.add_argument("--picture", type=Path, default="sweep.png", metavar="FILE.png")
    for parser, rounds, seconds in ((bench, 27, 0.1), (peers, 9, 0.2), (sweep, 9, 0.05)):
        options.add_number(parser, "--rounds", rounds)
        note = "for each method and round; default: %(default)s"
        parser.add_argument("--seconds", type=float, default=seconds, help=note)
    growth = command.add("growth", _growth, "Time ten times the work.", reports=True)
    options.add_number(growth, "--members", 100_000)


def _check_timing(args: argparse.Namespace) -> None:
    check_range("--rounds", args.rounds, 1, 100)
    check_range("--seconds", args.seconds, 0.01, 10)


def _bench(args: argparse.Namespace) -> None:
    from fanlab import bench
    from fanlab.bench.render import render

    _check_timing(args)
    settings = bench.Settings(args.receivers, args.size, args.rounds, args.seconds, args.groups)
    with Progress("fanlab") as progress:
        report = bench.run(settings, progress)
    if args.json:
        print_json(report)
    else:
        print(render(report))


def _peers(args: argparse.Namespace) -> None:
    from fanlab.bench import peers

    _check_timing(args)
    check_range("--receivers", args.receivers, 2, peers.MOST_RECEIVERS)
    check_range("--size", args.size, 1, 1316)
    report = peers.run(args.receivers, args.size, args.rounds, args.seconds)
    if args.json:
        print_json(report)
    else:
        print(peers.render(report))


def _sweep(args: argparse.Namespace) -> None:
    from fanlab.bench import sweep

    _check_timing(args)
    options.check_picture(args.picture)
    with Progress("fanlab") as progress:
        along = sweep.Sweep(args.rounds, args.seconds, progress)
        axes = (getattr(along, axis.replace("-", "_")) for axis in args.axis or AXES)
        tables = [table for axis in axes for table in axis()]
    sweep.draw(tables, args.picture)
    options.report(args, tables, sweep.render)


def _growth(args: argparse.Namespace) -> None:
    from fanlab.bench import growth

    check_range("--members", args.members, 1000, 100_000)
    with Progress("fanlab") as progress:
        rows = list(growth.run(args.members, progress))
    options.report(args, rows, growth.render)
