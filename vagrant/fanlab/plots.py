"""Curves, side by side in one picture."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

Curve = Mapping[Any, float]

# Curves whose names differ only in these share a colour.
_STYLES = {"paper": "--", "ours": "-", "ideal": ":", "-tc": "--", "-xdp": "-"}
_VARIANT = re.compile("|".join(_STYLES))


class Plot(NamedTuple):
    title: str
    x: str
    y: str
    curves: Mapping[str, Curve]
    log: str = ""  # the axes that are logarithmic


def draw_plots(plots: Sequence[Plot], path: Path) -> None:
    figure = Figure(figsize=(5.5 * len(plots), 5), layout="constrained")
    for axes, plot in zip(figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True):
        colours: dict[str, str] = {}
        for name, curve in plot.curves.items():
            colour = colours.setdefault(_VARIANT.sub("", name), f"C{len(colours)}")
            style = _STYLES[found[0]] if (found := _VARIANT.search(name)) else "-"
            axes.plot(*zip(*curve.items(), strict=True), style, color=colour, label=name)
        scales = {f"{axis}scale": "log" for axis in plot.log}
        axes.set(title=plot.title, xlabel=plot.x, ylabel=plot.y, **scales)
        axes.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.13))
    figure.savefig(path, dpi=110)
