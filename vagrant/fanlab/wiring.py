"""Builds a blueprint's namespaces, links, addresses and routes."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator

from fanlab import media, netns, shaping
from fanlab.blueprint import Blueprint, Interface, Node
from fanlab.part import Part
from fanlab.waiting import wait_until

_EVERY_NODE = {
    "ipv6/conf/all/disable_ipv6": 0,
    "ipv6/conf/default/disable_ipv6": 0,
    "ipv6/conf/all/accept_dad": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/default/accept_ra": 0,
    "ipv6/conf/default/keep_addr_on_down": 1,
    "ipv4/conf/all/rp_filter": 0,  # a new namespace inherits the machine's
    "ipv4/conf/default/rp_filter": 0,
}


class Wiring:
    def __init__(
        self,
        blueprint: Blueprint,
        namespace: Callable[[str], str],
        switch: str,
        part: Part | None = None,
    ) -> None:
        """Every LAN's bridge lives in the namespace `switch`."""
        self._here = part.nodes if part else set(blueprint.nodes)
        self._nics = part.nics if part else {}
        self._blueprint = blueprint
        self._topology = blueprint.topology
        self._namespace = namespace
        self._switch = switch
        self._capable = set(self._topology.capable) & self._here

    def build(self, *, xdp: bool) -> None:
        nodes, routers = self._here, set(self._topology.routers)
        netns.ip(
            None, (f"netns add {name}" for name in (self._switch, *map(self._namespace, nodes)))
        )
        netns.sysctl(self._switch, {"ipv6/conf/default/disable_ipv6": 1})
        for name in nodes:
            forward = int(name in routers)
            forwarding = {"ipv4/ip_forward": forward, "ipv6/conf/all/forwarding": forward}
            netns.sysctl(self._namespace(name), _EVERY_NODE | forwarding)

        self.connect(range(len(self._blueprint.links)), xdp=xdp)

    def connect(self, numbers: Collection[int], *, xdp: bool) -> None:
        """Makes these links, and gives their ends their addresses and routes."""
        links = {n: [e for e in self._blueprint.links[n] if e.node in self._here] for n in numbers}
        links = {number: ends for number, ends in links.items() if ends}
        # Made from inside the lab, so that no device ever appears on the machine itself.
        netns.ip(self._switch, (c for number in links for c in self._link_commands(number)))
        for number in self._nics.keys() & links.keys():
            self._plug_in(number, links[number][0])
        for number, link in links.items():
            members = self._topology.links[number]
            if (kind := self._topology.medium(members)) != "veth":
                ends = [media.End(self._namespace(end.node), end.name) for end in link]
                media.build(kind, number, ends, self._topology.mtu(members), self._switch)
            elif xdp:
                for namespace, interface in self._peers_of_agents(self._blueprint.links[number]):
                    netns.set_gro(namespace, interface, True)  # or the veth takes no XDP frames
            self._shape(number)
        self.raise_ends([end for link in links.values() for end in link])
        wait_until(lambda: self._nics or self._bridges_forward(), "the lab's bridges")

    def raise_ends(self, ends: list[Interface]) -> None:
        """An interface that was down has lost its routes."""
        by_node = defaultdict(list)
        for end in ends:
            by_node[end.node].append(end)
        for name, own in by_node.items():
            node, is_router = self._blueprint.nodes[name], name in self._topology.routers
            netns.ip(self._namespace(name), _node_commands(node, own, is_router))
        remote = {end for number in self._nics for end in self._blueprint.links[number]}
        for name, own in by_node.items():  # another machine may not be up yet
            self._wait_for_ipv6(name, {end.name for end in own if end not in remote})

    def _shape(self, number: int) -> None:
        """A LAN is a switch: the port that leads to each node has the rate and the queue too."""
        link, members = self._blueprint.links[number], self._topology.links[number]
        if not (rate := self._topology.rate(members)):
            return
        mtu = self._topology.mtu(members)
        for place, end in enumerate(link):
            if end.node in self._here:
                shaping.shape(self._namespace(end.node), end.name, rate, mtu)
                if len(link) > 2:
                    shaping.shape(self._switch, f"{end.name}-{place}", rate, mtu)

    def _wait_for_ipv6(self, name: str, interfaces: set[str]) -> None:
        namespace = self._namespace(name)
        wait_until(
            lambda: interfaces <= netns.with_link_local_address(namespace), f"{name}'s links"
        )

    def _bridges_forward(self) -> bool:
        states = netns.ip(self._switch, ["link show type veth"])
        return states.count(" state UP ") == states.count(" state ")

    def _link_commands(self, index: int) -> Iterator[str]:
        link, members = self._blueprint.links[index], self._topology.links[index]
        mtu = self._topology.mtu(members)
        ends = [f"name {end.name} netns {self._namespace(end.node)} mtu {mtu}" for end in link]
        if len(link) > 2:
            bridge = link[0].name
            yield f"link add name {bridge} up type bridge mcast_snooping 0"
            for number, end in enumerate(ends):
                port = f"{bridge}-{number}"
                if link[number].node in self._here:
                    yield f"link add name {port} mtu {mtu} up master {bridge} type veth peer {end}"
        elif self._topology.medium(members) == "veth" and index not in self._nics:
            yield f"link add {ends[0]} type veth peer {ends[1]}"

    def _plug_in(self, number: int, end: Interface) -> None:
        """The machine's NIC becomes the router's interface, or a port of the LAN's bridge."""
        is_lan = len(self._topology.links[number]) > 2
        where = self._switch if is_lan else self._namespace(end.node)
        name, mtu = f"nic{number + 1}", self._topology.mtu(self._topology.links[number])
        netns.ip(None, [f"link set dev {self._nics[number]} netns {where} name {name}"])
        role = f"master {end.name} up" if is_lan else f"name {end.name}"
        netns.ip(where, [f"link set dev {name} mtu {mtu} {role}"])

    def _peers_of_agents(self, link: list[Interface]) -> Iterator[tuple[str, str]]:
        for number, end in enumerate(link):
            if end.node not in self._capable:
                continue
            if len(link) > 2:
                yield self._switch, f"{end.name}-{number}"
            elif (peer := link[1 - number]).node in self._here:
                yield self._namespace(peer.node), peer.name


def _node_commands(node: Node, ends: list[Interface], is_router: bool) -> Iterator[str]:
    yield "link set dev lo up"
    held = [("lo", node.addresses)] if is_router else []
    held += [(end.name, end.addresses) for end in ends]
    for name, (ipv6, ipv4) in held:
        yield f"link set dev {name} up"  # first, or the subnet's route may come late
        yield f"address replace {ipv6} dev {name} nodad"
        yield f"address replace {ipv4} dev {name}"
    for route in node.routes:
        ipv6, ipv4 = route.gateway.addresses
        for network, gateway in zip(route.to, (ipv6.ip, ipv4.ip), strict=True):
            if route.interface in ends:
                yield f"route replace {network} via {gateway} dev {route.interface.name}"
