"""Gives a topology its interfaces, addresses and routes. No I/O."""

from collections import Counter
from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network

from fanlab.core import Core, Vertex, link_address
from fanlab.topology import Topology

IPV4_RANGE = IPv4Network("198.18.0.0/15")

Addresses = tuple[IPv6Interface, IPv4Interface]
Networks = tuple[IPv6Network, IPv4Network]
_EVERYWHERE: Networks = (IPv6Network("::/0"), IPv4Network("0.0.0.0/0"))


@dataclass(frozen=True)
class Interface:
    node: str
    name: str
    addresses: Addresses


@dataclass(frozen=True)
class Route:
    to: Networks
    interface: Interface
    gateway: Interface


@dataclass
class Node:
    addresses: Addresses  # a host's on its link, a router's on its loopback
    interfaces: dict[int, Interface] = field(default_factory=dict)  # by link number
    routes: list[Route] = field(default_factory=list)
    # A router's way to each other router and each link, by name or number.
    paths: dict[Vertex, list[Vertex]] = field(default_factory=dict)


class Blueprint:
    """It adds IPv4 to the core's addresses. Router N is 198.19.224.N."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.core = Core(topology)
        self.nodes = {
            router: Node(
                (
                    IPv6Interface(self.core.address(router)),
                    IPv4Interface(IPV4_RANGE[2**17 - 2**13 + number]),
                )
            )
            for number, router in enumerate(topology.routers, start=1)
        }
        self.links = self._address_links()
        self._route()

    def _address_links(self) -> list[list[Interface]]:
        links = []
        used = 0
        for index, members in enumerate(self.topology.links):
            host_bits = (len(members) + 1).bit_length()
            start = -(-used >> host_bits) << host_bits
            used = start + (1 << host_bits)
            interfaces = []
            for number, node in enumerate(members, start=1):
                name = f"to-{members[2 - number]}" if len(members) == 2 else f"lan{index + 1}"
                addresses = (
                    IPv6Interface((link_address(index, number - 1), 64)),
                    IPv4Interface((IPV4_RANGE[start + number], 32 - host_bits)),
                )
                interfaces.append(Interface(node, name, addresses))
                self.nodes.setdefault(node, Node(addresses)).interfaces[index] = interfaces[-1]
            links.append(interfaces)
        return links

    def _route(self) -> None:
        for name, node in self.nodes.items():
            if name in self.core.numbers:
                node.paths = self.core.paths(name)
                if self.topology.routing == "static":
                    node.routes = self._shortest_routes(name, node.paths)
            else:
                node.routes = self._host_routes(name)
        for detour in self.topology.routes:
            link = next(
                i
                for i in self.nodes[detour.at].interfaces
                if i in self.nodes[detour.via].interfaces
            )
            to = _alone(self.nodes[detour.to].addresses)
            self.nodes[detour.at].routes.append(self._via(to, detour.at, link, detour.via))

    def _shortest_routes(self, name: str, paths: dict[Vertex, list[Vertex]]) -> list[Route]:
        """Each path runs from the node, over one of its links, to the next router and on."""
        return [
            self._via(self.networks(target), name, int(path[1]), str(path[2]))
            for target, path in paths.items()
            if len(path) > 2
        ]

    def _host_routes(self, name: str) -> list[Route]:
        (link,) = self.nodes[name].interfaces
        gateways = list(self.core.graph[link])
        if len(gateways) < 2:
            return [self._via(_EVERYWHERE, name, link, gateway) for gateway in gateways]
        paths = self.core.paths(link)
        routes = self._shortest_routes(name, {to: [name, *path] for to, path in paths.items()})
        ((usual, _),) = Counter(route.gateway.node for route in routes).most_common(1)
        others = [route for route in routes if route.gateway.node != usual]
        return [self._via(_EVERYWHERE, name, link, usual), *others]

    def networks(self, target: str | int) -> Networks:
        holder = self.links[target][0] if isinstance(target, int) else self.nodes[target]
        return holder.addresses[0].network, holder.addresses[1].network

    def _via(self, to: Networks, name: str, link: int, gateway: str) -> Route:
        return Route(to, self.nodes[name].interfaces[link], self.nodes[gateway].interfaces[link])


def _alone(addresses: Addresses) -> Networks:
    return IPv6Network(addresses[0].ip), IPv4Network(addresses[1].ip)
