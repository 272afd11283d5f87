"""A topology's routers and links: their IPv6 addresses, and the ways between them. No I/O.

Link N is 2001:db8:N::/64, from 1, and its Mth member is ::M there. Router N is 2001:db8:ffff::N.
"""

import functools
import itertools
import random
from collections import defaultdict
from collections.abc import Sequence
from ipaddress import IPv6Address, IPv6Network

import networkx as nx

from fancast.wire.source_multicast import MAX_BFR_ID
from fanlab.topology import Topology

IPV6_RANGE = IPv6Network("2001:db8::/32")
MOST_LOCATORS = 8

_LOOPBACKS = 0xFFFF
_FIRST = int(IPV6_RANGE[0])

Vertex = str | int  # a router by its name, or a link by its number


def link_address(link: int, position: int) -> IPv6Address:
    """Both count from 0."""
    return IPv6Address(_FIRST | link + 1 << 80 | position + 1)


def link_prefix(link: int) -> IPv6Network:
    return IPv6Network((link_address(link, -1), 64))


class Core:
    def __init__(self, topology: Topology, costs: Sequence[int] = ()) -> None:
        """`costs` has one for each link. Without them, routes have the fewest hops."""
        self.topology = topology
        self.numbers = {router: number for number, router in enumerate(topology.routers)}
        self.agents = dict.fromkeys(r for r in topology.capable if r not in topology.proxies)
        self.link_of: dict[str, int] = {}  # for each host
        self.graph = nx.Graph()
        self.graph.add_nodes_from([*topology.routers, *range(len(topology.links))])
        for link, members in enumerate(topology.links):
            self.graph.add_edges_from((name, link) for name in members if name in self.numbers)
            self.link_of |= {name: link for name in members if name not in self.numbers}
        self.host_links = set(self.link_of.values())
        # No two paths tie, so each is the same both ways, as a strict reverse-path check needs.
        jitter = random.Random(0)
        for _, link, edge in self.graph.edges(data=True):
            edge["weight"] = 2**48 * (costs[link] if costs else 1) + jitter.randrange(2**32)
        self._next: dict[Vertex, dict[Vertex, Vertex]] = defaultdict(dict)  # by the target first

    def address(self, node: str) -> IPv6Address:
        if node in self.numbers:
            return link_address(_LOOPBACKS - 1, self.numbers[node])
        return self.address_on(self.link_of[node], node)

    def address_on(self, link: int, node: str) -> IPv6Address:
        return link_address(link, self.topology.links[link].index(node))

    def owner(self, packed: bytes) -> str:
        subnet, position = packed[4] << 8 | packed[5], (packed[14] << 8 | packed[15]) - 1
        topology = self.topology
        return (topology.routers if subnet == _LOOPBACKS else topology.links[subnet - 1])[position]

    def paths(self, start: Vertex) -> dict[Vertex, list[Vertex]]:
        """To every vertex. In a path, routers and links take turns."""
        return dict(nx.shortest_path(self.graph, start, weight="weight"))

    def explore(self, start: Vertex) -> None:
        """Spares step() a search for each way to or from here."""
        for path in self.paths(start).values():
            self._remember(path)

    def step(self, at: Vertex, target: Vertex) -> Vertex:
        if at not in self._next[target]:
            self._remember(nx.bidirectional_dijkstra(self.graph, at, target)[1])
        return self._next[target][at]

    def path(self, start: Vertex, target: Vertex) -> list[Vertex]:
        path = [start]
        while path[-1] != target:
            path.append(self.step(path[-1], target))
        return path

    def links_between(self, one: str, other: str) -> list[int]:
        ends = (self.link_of.get(node, node) for node in (one, other))
        return [vertex for vertex in self.path(*ends) if isinstance(vertex, int)]

    def sites(self, router: str) -> list[int]:
        """Its links with hosts."""
        return [link for link in self.graph[router] if link in self.host_links]

    def nearest_agent(self, link: int) -> str:
        layers = (self.agents.keys() & layer for layer in nx.bfs_layers(self.graph, [link]))
        return str(min(next(filter(None, layers)), key=self.numbers.__getitem__))

    @functools.cached_property
    def acrs(self) -> dict[str, list[int]]:
        """Each with its links, in the order of their BFR-ids, as far as those last."""
        links = defaultdict(list)
        for link in sorted(self.host_links) if self.agents else ():
            links[self.nearest_agent(link)].append(link)
        return {name: links[name] for name in [n for n in self.agents if n in links][:MAX_BFR_ID]}

    def locators(self, router: str) -> list[str]:
        """An OASIS peer's: its links with hosts, or else its first link."""
        links = self.sites(router) or list(self.graph[router])[:1]
        return [str(link_prefix(link)) for link in links[:MOST_LOCATORS]]

    def _remember(self, path: list[Vertex]) -> None:
        self._next[path[-1]].update(itertools.pairwise(path))
        self._next[path[0]].update(itertools.pairwise(reversed(path)))
