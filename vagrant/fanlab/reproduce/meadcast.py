"""Table I, and figures 16 and 17."""

import random

import networkx as nx

from fanlab import generators
from fanlab.core import Core
from fanlab.plots import Plot
from fanlab.reproduce.report import Report, Row, Samples, Trial
from fanlab.simulation.listed import Meadcast
from fanlab.simulation.network import LARGEST, ideal, unicast

ROUTERS, DIAMETER, STREAM_MB = 100, 16, 800
CAPABLE, DESIGNED = (0, 10, 30, 50, 70, 100), 10
# By the number of end-points: the megabytes of unicast, and the saving for each of CAPABLE.
TABLE_I = {
    100: (761_504, (0, 64.4, 26, 43.1, 51, 64.2)),
    500: (4_136_544, (0, 69.1, 39.2, 58.9, 74.2, 78.2)),
    1000: (8_341_776, (0, 69.7, 40.3, 62.4, 77.6, 81.4)),
}
SIZE, SMALL_SIZE, PAPERS_LIST = 1000, 512, 32


def run(trial: Trial) -> Report:
    report = Report(
        "MEADcast: Explicit Multicast with Privacy Aspects",
        [
            f"Datagrams have {SIZE:,} bytes in table I, and {SMALL_SIZE} in figure 16. The MTU is "
            "1,500, and volumes include Ethernet's header. The sender has its default options.",
            f"A core is a random tree that gains random links until its diameter is {DIAMETER}. "
            "Routes have the fewest hops. The sender is a random end-point.",
            f"In the designed rows (*), the {DESIGNED} routers with the most links are capable, "
            "and have all the end-points.",
        ],
        [
            "The paper has one core and one sender. A saving depends most on how near the sender "
            "its first capable routers are, so single runs differ widely.",
            "Our lists follow the tree, so a shared link carries one copy of each.",
            "In figure 17 the paper's packet is fragmented. Ours never is: the list is cut.",
        ],
    )
    _table_i(trial, report)
    _figure_16(report)
    _figure_17(report)
    return report


def _table_i(trial: Trial, report: Report) -> None:
    samples = Samples()
    for rng in trial.each("table I"):
        graph = generators.flat(ROUTERS, DIAMETER, rng)
        for hosts in TABLE_I:
            sites = rng.choices(range(ROUTERS), k=hosts)
            for capable in CAPABLE:
                for name, value in _volumes(graph, sites, capable, rng).items():
                    samples[f"{name}, {hosts:,}"][capable].append(value)
    means, curves = samples.means(), {}
    for hosts, (megabytes, savings) in TABLE_I.items():
        ours, best = means[f"ours, {hosts:,}"], means[f"ideal, {hosts:,}"]
        name = f"Table I, {hosts:,} end-points"
        report.rows.append(Row(f"{name}: unicast, MB", megabytes, means[f"MB, {hosts:,}"][0]))
        for capable, saving in zip(CAPABLE, savings, strict=True):
            routers = f"{capable}{'*' * (capable == DESIGNED)} capable"
            report.rows.append(
                Row(f"{name}, {routers}: % saved", saving, ours[capable], best[capable])
            )
        for label, values in (
            ("paper", savings),
            ("ours", ours.values()),
            ("ideal", best.values()),
        ):
            points = zip(CAPABLE, values, strict=True)
            curves[f"{label}, {hosts:,}"] = {x: y for x, y in points if x != DESIGNED}
    report.plots.append(Plot("Table I, by end-points", "capable routers", "% saved", curves))


def _volumes(
    graph: nx.Graph, sites: list[int], capable: int, rng: random.Random
) -> dict[str, float]:
    chosen = rng.sample(range(ROUTERS), capable)
    if capable == DESIGNED:
        chosen = sorted(graph, key=graph.degree)[-DESIGNED:]
        sites = rng.choices(chosen, k=len(sites))
    plain = [f"r{router}" for router in graph if router not in chosen]
    core = Core(generators.populate(graph, sites[0], [(s, 1) for s in sites[1:]], plain=plain))
    source, *receivers = core.topology.hosts
    simulation = Meadcast(core, source)
    simulation.join(receivers)
    alone = unicast(core, source, receivers, SIZE).total()
    return {
        "MB": alone * STREAM_MB / SIZE,
        "ours": 100 * (1 - simulation.send(SIZE).bytes.total() / alone),
        "ideal": 100 * (1 - ideal(core, source, receivers, SIZE).total() / alone),
    }


def _one_router(receivers: int) -> Meadcast:
    core = Core(generators.populate(nx.empty_graph(1), 0, [(0, 1)] * receivers))
    return Meadcast(core, generators.SOURCE, max_entries=PAPERS_LIST)


def _figure_16(report: Report) -> None:
    simulation, volumes, packets = _one_router(120), {}, {0: 0}
    for count, host in enumerate(simulation.core.topology.hosts[1:], start=1):
        simulation.join([host])
        traffic = simulation.send(SMALL_SIZE)
        volumes[count], packets[count] = traffic.bytes.total() / 1000, traffic.packets[0]
    critical = [count for count in volumes if count > 1 and packets[count] > packets[count - 1]]
    for number, (paper, ours) in enumerate(zip((32, 63, 94), critical, strict=True), start=2):
        report.rows.append(Row(f"Figure 16: receivers that take {number} packets", paper, ours))
    report.plots.append(Plot("Figure 16", "receivers", "kB on all links", {"ours": volumes}))


def _figure_17(report: Report) -> None:
    simulation = _one_router(PAPERS_LIST - 1)
    core, (source, *receivers) = simulation.core, simulation.core.topology.hosts
    simulation.join(receivers)
    sent = {size: simulation.send(size) for size in range(400, LARGEST + 1, 4)}
    largest = max(size for size, traffic in sent.items() if traffic.packets[0] == 1)
    report.rows.append(Row("Figure 17: the most bytes that one packet takes to 31", None, largest))
    curves = {
        "ours": {size: traffic.bytes.total() / 1000 for size, traffic in sent.items()},
        "unicast": {size: unicast(core, source, receivers, size).total() / 1000 for size in sent},
    }
    report.plots.append(Plot("Figure 17", "bytes in a datagram", "kB on all links", curves))
