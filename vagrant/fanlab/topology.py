"""The topology file. docs/lab.md describes it."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import networkx as nx
from pydantic import AfterValidator, Field, model_validator

from fancast.errors import InputError
from fancastd import schema
from fancastd.config import Config, ProtocolName
from fancastd.schema import Section

WITH_EDGE = ("xcast", "ccsm", "oasis")
MAX_NODES = 4096
MAX_LINKS = 8192
MAX_LAN = 1000  # a Linux bridge has 1,023 ports

_NODE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,11}")  # "to-NAME" must fit an interface name


def _node_name(name: str) -> str:
    if not _NODE_NAME.fullmatch(name.strip()):
        raise ValueError(f"{name!r} is not a node name: use up to 12 letters, digits, '-' and '_'")
    return name.strip()


Name = Annotated[str, AfterValidator(_node_name)]
Names = Annotated[list[Name], Field(max_length=MAX_NODES)]
Members = Annotated[list[Name], Field(min_length=2, max_length=MAX_LAN)]


class Detour(Section):
    """A route that replaces the shortest one."""

    at: Name
    to: Name
    via: Name


class LinkMtu(Section):
    link: Members
    mtu: Annotated[int, Field(ge=1280, le=9000)]


class LinkRate(Section):
    """How fast each interface of a link sends, and how many packets may wait there."""

    link: Members
    mbit: Annotated[float, Field(ge=0.01, le=100_000)]
    queue: Annotated[int, Field(ge=1, le=1_000_000)] = 1000


class Medium(Section):
    """What a link of two nodes is made of, in place of a bare veth pair."""

    link: Annotated[list[Name], Field(min_length=2, max_length=2)]
    kind: Literal[
        "vlan", "bond", "bridge", "tun", "rawip", "wireguard", "ppp",
        "gre", "ip6gre", "ipip", "sit", "ip6tnl", "xfrm", "vti", "vti6",
    ]  # fmt: skip


class MmcSpec(Section):
    node: Name | None = None  # the first router, by default
    controllers: Annotated[int, Field(ge=1, le=5)] = 1
    settings: dict[str, Any] = {}


class Topology(Section):
    protocol: ProtocolName = "meadcast"
    routers: Names = []
    plain: Names = []
    proxies: Names = []
    hosts: Names = []
    links: Annotated[list[Members], Field(min_length=1, max_length=MAX_LINKS)]
    routes: list[Detour] = []
    mtus: list[LinkMtu] = []
    media: list[Medium] = []
    rates: list[LinkRate] = []
    routing: Literal["static", "ospf"] = "static"
    tunnels: bool = True
    mmcs: Annotated[list[MmcSpec], Field(min_length=1, max_length=16)] = [MmcSpec()]
    agent: dict[str, Any] = {}

    @property
    def nodes(self) -> list[str]:
        return self.routers + self.hosts

    @property
    def capable(self) -> list[str]:
        """The routers that run an agent."""
        plain = set(self.plain)
        return [router for router in self.routers if router not in plain]

    def mtu(self, link: list[str]) -> int:
        return next((item.mtu for item in self.mtus if set(item.link) == set(link)), 1500)

    def medium(self, link: list[str]) -> str:
        return next((item.kind for item in self.media if set(item.link) == set(link)), "veth")

    def rate(self, link: list[str]) -> LinkRate | None:
        return next((item for item in self.rates if set(item.link) == set(link)), None)

    def link_number(self, *members: str) -> int:
        """Of the first link that has all these nodes, from 0."""
        for number, link in enumerate(self.links):
            if set(members) <= set(link):
                return number
        raise InputError(f"no link joins {' and '.join(members)}")

    def graph(self) -> nx.Graph:
        """Nodes by name and links by number, with an edge for each interface."""
        graph = nx.Graph()
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(
            (node, index) for index, link in enumerate(self.links) for node in link
        )
        return graph

    def way_up(self, proxy: str) -> list[str | int]:
        """From a proxy, through links and other proxies, to the nearest router that is none."""
        links = range(len(self.links))
        paths = nx.shortest_path(self.graph().subgraph([*self.capable, *links]), proxy)
        ways = [paths[r] for r in self.capable if r in paths and r not in self.proxies]
        if not ways:
            raise ValueError(f"proxies: {proxy!r} has no way up to a router that runs the protocol")
        return list(min(ways, key=len))

    @model_validator(mode="after")
    def _is_a_network(self) -> Self:
        self._check_names()
        self._check_links()
        self._check_extras()
        return self

    def _check_names(self) -> None:
        if twice := _repeated(self.nodes):
            raise ValueError(f"{twice!r} is listed twice among the routers and hosts")
        routers, capable = set(self.routers), set(self.capable)
        for name in self.plain:
            if name not in routers:
                raise ValueError(f"plain: {name!r} is not among the routers")
        for name in self.proxies:
            if name not in capable:
                raise ValueError(f"proxies: {name!r} is not among the routers that run an agent")
            if self.protocol not in WITH_EDGE:
                raise ValueError(f"proxies: {self.protocol} has no multicast edge")

    def _check_links(self) -> None:
        nodes = set(self.nodes)
        for link in self.links:
            if strangers := [name for name in link if name not in nodes]:
                raise ValueError(f"links: {strangers[0]!r} is not among the routers or hosts")
            if twice := _repeated(link):
                raise ValueError(f"links: {twice!r} stands twice in one link")
        if twice := _repeated([" and ".join(sorted(link)) for link in self.links]):
            raise ValueError(f"links: {twice} are joined twice")

        graph = self.graph()
        for host in self.hosts:
            if graph.degree[host] > 1:
                raise ValueError(f"host {host!r} has several links: make it a plain router")
        reached = nx.node_connected_component(graph, self.nodes[0])
        if apart := [name for name in self.nodes if name not in reached]:
            raise ValueError(f"links: no path joins {apart[0]!r} to {self.nodes[0]!r}")

    def _check_proxies(self) -> None:
        """Each must reach a router that is no proxy, without crossing a plain one."""
        proxies, capable = set(self.proxies), set(self.capable)
        agents = self.graph().subgraph([*capable, *range(len(self.links))])
        for part in nx.connected_components(agents) if proxies else ():
            if (routers := part & capable) and routers <= proxies:
                self.way_up(min(routers))  # which says what is wrong

    def _check_extras(self) -> None:
        self._check_proxies()
        graph, routers = self.graph(), set(self.routers)
        links_of = {node: set(graph[node]) for node in self.nodes}
        for route in self.routes:
            if route.to not in links_of or route.to == route.at:
                raise ValueError(f"routes: {route.to!r} is not another node")
            is_router = route.via in routers and route.via != route.at
            if not is_router or links_of[route.via].isdisjoint(links_of.get(route.at, set())):
                raise ValueError(f"routes: {route.via!r} is not a router next to {route.at!r}")
        for mmc in self.mmcs:
            if mmc.node not in (None, *self.nodes):
                raise ValueError(f"mmcs: {mmc.node!r} is not among the routers or hosts")
        links = set(map(frozenset, self.links))
        for key, items in (("mtus", self.mtus), ("media", self.media), ("rates", self.rates)):
            for item in items:
                if frozenset(item.link) not in links:
                    raise ValueError(f"{key}: there is no link {item.link}")
        if twice := _repeated([" and ".join(sorted(item.link)) for item in self.rates]):
            raise ValueError(f"rates: the link of {twice} has two rates")
        schema.validate(Config, {"interfaces": ["*"], "protocols": []} | self.agent, "agent")


def _repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)


def read_topology(path: str | os.PathLike[str]) -> Topology:
    return schema.read(Topology, path)


def shipped(name: str) -> Path:
    """A file of vagrant/topologies in a checkout, or else of its copy in the package."""
    package = Path(__file__).resolve().parent
    inside = package / "topologies"
    return (inside if inside.is_dir() else package.parent / "topologies") / f"{name}.toml"
