"""Tables 4, 6 and 8."""

import os
import random
from collections.abc import Mapping, Sequence

import networkx as nx

from fanlab import generators
from fanlab.core import Core
from fanlab.plots import Curve, Plot
from fanlab.reproduce import latency
from fanlab.reproduce.report import Report, Row, Samples, Trial
from fanlab.simulation.listed import SourceMulticast

TABLE_4 = {"notification": 8.3833, "management": 0.7090, "D-FIBs": 0.4626}
HOLDERS = ("typical multicast", "RDCM", "M/TCP")
TABLE_6 = {
    1: (176.70, 161.58, 74.19),
    2: (70.14, 60.49, 8.53),
    5: (1.12, -4.48, -35.59),
    10: (-18.38, -23.08, -48.66),
}
STARTERS = ("PIM-DM", "PIM-SM", "M/TCP", "MCTCP")
TABLE_8 = {
    5: (24.36, 0.06, -43.21, -27.14),
    20: (26.97, 0.26, -51.22, -40.36),
    50: (143.51, 100.52, -43.97, -37.01),
    100: (273.09, 201.11, -49.72, -46.29),
}
SIZES = (10, 20, 30, 40, 50)


def run(trial: Trial) -> Report:
    report = Report(
        "The source-multicast: A sender-initiated multicast member management mechanism",
        [
            "Table 4 is measured in a lab, on TC, and needs root. It has the median time from a "
            "packet's leaving the sender to the second copy's arrival, or the acknowledgement's.",
            "A network has 10 to 50 routers and the density of CCSM's graph. Half of them are edge "
            "routers. In table 6 a session has a receiver at each of a random number of them.",
            "We hold an entry for each F-BM of each BIFT, each SCR's tuple and each receiver. "
            "Typical multicast holds one for each router of a tree and each edge router, RDCM one "
            "more for its manager, and M/TCP one more for each receiver.",
            "In table 8 a message costs the sum of its links' costs. Ours are all that the sender "
            "and the routers exchange. PIM-SM has a report from each receiver, joins to a random "
            "RP, and a register. PIM-DM has the reports, a flood and prunes. M/TCP and MCTCP add "
            "a message between the sender and each receiver to the cheaper of those: M/TCP twice.",
        ],
        [
            "The paper times its operations in a P4 switch that passes them on. Ours wait for the "
            "agent, in Python, and for the acknowledgement. Content never waits for them.",
            "Our D-FIB makes its two copies one after the other, where forwarding makes none.",
            "The paper does not say what it counts for the other approaches, so tables 6 and 8 can "
            "agree only in their trend. Ours falls against PIM as receivers grow, where the "
            "paper's rises: one packet lists many of them, and each PIM receiver reports.",
        ],
    )
    trial.progress("table 4")
    times = latency.microseconds() if os.geteuid() == 0 else {}
    report.rows.append(Row("Table 4: IPv6 forwarding, microseconds", 11.2831, times.get("IPv6")))
    for name, paper in TABLE_4.items():
        ours = 100 * (times[name] / times["IPv6"] - 1) if times else None
        report.rows.append(Row(f"Table 4: {name}, % slower", paper, ours))

    states, costs = Samples(), Samples()
    for rng in trial.each("tables 6 and 8"):
        for size in SIZES:
            graph = generators.power_law(size, rng)
            edges = rng.sample(range(size), size // 2)
            _count_state(graph, edges, rng, states)
            for receivers in TABLE_8:
                for name, cost in _set_up_costs(graph, edges, receivers, rng).items():
                    costs[name][receivers].append(cost)
    _compare(report, "Table 6", "sessions", "% more state", states, HOLDERS, TABLE_6)
    _compare(report, "Table 8", "receivers", "% more cost", costs, STARTERS, TABLE_8)
    return report


def _compare(
    report: Report,
    title: str,
    x: str,
    y: str,
    samples: Samples,
    others: Sequence[str],
    paper: Mapping[int, Sequence[float]],
) -> None:
    """Equations 1 and 2."""
    means, curves = samples.means(), dict[str, Curve]()
    for column, other in enumerate(others):
        ours = {n: 100 * (means["ours"][n] / means[other][n] - 1) for n in paper}
        curves |= {f"paper, {other}": {n: paper[n][column] for n in paper}, f"ours, {other}": ours}
        report.rows += [
            Row(f"{title}, {x} {n}: {y} than {other}", paper[n][column], ours[n]) for n in paper
        ]
    report.plots.append(Plot(title, x, y, curves))


def _tree(core: Core, root: str, leaves: Sequence[str]) -> set[int]:
    return {link for leaf in leaves for link in core.links_between(root, leaf)} - core.host_links


def _count_state(graph: nx.Graph, edges: list[int], rng: random.Random, samples: Samples) -> None:
    core = Core(generators.populate(graph, edges[0], [(edge, 1) for edge in edges[1:]]))
    totals = dict.fromkeys(("ours", *HOLDERS), 0)
    for sessions in range(1, max(TABLE_6) + 1):
        source, *receivers = rng.sample(core.topology.hosts, rng.randint(2, len(edges)))
        simulation = SourceMulticast(core, source)
        simulation.join(receivers)
        totals["ours"] += simulation.state().total() + simulation.forwarding_masks() * (
            sessions == 1
        )
        typical = len(_tree(core, source, receivers)) + 1 + len(receivers)
        for name, more in zip(HOLDERS, (0, 1, len(receivers)), strict=True):
            totals[name] += typical + more
        for name, total in totals.items():
            samples[name][sessions].append(total)


def _set_up_costs(
    graph: nx.Graph, edges: list[int], count: int, rng: random.Random
) -> dict[str, float]:
    topology = generators.populate(graph, edges[0], generators.scatter(edges[1:], count, rng))
    costs = [rng.randint(1, 10) for _ in topology.links]
    core, (source, *receivers) = Core(topology, costs), topology.hosts
    simulation = SourceMulticast(core, source)
    simulation.join(receivers)

    def cost(links: Sequence[int] | set[int]) -> int:
        return sum(costs[link] for link in links)

    reports, rp = cost([core.link_of[host] for host in receivers]), rng.choice(topology.routers)
    backbone = set(range(len(costs))) - core.host_links
    dense = reports + cost(backbone) + cost(backbone - _tree(core, source, receivers))
    sparse = reports + cost(_tree(core, rp, receivers)) + cost(core.links_between(source, rp))
    handshakes = sum(cost(core.links_between(source, host)) for host in receivers)
    others = (dense, sparse, min(dense, sparse) + 2 * handshakes, min(dense, sparse) + handshakes)
    ours = cost(list(simulation.control.packets.elements()))
    return {"ours": ours, **dict(zip(STARTERS, others, strict=True))}
