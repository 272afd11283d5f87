"""Draws a lab's topology twice, with each link as wide as its measured load."""

import itertools
from pathlib import Path

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fanlab.demo import Result
from fanlab.topology import Topology

_Point = tuple[float, float]

_INK, _PLAIN, _ACCENT, _UNICAST = "#22303c", "#9aa5b1", "#0b7a75", "#c8553d"
_WIDEST = 14.0


def draw(topology: Topology, result: Result, path: Path) -> None:
    places = _layout(topology)
    heaviest = max(*result.unicast_bytes, *result.fancast_bytes, 1)
    figure = Figure(figsize=(15, 8), layout="constrained")
    panels = (
        ("Unicast", result.unicast_bytes, _UNICAST),
        ("fancast", result.fancast_bytes, _ACCENT),
    )
    for axes, (title, loads, colour) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.set_title(f"{title}: {_amount(sum(loads))} on all links", color=_INK, fontsize=15)
        axes.set_axis_off()
        for index, load in enumerate(loads):
            width = 0.6 + _WIDEST * load / heaviest
            _draw_link(axes, topology, places, index, width, colour, _amount(load))
        _draw_nodes(axes, topology, places)

    legend = (("fancast router", _ACCENT, "o"), ("plain router", _PLAIN, "o"), ("host", _INK, "s"))
    handles = [Line2D([], [], ls="", marker=m, color=c, label=text) for text, c, m in legend]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def _layout(topology: Topology) -> dict[str | int, _Point]:
    """A tree that grows from the sender to the right, with a row for each leaf."""
    root = topology.hosts[0]
    tree = nx.bfs_tree(topology.graph(), root)
    depths = nx.shortest_path_length(tree, root)
    rows = itertools.count()
    places: dict[str | int, _Point] = {}
    for vertex in nx.dfs_postorder_nodes(tree, root):
        below = [places[child][1] for child in tree[vertex]]
        row = (min(below) + max(below)) / 2 if below else -next(rows)
        places[vertex] = (depths[vertex], row)
    return places


def _draw_link(
    axes: Axes,
    topology: Topology,
    places: dict[str | int, _Point],
    index: int,
    width: float,
    colour: str,
    label: str,
) -> None:
    members = topology.links[index]
    if len(members) == 2:
        (x0, y0), (x1, y1) = places[members[0]], places[members[1]]
        axes.plot((x0, x1), (y0, y1), lw=width, color=colour, solid_capstyle="round")
        middle = ((x0 + x1) / 2, (y0 + y1) / 2)
    else:
        # The load is drawn on the leg that feeds the LAN.
        hub, feeder = places[index], min(places[member] for member in members)
        for x, y in (places[member] for member in members):
            heavy = (x, y) == feeder
            axes.plot((x, hub[0]), (y, hub[1]), lw=width if heavy else 0.6, color=colour)
        middle = ((feeder[0] + 2 * hub[0]) / 3, (feeder[1] + 2 * hub[1]) / 3)
    offset = (0, width / 2 + 6)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    axes.annotate(label, middle, offset, textcoords="offset points", ha="center", size=8, bbox=box)


def _draw_nodes(axes: Axes, topology: Topology, places: dict[str | int, _Point]) -> None:
    for host in topology.hosts:
        axes.plot(*places[host], marker="s", markersize=4, color=_INK)
        side, shift = ("right", -12) if host == topology.hosts[0] else ("left", 6)
        axes.annotate(host, places[host], (shift, -2), textcoords="offset points", ha=side, size=7)
    for router in topology.routers:
        colour = _PLAIN if router in topology.plain else _ACCENT
        axes.plot(*places[router], marker="o", markersize=24, color=colour, markeredgecolor="white")
        axes.annotate(router, places[router], ha="center", va="center", color="white", size=9)


def _amount(count: int) -> str:
    return f"{count / 1e6:.1f} MB" if count >= 1e5 else f"{count / 1e3:.0f} kB"
