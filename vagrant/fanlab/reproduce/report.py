"""What a reproduction is given, what it finds, and how that is shown."""

import random
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fancast.command import table
from fanlab.plots import Curve, Plot


class Trial(NamedTuple):
    seed: int
    runs: int  # a figure is the mean of so many
    progress: Callable[[str], None] = lambda _: None

    def each(self, part: str) -> Iterable[random.Random]:
        """A generator for each run. Those of one part do not depend on the other parts."""
        for run in range(self.runs):
            self.progress(f"{part}, run {run + 1} of {self.runs}")
            yield random.Random(f"{self.seed} {part} {run}")


class Samples(defaultdict[str, defaultdict[Any, list[float]]]):
    """By the name of a curve, and then by its x."""

    def __init__(self) -> None:
        super().__init__(lambda: defaultdict(list))

    def means(self) -> dict[str, Curve]:
        return {
            name: {x: statistics.fmean(ys) for x, ys in points.items()}
            for name, points in self.items()
        }


class Row(NamedTuple):
    name: str
    paper: float | None  # None where the paper's text gives no number
    ours: float | None
    ideal: float | None = None


@dataclass
class Report:
    title: str
    parameters: list[str] = field(default_factory=list)  # those that the paper leaves out
    differences: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        rows = [row._asdict() for row in self.rows]
        return vars(self) | {"rows": rows, "plots": [plot._asdict() for plot in self.plots]}

    def render(self) -> str:
        width = 3 + any(row.ideal is not None for row in self.rows)
        rows = [(name, *map(_number, figures))[:width] for name, *figures in self.rows]
        sections = (
            self.title,
            table(("", "PAPER", "OURS", "IDEAL")[:width], rows, "<>>>"),
            _listed("Our choices, where the paper is silent", self.parameters),
            _listed("Where we differ", self.differences),
        )
        return "\n\n".join(filter(None, sections))


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _listed(heading: str, items: Sequence[str]) -> str:
    lines = [
        textwrap.fill(item, 100, initial_indent="- ", subsequent_indent="  ") for item in items
    ]
    return "\n".join([f"{heading}:", *lines]) if lines else ""
