"""Carries IPv6 packets over a core's links, and counts them. None is delayed or lost."""

import abc
from collections import Counter, deque
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from fancast.endpoint import Address
from fancast.errors import InputError
from fancast.wire import ipv6
from fancast.wire.ip import ETHERNET_LEN
from fancastd.model import Hop
from fanlab.core import Core, Vertex

MTU = 1500
LARGEST = 1316  # the datagram that no protocol has to cut
PORT = 5004


_PLAIN_HEADERS = ETHERNET_LEN + ipv6.HEADER_LEN + ipv6.UDP_HEADER_LEN

Copies = Sequence[tuple[Hashable, bytes]]  # as the models give them: each with its Neighbour


class Neighbour(NamedTuple):
    link: int
    node: str | None  # None for all that listen there


@dataclass
class Traffic:
    """Packets and bytes by the link's number, with Ethernet's header, and datagrams by the host."""

    packets: Counter[int] = field(default_factory=Counter)
    bytes: Counter[int] = field(default_factory=Counter)
    received: Counter[str] = field(default_factory=Counter)


def unicast(core: Core, source: str, receivers: Iterable[str], size: int) -> Counter[int]:
    """The bytes on each link, if the source sends to each receiver."""
    load: Counter[int] = Counter()
    for site, count in Counter(map(core.link_of.__getitem__, receivers)).items():
        links = core.path(core.link_of[source], site)[::2]
        load.update(dict.fromkeys(map(int, links), count * (_PLAIN_HEADERS + size)))
    return load


def ideal(core: Core, source: str, receivers: Iterable[str], size: int) -> Counter[int]:
    """The same for native multicast on the source's shortest paths: no scheme needs fewer."""
    return Counter(dict.fromkeys(unicast(core, source, receivers, size), _PLAIN_HEADERS + size))


class Simulation(abc.ABC):
    def __init__(self, core: Core, source: str) -> None:
        for key in ("routes", "mtus", "media", "proxies", "agent"):
            if getattr(core.topology, key):
                raise InputError(f"the simulator takes no topology that sets {key!r}")
        self.core, self.source, self.home = core, source, core.link_of[source]
        self.messages = 0  # of control, each counted once however far it goes
        self.control = self._traffic = Traffic()
        self._hops: dict[tuple[Vertex, Vertex], Hop] = {}
        core.explore(self.home)

    @abc.abstractmethod
    def join(self, hosts: Iterable[str]) -> None:
        """Returns when the protocol has settled."""

    def state(self) -> Counter[str]:
        """The entries that each router holds for this group."""
        return Counter()

    def send(self, size: int) -> Traffic:
        """One datagram."""
        self._traffic = traffic = Traffic()
        self._send(bytes(size))
        self._traffic = self.control
        return traffic

    @abc.abstractmethod
    def _send(self, payload: bytes) -> None: ...

    @abc.abstractmethod
    def _forward(self, router: str, packet: bytes, previous: Neighbour) -> Copies | None:
        """What an agent's router does with a routing header. None leaves it to plain routing."""

    def _hear(self, at: Neighbour, packet: bytes) -> Copies:
        """What a host does with a packet."""
        if packet[6] == ipv6.UDP and at.node:
            self._traffic.received[at.node] += 1
        return ()

    def _carry(self, start: str, copies: Copies) -> None:
        core, traffic = self.core, self._traffic
        queue = deque([(start, copies)])
        while queue:
            before, copies = queue.popleft()
            for neighbour, packet in copies:
                link, node = at = cast(Neighbour, neighbour)
                traffic.packets[link] += 1
                traffic.bytes[link] += ETHERNET_LEN + len(packet)
                if node is not None and node in core.numbers:
                    queue.append((node, self._route(node, packet, Neighbour(link, before))))
                elif answers := self._hear(at, packet):
                    queue.append((str(node), answers))

    def _route(self, router: str, packet: bytes, previous: Neighbour) -> Copies:
        if router in self.core.agents:
            if packet[6] == ipv6.IP_IN_IP and self.core.owner(packet[24:40]) == router:
                packet = packet[ipv6.HEADER_LEN :]
            is_listed = packet[6] == ipv6.ROUTING
            if is_listed and (copies := self._forward(router, packet, previous)) is not None:
                return copies
        if packet[24] == 0xFF or packet[7] <= 1 or self.core.owner(packet[24:40]) == router:
            return ()
        return [self._routed(router, b"%b%c%b" % (packet[:7], packet[7] - 1, packet[8:]))]

    def _routed(self, at: str, packet: bytes) -> tuple[Hashable, bytes]:
        return self._towards(at, self.core.owner(packet[24:40])).neighbour, packet

    def _hop(self, at: str, address: Address) -> Hop:
        return self._towards(at, self.core.owner(address.packed))

    def _towards(self, at: str, node: str) -> Hop:
        core = self.core
        start, target = core.link_of.get(at, at), core.link_of.get(node, node)
        if (start, target) not in self._hops:
            path = core.path(start, target)[start == at :]
            routers = [str(name) for name in path[1::2]]
            hop = Hop(Neighbour(int(path[0]), routers[0] if routers else None), on_link=not routers)
            if end := next((name for name in routers if name in core.agents), None):
                tunnel = core.address(end) if core.topology.tunnels else None
                hop = (
                    hop._replace(is_relay=True)
                    if end == routers[0]
                    else hop._replace(tunnel=tunnel)
                )
            self._hops[start, target] = hop
        hop = self._hops[start, target]
        return Hop(Neighbour(int(target), node), on_link=True) if hop.on_link else hop
