"""Builds a blueprint's namespaces, links, addresses and routes."""

from collections.abc import Callable, Iterator

from fanlab import netns
from fanlab.blueprint import Blueprint, Node
from fanlab.waiting import wait_until

_EVERY_NODE = {
    "ipv6/conf/all/disable_ipv6": 0,
    "ipv6/conf/default/disable_ipv6": 0,
    "ipv6/conf/all/accept_dad": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/default/accept_ra": 0,
    "ipv6/conf/default/keep_addr_on_down": 1,
}


class Wiring:
    def __init__(self, blueprint: Blueprint, namespace: Callable[[str], str], switch: str) -> None:
        """Every LAN's bridge lives in the namespace `switch`."""
        self._blueprint = blueprint
        self._topology = blueprint.topology
        self._namespace = namespace
        self._switch = switch

    def build(self, *, xdp: bool) -> None:
        nodes, routers = self._blueprint.nodes, set(self._topology.routers)
        netns.ip(
            None, (f"netns add {name}" for name in (self._switch, *map(self._namespace, nodes)))
        )
        netns.sysctl(self._switch, {"ipv6/conf/default/disable_ipv6": 1})
        for name in nodes:
            forward = int(name in routers)
            forwarding = {"ipv4/ip_forward": forward, "ipv6/conf/all/forwarding": forward}
            netns.sysctl(self._namespace(name), _EVERY_NODE | forwarding)

        # Made from inside the lab, so that no device ever appears on the machine itself.
        netns.ip(self._switch, self._link_commands())
        if xdp:
            for namespace, interface in self._peers_of_agents():
                netns.set_gro(namespace, interface, True)  # or the veth takes no XDP frames
        for name, node in nodes.items():
            netns.ip(self._namespace(name), _node_commands(node, name in routers))

        for name, node in nodes.items():
            self._wait_for_ipv6(name, {interface.name for interface in node.interfaces.values()})
        wait_until(self._bridges_forward, "the lab's bridges")

    def _wait_for_ipv6(self, name: str, interfaces: set[str]) -> None:
        namespace = self._namespace(name)
        wait_until(
            lambda: interfaces <= netns.with_link_local_address(namespace), f"{name}'s links"
        )

    def _bridges_forward(self) -> bool:
        states = netns.ip(self._switch, ["link show type veth"])
        return states.count(" state UP ") == states.count(" state ")

    def _link_commands(self) -> Iterator[str]:
        for index, link in enumerate(self._blueprint.links):
            mtu = self._topology.mtu(self._topology.links[index])
            ends = [f"name {end.name} netns {self._namespace(end.node)} mtu {mtu}" for end in link]
            if len(link) == 2:
                yield f"link add {ends[0]} type veth peer {ends[1]}"
                continue
            bridge = link[0].name
            yield f"link add name {bridge} up type bridge mcast_snooping 0"
            for number, end in enumerate(ends):
                port = f"{bridge}-{number}"
                yield f"link add name {port} mtu {mtu} up master {bridge} type veth peer {end}"

    def _peers_of_agents(self) -> Iterator[tuple[str, str]]:
        capable = set(self._topology.capable)
        for link in self._blueprint.links:
            for number, end in enumerate(link):
                if end.node not in capable:
                    continue
                if len(link) == 2:
                    peer = link[1 - number]
                    yield self._namespace(peer.node), peer.name
                else:
                    yield self._switch, f"{end.name}-{number}"


def _node_commands(node: Node, is_router: bool) -> Iterator[str]:
    yield "link set dev lo up"
    held = [("lo", node.addresses)] if is_router else []
    held += [(interface.name, interface.addresses) for interface in node.interfaces.values()]
    for name, (ipv6, ipv4) in held:
        yield f"address add {ipv6} dev {name} nodad"
        yield f"address add {ipv4} dev {name}"
        yield f"link set dev {name} up"
    for route in node.routes:
        ipv6, ipv4 = route.gateway.addresses
        for network, gateway in zip(route.to, (ipv6.ip, ipv4.ip), strict=True):
            yield f"route replace {network} via {gateway} dev {route.interface.name}"
