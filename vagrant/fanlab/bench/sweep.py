"""`fanlab sweep`: the cost of a copy as one thing after another varies."""

import contextlib
import os
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from fancast.command import table
from fancast.wire.ip import FLOWS
from fanlab.bench import methods
from fanlab.bench.rig import Rig, open_rig
from fanlab.bench.workloads import MOST_COPIES, WORKLOADS
from fanlab.plots import Plot, draw_plots

FAN_OUTS = (2, 4, 8, 16, 32, 64, 256, 1024)  # the last ones for D-FIBs alone
SIZES = (64, 256, 512, 1024, 1316)
GROUPS = (1, 100, 10_000)
RECEIVERS, SIZE = 32, 512  # while another thing varies
TIMED_PACKETS = 101
SHORT_ROUNDS, SHORT_SECONDS = 30, 0.01  # in place of each usual round


class Table(NamedTuple):
    title: str
    unit: str
    columns: dict[int | str, dict[str, float]]  # each with a figure for each method


class Sweep:
    def __init__(self, rounds: int, seconds: float, progress: Callable[[str], None]) -> None:
        self._timing, self._progress = (rounds, seconds), progress

    def fan_out(self) -> Iterator[Table]:
        columns = {n: self._costs(f"{n:,} receivers", receivers=n) for n in FAN_OUTS}
        yield Table("Receivers", "ns per copy", dict(columns.items()))

    def payload(self) -> Iterator[Table]:
        columns = {size: self._costs(f"{size:,} bytes", size=size) for size in SIZES}
        yield Table("Bytes", "ns per copy", dict(columns.items()))

    def groups(self) -> Iterator[Table]:
        """As one host's are, and then as if each had a source of its own."""
        columns: dict[int | str, dict[str, float]] = {
            n: self._costs(f"{n:,} groups", groups=n, flows=FLOWS) for n in GROUPS
        }
        most = GROUPS[-1]
        columns[f"{most:,} flows"] = self._costs(f"{most:,} flows", groups=most, flows=most)
        yield Table("Groups", "ns per copy", columns)

    def latency(self) -> Iterator[Table]:
        with self._rig("latency", MOST_COPIES) as rig:
            rig.measure(1, self._timing[1])
            spreads = {name: ns / 1000 for name, ns in rig.spreads(TIMED_PACKETS).items()}
        yield Table("First to last copy", "microseconds", {MOST_COPIES: spreads})

    def cores(self) -> Iterator[Table]:
        if len(os.sched_getaffinity(0)) > 1:
            with self._rig("a second core", MOST_COPIES, queues=2) as rig:
                one, two = (rig.measure(*self._timing, cores=cores) for cores in (1, 2))
            yield Table("Cores", "times one core", {2: {n: one[n] / two[n] for n in one}})

    def bystanders(self) -> Iterator[Table]:
        """Best rounds differ by more than these do, so it takes the median of many short ones."""
        self._progress("traffic that is not ours")
        with open_rig(1, SIZE) as rig:
            methods.add_bystanders(rig)
            rounds = rig.rounds(SHORT_ROUNDS * self._timing[0], SHORT_SECONDS)

        def extra(name: str, end: str) -> float:
            return 100 * (statistics.median(r[name + end] / r["plain" + end] for r in rounds) - 1)

        names = [f"{kind}-{hook}" for hook in methods.HOOKS for kind in ("plain", "fancast")]
        columns: dict[int | str, dict[str, float]] = {
            feed: {name.replace("plain", "empty"): extra(name, end) for name in names}
            for feed, end in methods.FEEDS.items()
        }
        yield Table("Other traffic, fed", "% more time than with no program", columns)

    def _costs(self, what: str, **shape: int) -> dict[str, float]:
        with self._rig(what, **shape) as rig:
            return rig.measure(*self._timing)

    @contextlib.contextmanager
    def _rig(
        self,
        what: str,
        receivers: int = RECEIVERS,
        size: int = SIZE,
        queues: int = 1,
        groups: int = 1,
        flows: int = 1,
    ) -> Iterator[Rig]:
        self._progress(what)
        with open_rig(receivers, size, queues) as rig:
            methods.add_baselines(rig)
            protocols = WORKLOADS if receivers <= MOST_COPIES else ["source-multicast"]
            methods.add_protocols(rig, protocols, groups, flows)
            yield rig


def render(tables: list[Table]) -> str:
    return "\n\n".join(map(_render, tables))


def _render(found: Table) -> str:
    digits, columns = 0 if found.unit.startswith("ns") else 2, found.columns.values()
    rows = [
        (name, *(f"{c[name]:,.{digits}f}" if name in c else "-" for c in columns))
        for name in dict.fromkeys(name for column in columns for name in column)
    ]
    heading = (f"{found.title} ({found.unit})", *map(str, found.columns))
    return table([text.upper() for text in heading], rows, "<" + ">" * len(columns))


def draw(tables: list[Table], path: Path) -> None:
    """Those that have a curve."""
    plots = []
    for title, unit, columns in tables:
        points = {x: column for x, column in columns.items() if isinstance(x, int)}
        if len(points) > 1:
            curves = {
                name: {x: column[name] for x, column in points.items() if name in column}
                for name in next(iter(points.values()))
            }
            plots.append(Plot("", title, unit, curves, "xy"))
    if plots:
        draw_plots(plots, path)
