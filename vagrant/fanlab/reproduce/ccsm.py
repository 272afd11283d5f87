"""Figures 9 and 10."""

import random
import statistics

import networkx as nx

from fanlab import generators
from fanlab.core import Core
from fanlab.plots import Plot
from fanlab.reproduce.report import Report, Row, Samples, Trial
from fanlab.simulation.native import Ccsm

ROUTERS, RECEIVERS = 4000, 200


def run(trial: Trial) -> Report:
    costs, delays = Samples(), Samples()
    for rng in trial.each("figures 9 and 10"):
        _grow_a_group(generators.power_law(ROUTERS, rng), rng, costs, delays)
    figure_9, figure_10 = costs.means(), delays.means()
    cheaper = [n for n, cost in figure_9["CCSM"].items() if cost < figure_9["PIM-SM"][n]]
    nearer = [n for n, hops in figure_10["CCSM"].items() if hops <= figure_10["PIM-SM"][n]]
    rows = [Row("Figure 9: receivers up to which CCSM costs less", 54, max(cheaper, default=0))]
    for name, curve in figure_9.items():
        rows.append(
            Row(f"Figure 9: hops for each join, {name}", None, statistics.fmean(curve.values()))
        )
    share = 100 * len(nearer) / RECEIVERS
    rows.append(Row("Figure 10: % of group sizes at which CCSM is no slower", 100, share))
    for name, curve in figure_10.items():
        rows.append(
            Row(f"Figure 10: hops at {RECEIVERS} receivers, {name}", None, curve[RECEIVERS])
        )
    return Report(
        "A Central-Controllable and Secure Multicast System Based on Universal Identifier Network",
        [
            "The graph grows by preferential attachment, to the paper's 4,000 routers and 6,659 "
            "links, with up to 64 at one router. The MMC and the RP are at the elected root.",
            f"{RECEIVERS} receivers join in turn. A join costs CCSM the hops from its ASR to the "
            "MMC, and from there to each router whose entries change.",
            "PIM-SM grafts a receiver on the nearest router of its tree, as the paper has it. "
            "A delay is the mean of the hops from the root to each receiver.",
        ],
        [
            "Our CCSM never costs less than a graft. Every router of a new branch needs a message "
            "from the MMC, where a graft passes them all with one. The paper does not say which "
            "messages it counts.",
            "PIM-SM as RFC 7761 has it joins along the route to the RP, and so has CCSM's delay.",
        ],
        rows,
        [
            Plot("Figure 9", "receivers", "hops of messages for one join", figure_9),
            Plot("Figure 10", "receivers", "mean hops from the root", figure_10),
        ],
    )


def _grow_a_group(graph: nx.Graph, rng: random.Random, costs: Samples, delays: Samples) -> None:
    source, *sites = rng.sample(range(ROUTERS), RECEIVERS + 1)
    core = Core(generators.populate(graph, source, [(site, 1) for site in sites]))
    simulation = Ccsm(core, generators.SOURCE)
    tree, boxes = simulation.tree(), simulation.routing.outboxes
    hops, ours, grafted = tree.spt.distances, [], []
    pim = {core.numbers[name]: 0 for name, rid in simulation.rids.items() if rid == tree.root}
    for count, (site, host) in enumerate(zip(sites, core.topology.hosts[1:], strict=True), 1):
        before = {rid: box.version for rid, box in boxes.items()}
        simulation.join([host])
        ours.append(hops[simulation.rids[f"r{site}"]])
        told = (rid for rid, box in boxes.items() if box.version != before.get(rid, 0))
        costs["CCSM"][count].append(ours[-1] + sum(hops[rid] for rid in told))

        near = next(filter(None, (pim.keys() & layer for layer in nx.bfs_layers(graph, [site]))))
        branch = nx.shortest_path(graph, min(near, key=lambda router: (pim[router], router)), site)
        pim |= {router: pim[branch[0]] + step for step, router in enumerate(branch)}
        grafted.append(pim[site])
        costs["PIM-SM"][count].append(len(branch) - 1)
        for name, lengths in (("CCSM", ours), ("PIM-SM", grafted)):
            delays[name][count].append(statistics.fmean(lengths))
