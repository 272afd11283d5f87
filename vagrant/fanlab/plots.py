"""Curves, side by side in one picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

Curve = Mapping[Any, float]


class Plot(NamedTuple):
    title: str
    x: str
    y: str
    curves: Mapping[str, Curve]  # a paper's is dashed, and so is one on TC
    log: str = ""  # the axes that are logarithmic


def draw_plots(plots: Sequence[Plot], path: Path) -> None:
    figure = Figure(figsize=(5.5 * len(plots), 4.5), layout="constrained")
    for axes, plot in zip(figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True):
        for name, curve in plot.curves.items():
            style = "--" if name.startswith("paper") or name.endswith("-tc") else "-"
            axes.plot(*zip(*curve.items(), strict=True), style, label=name)
        scales = {f"{axis}scale": "log" for axis in plot.log}
        axes.set(title=plot.title, xlabel=plot.x, ylabel=plot.y, **scales)
        axes.legend(fontsize=8, ncols=1 + len(plot.curves) // 8)
    figure.savefig(path, dpi=110)
