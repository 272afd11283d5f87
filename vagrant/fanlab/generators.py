"""Topologies that no one writes by hand: random ones, and real backbones."""

import itertools
import random
import re
from collections.abc import Sequence
from typing import Any

import networkx as nx
import topohub

from fancast.errors import InputError
from fancastd.ccsm.protocol import MAX_LINKS
from fanlab.topology import MAX_LAN, Topology

SOURCE = "s"
BACKBONES = {"abilene": "topozoo/Abilene", "geant": "topozoo/Geant2012"}

_LINKS_PER_ROUTER = 6659 / 4000  # as in the graph of CCSM's paper
_KEY = re.compile(r"[\w-]+(/[\w-]+)+")


def backbone(name: str) -> nx.Graph:
    """One of BACKBONES, or any key of the topohub package."""
    key = BACKBONES.get(name.strip().lower(), name.strip())
    try:
        found = topohub.get(key if _KEY.fullmatch(key) else "none/none")
    except KeyError:
        known = ", ".join(BACKBONES)
        raise InputError(
            f"unknown backbone {name!r}: choose from {known}, or give a key of topohub's"
        ) from None
    graph = nx.Graph((edge["source"], edge["target"]) for edge in found["edges"])
    return nx.convert_node_labels_to_integers(graph)


def flat(routers: int, diameter: int, rng: random.Random) -> nx.Graph:
    """A uniformly random tree, which gains random links until it has this diameter."""
    while True:
        graph = nx.from_prufer_sequence([rng.randrange(routers) for _ in range(routers - 2)])
        while (found := nx.diameter(graph)) > diameter:
            graph.add_edge(*rng.sample(range(routers), 2))
        if found == diameter:
            return graph


def power_law(routers: int, rng: random.Random) -> nx.Graph:
    """Each link prefers routers that have many, as in the Internet, up to the most CCSM takes."""
    graph, ends = nx.empty_graph(1), [0]
    wanted = min(round(routers * _LINKS_PER_ROUTER), routers * (routers - 1) // 2)
    while len(ends) // 2 < wanted:
        one = len(graph) if len(graph) < routers else rng.choice(ends)
        other = rng.choice(ends)
        has_room = all(len(graph.adj.get(end, ())) < MAX_LINKS for end in (one, other))
        if has_room and one != other and not graph.has_edge(one, other):
            graph.add_edge(one, other)
            ends += (one, other)
    return graph


def scatter(sites: Sequence[int], hosts: int, rng: random.Random) -> list[tuple[int, int]]:
    """A LAN at each site that some of the hosts choose, or several if one cannot hold them."""
    counts = dict.fromkeys(sites, 0)
    for site in rng.choices(sites, k=hosts):
        counts[site] += 1
    most = MAX_LAN - 1
    return [(site, min(most, n - done)) for site, n in counts.items() for done in range(0, n, most)]


def populate(
    graph: nx.Graph, source: int, lans: Sequence[tuple[int, int]], **fields: Any
) -> Topology:
    """Router N is rN. The source has the first link, and each LAN is a router with so many hosts.

    The result is not validated, so it may be larger than a lab can be.
    """
    names = (f"e{number}" for number in itertools.count(1))
    access = [[f"r{router}", *itertools.islice(names, hosts)] for router, hosts in lans]
    return Topology.model_construct(
        routers=[f"r{router}" for router in sorted(graph)],
        hosts=[SOURCE, *(host for link in access for host in link[1:])],
        links=[[f"r{source}", SOURCE], *access, *([f"r{a}", f"r{b}"] for a, b in graph.edges)],
        **fields,
    )
