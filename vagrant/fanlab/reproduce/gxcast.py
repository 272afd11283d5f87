"""The packet counts of section III-B, and figures 4 and 5."""

import random
from collections import Counter

import networkx as nx

from fancast.xcast.gxcast import Sizes
from fanlab import generators
from fanlab.core import Core
from fanlab.plots import Plot
from fanlab.reproduce.report import Report, Row, Samples, Trial
from fanlab.simulation.listed import Xcast

IPV4, IPV6 = Sizes(576, 36, 4), Sizes(1280, 56, 16)  # the paper's MTU, E and IP
N_M = 70
LANS, PACKETS = (1, 2, 3, 5, 10, 15, 20), (1, 2, 3, 5, 10, 15, 20)
SIZE = 64


def run(trial: Trial) -> Report:
    abilene, by_lans, by_packets = generators.backbone("abilene"), Samples(), Samples()
    for rng in trial.each("figures 4 and 5"):
        for lans in LANS:
            for name, cost in _costs(abilene, lans, 3, rng).items():
                by_lans[name][lans].append(cost)
        for packets in PACKETS:
            for name, cost in _costs(abilene, 5, packets, rng).items():
                by_packets[name][packets].append(cost)
    figure_4, figure_5 = by_lans.means(), by_packets.means()
    unsorted, gain = figure_4["unsorted"], 1 - figure_5["sorted"][10] / figure_5["unsorted"][10]
    counts = {n_m: IPV6.packets(70, 10_000, n_m) for n_m in range(1, IPV6.n_max + 1)}
    return Report(
        "GXcast: Generalized Explicit Multicast Routing Protocol",
        [
            "The source is at a random node, and each destination on a random LAN. Routes have the "
            "fewest hops, and a tree's cost is the backbone links that its packet crosses.",
            f"The packets are IPv6, with {SIZE} bytes of data. LANs get their prefixes in a random "
            "order, which is all that sorting sees of the paper's random class C networks.",
            f"In figure 5 each packet has {N_M} destinations.",
        ],
        [
            "Sorting gains less than in figure 5. One of 10 sorted lists spans 6 or 7 LANs at "
            "random nodes, and their tree from a random source has over 6 of the 10 links. The "
            "paper does not say where its source is, nor how many destinations that figure has."
        ],
        [
            Row("n_max, IPv4", 134, IPV4.n_max),
            Row("n_max, IPv6", 76, IPV6.n_max),
            Row("n_M for the lowest delay, IPv4", 11, IPV4.n_m("lowest-delay")),
            Row("n_M for the lowest delay, IPv6", 8, IPV6.n_m("lowest-delay")),
            Row("Packets for 70 members and 10,000 bytes, n_M = 76", 97, counts[76]),
            Row("The same, n_M = 38", 34, counts[IPV6.n_m("fewest-packets")]),
            Row("Figure 4: cost unsorted", 30, sum(unsorted.values()) / len(unsorted)),
            Row("Figure 4: cost sorted, 1 LAN at each node", None, figure_4["sorted"][1]),
            Row("Figure 4: cost sorted, 20 LANs at each node", None, figure_4["sorted"][20]),
            Row("Figure 5: % that sorting gains at 10 packets", 50, 100 * gain),
        ],
        [
            Plot("70 members, 10,000 bytes", "n_M", "packets", {"ours": counts}, "y"),
            Plot("Figure 4", "LANs at each node", "cost of the trees", figure_4),
            Plot("Figure 5", "packets", "cost of the trees", figure_5),
        ],
    )


def _costs(graph: nx.Graph, lans: int, packets: int, rng: random.Random) -> dict[str, int]:
    sites = rng.sample([*graph] * lans, len(graph) * lans)
    hosts = Counter(rng.choices(range(len(sites)), k=N_M * packets))
    used = [(sites[lan], count) for lan, count in sorted(hosts.items())]
    core = Core(generators.populate(graph, rng.choice(sites), used))
    source, *receivers = core.topology.hosts
    rng.shuffle(receivers)
    backbone = [link for link in range(len(core.topology.links)) if link not in core.host_links]

    def cost(members: list[str]) -> int:
        simulation = Xcast(core, source, policy=N_M)
        simulation.join(members)
        crossings = simulation.send(SIZE).packets
        return sum(crossings[link] for link in backbone)

    # The sender always sorts. With a sender for each list, the lists stay in the order of joining.
    lists = (receivers[start : start + N_M] for start in range(0, len(receivers), N_M))
    return {"unsorted": sum(map(cost, lists)), "sorted": cost(receivers)}
