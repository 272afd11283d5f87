"""The protocols that carry native multicast. IGMP and MLD themselves are left out."""

import abc
import functools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from ipaddress import IPv6Address
from typing import cast

from fancast.wire import ccsm as ccsm_wire
from fancast.wire import ip, ipv6
from fancast.wire import oasis as oasis_wire
from fancast.wire.channel import Kind
from fancastd.ccsm import model as ccsm
from fancastd.ccsm.protocol import MAX_LINKS, Status
from fancastd.ccsm.settings import CcsmSettings, Metric
from fancastd.controller.records import Group
from fancastd.controller.routing import Routing
from fancastd.controller.settings import Routing as RoutingSettings
from fancastd.controller.trees import Tree
from fancastd.oasis import model as oasis
from fancastd.oasis.settings import MAX_PEERS
from fanlab.core import Core
from fanlab.simulation.network import PORT, Copies, Neighbour, Simulation
from fanlab.simulation.oasis import Overlay

GROUP = IPv6Address("ff18::1:0")


class Native(Simulation):
    def __init__(self, core: Core, source: str) -> None:
        super().__init__(core, source)
        self.entrance = self._designated(self.home)
        self._listeners: dict[int, list[str]] = defaultdict(list)

    def join(self, hosts: Iterable[str]) -> None:
        for host in hosts:
            link = self.core.link_of[host]
            self._listeners[link].append(host)
            if router := self._designated(link):
                self._admit(router)

    @abc.abstractmethod
    def _admit(self, router: str) -> None: ...

    @abc.abstractmethod
    def _headers(self, router: str) -> Iterator[bytes]:
        """The routing headers with which the source's router starts a packet."""

    @abc.abstractmethod
    def _frames(self, link: int) -> list[Neighbour]:
        """Those that bring a packet to a link's listeners."""

    def _designated(self, link: int) -> str | None:
        return next((name for name in self.core.graph[link] if name in self.core.agents), None)

    def _served(self, router: str) -> list[Neighbour]:
        links = (link for link in self.core.sites(router) if self._designated(link) == router)
        wanted = (link for link in links if link != self.home and link in self._listeners)
        return [frame for link in wanted for frame in self._frames(link)]

    def _send(self, payload: bytes) -> None:
        header = ipv6.Header(self.core.address(self.source), GROUP, ipv6.UDP, 0)
        native = ipv6.UdpTemplate(header, b"", (PORT, PORT)).fill(payload, 0)
        self._carry(self.source, [(Neighbour(self.home, None), native)])
        if router := self.entrance:
            self._carry(router, [(frame, native) for frame in self._served(router)])
            outer = ipv6.Header(
                self.core.address(router), self.core.address(router), ipv6.ROUTING, 0
            )
            for routing in self._headers(router):
                packet, here = ip.wrap(outer, routing + native), Neighbour(self.home, self.source)
                self._carry(router, self._forward(router, packet, here) or ())

    def _hear(self, at: Neighbour, packet: bytes) -> Copies:
        self._traffic.received.update([at.node] if at.node else self._listeners.get(at.link, ()))
        return ()

    def _adjacent(self, router: str) -> dict[str, bool]:
        """The agents next to a router, each with whether a tunnel leads there."""
        core = self.core
        near = [name for link in core.graph[router] for name in core.graph[link] if name != router]
        found = {name: False for name in near if name in core.agents}
        for target in core.agents if len(found) < len(near) else ():
            if target != router and (end := self._towards(router, target).tunnel):
                found.setdefault(core.owner(end.packed), True)
        return found


class Ccsm(Native):
    """Its messages are each member's join, as its ASR passes it on, and each entry sent back."""

    def __init__(self, core: Core, source: str) -> None:
        super().__init__(core, source)
        self.routing = Routing(RoutingSettings())
        self.rids = {name: str(core.address(name)) for name in core.agents}
        self._group = Group("0", str(GROUP), source, "0", 1, 0, None)
        metrics = {False: Metric(), True: CcsmSettings().tunnels}
        for name, rid in self.rids.items():
            adjacent = list(self._adjacent(name).items())[:MAX_LINKS]
            links = {core.address(other): metrics[is_tunnel] for other, is_tunnel in adjacent}
            self.routing.topology.report(rid, Status(links=links), 0.0)
        self.routing.is_running = True
        self.routing.poll(0.0)
        self._members: Counter[str] = Counter()
        if self.entrance:
            self._admit(self.entrance, "source")

    def join(self, hosts: Iterable[str]) -> None:
        super().join(hosts)
        entries = sum(outbox.version for outbox in self.routing.outboxes.values())
        self.messages = 2 * self._members.total() + entries

    def tree(self) -> Tree:
        return self.routing.forests[self._group.forest].mappings[-1].trees[0]

    def state(self) -> Counter[str]:
        boxes = self.routing.outboxes
        return self._members + Counter({n: len(boxes[rid].entries) for n, rid in self.rids.items()})

    def _admit(self, router: str, role: str = "receiver") -> None:
        self._members[router] += 1
        self.routing.attach(self._group, role, self.rids[router])

    def _frames(self, link: int) -> list[Neighbour]:
        return [Neighbour(link, host) for host in self._listeners[link]]

    def _headers(self, router: str) -> Iterator[bytes]:
        entry = self.routing.outboxes[self.rids[router]].entries.get(f"ingress/{GROUP}", {})
        for mgi in entry.get("mgis", ()):
            yield ccsm_wire.Header(ipv6.IP_IN_IP, int(mgi, 16), up=True).pack()

    def _forward(self, router: str, packet: bytes, previous: Neighbour) -> Copies | None:
        entries = self.routing.outboxes[self.rids[router]].entries
        trees = {
            int(key.removeprefix("tree/"), 16): ccsm.Entry(
                entry["parent"] and IPv6Address(entry["parent"]),
                list(map(IPv6Address, entry["children"])),
            )
            for key, entry in entries.items()
            if key.startswith("tree/")
        }
        model = ccsm.Router(
            self.core.address(router),
            functools.partial(self._hop, router),
            trees,
            lambda msi, mgi: self._served(router) if f"egress/{msi}/{mgi:016x}" in entries else (),
        )
        verdict = ccsm.forward(packet, model)
        return None if verdict.outcome == "transit" else verdict.packets


class Oasis(Native):
    """Where there are more routers than it takes as peers, those with hosts come first."""

    def __init__(self, core: Core, source: str) -> None:
        super().__init__(core, source)
        peers = sorted(core.agents, key=lambda name: not core.sites(name))[:MAX_PEERS]
        self._numbers = {name: number for number, name in enumerate(peers)}
        self._overlay = overlay = Overlay(
            [core.locators(name) for name in peers],
            addresses=[core.address(name) for name in peers],
            refresh_interval=3600,
            lifetime=86400,
        )
        for name, number in self._numbers.items():
            overlay.prefer(number, {core.address(other) for other in self._adjacent(name)})
        overlay.run(60)
        self._peers = {leaf.id: peer for leaf, peer in overlay.tree.peer_of.items()}

    def state(self) -> Counter[str]:
        return +Counter({name: len(self._mft(name).neighbours) for name in self._numbers})

    def _admit(self, router: str) -> None:
        number = self._numbers.get(router)
        if number is not None and GROUP.packed not in self._overlay.peer(number).joined:
            self._overlay.listen(number, GROUP.packed)
            self._overlay.run(0.05)
            self.messages = self._overlay.sent[Kind.JOIN]

    def _frames(self, link: int) -> list[Neighbour]:
        return [Neighbour(link, None)]

    def _headers(self, router: str) -> Iterator[bytes]:
        if self._mft(router).neighbours:
            leaf = self._overlay.tree.leaves_of[self.core.address(router)][0]
            yield oasis_wire.Header(ipv6.IP_IN_IP, [leaf._replace(length=0)]).pack()

    def _mft(self, router: str) -> oasis.Mft:
        if router not in self._numbers:
            return oasis.Mft()
        peer, group = self._overlay.peer(self._numbers[router]), GROUP.packed
        prefixes = sorted(peer.mfts.get(group, ()))
        bound = [peer.neighbours[p].leaf._replace(length=p.length) for p in prefixes]
        leaf = peer.leaf_for(group) if group in peer.joined else None
        return oasis.Mft(bound, leaf, self._served(router))

    def _forward(self, router: str, packet: bytes, previous: Neighbour) -> Copies | None:
        address = self.core.address(router)
        model = oasis.Router(
            address,
            self._overlay.tree.leaves_of.get(address, ()),
            self._peers,
            functools.partial(self._hop, router),
            lambda _: self._mft(router),
        )
        return cast(Copies, oasis.forward(packet, model).packets)
