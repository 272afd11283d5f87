"""The protocols whose sender knows the members."""

import contextlib
import functools
import struct
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from ipaddress import IPv6Address
from typing import Any, cast

from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError
from fancast.protocols import SCHEMES
from fancast.scheme import Host, Incoming, NextHop, Route, Shared
from fancast.wire import channel, ip, ipv6
from fancast.wire.source_multicast import Message, Operation, bfr_ids
from fancastd.config import Allow
from fancastd.meadcast import model as meadcast
from fancastd.messages import RefusedError
from fancastd.source_multicast import model as source_multicast
from fancastd.source_multicast.node import Node
from fancastd.source_multicast.settings import MAX_ROUTERS, SourceMulticastSettings
from fancastd.xcast import model as xcast
from fanlab.core import Core, link_prefix
from fanlab.simulation.network import MTU, PORT, Copies, Neighbour, Simulation

_LONGEST_SETTLING = 86400.0


class Listed(Simulation):
    protocol: str

    def __init__(self, core: Core, source: str, **options: Any) -> None:
        """`options` are the sender's."""
        super().__init__(core, source)
        self.now = 0.0
        self.address = core.address(source)
        self._home_address = self.address.packed
        self._gateways = {name: core.address_on(self.home, name) for name in core.graph[self.home]}
        route = Route(self.address, MTU)
        self.host = Host(PORT, lambda _: route, next_hop=self._next_hop, has_alternatives=True)
        self.scheme = SCHEMES[self.protocol](self.host, options)

    def join(self, hosts: Iterable[str]) -> None:
        for host in hosts:
            self.scheme.add(self.endpoint(host), self.now)
        self.settle()

    def endpoint(self, host: str) -> Endpoint:
        return Endpoint(self.core.address(host), PORT)

    def settle(self) -> None:
        end = self.now + _LONGEST_SETTLING
        while (outgoing := self.scheme.poll(self.now)) or not self.scheme.ready():
            self.messages += len(outgoing)
            for to, packet in outgoing:
                self._leave(cast(Address, to), packet)
            if not outgoing:
                self.now = max(self.now + 1e-6, self.scheme.deadline() or 0.0)
            if self.now > end:
                raise FancastError(f"{self.protocol} has not settled in a simulated day")

    def _send(self, payload: bytes) -> None:
        layout = self.scheme.layout(len(payload))
        self._send_lists(layout.shared, payload)
        for address, port in layout.unicast:
            header = self.host.header(self.address, address, ipv6.UDP)
            self._leave(address, ip.udp_template(header, b"", (PORT, port)).fill(payload, 0))

    def _send_lists(self, lists: Iterable[Shared], payload: bytes) -> None:
        for shared in lists:
            self._leave(cast(Address, shared.destination), shared.template.fill(payload, 0))

    def _leave(self, to: Address, packet: bytes) -> None:
        self._carry(self.source, [(self._hop(self.source, to).neighbour, packet)])

    def _next_hop(self, address: Address) -> NextHop:
        hop = self._hop(self.source, address)
        gateway = self._gateways.get(cast(Neighbour, hop.neighbour).node or "")
        return NextHop(self.address, MTU, gateway)

    def _hear(self, at: Neighbour, packet: bytes) -> Copies:
        if packet[6] == ipv6.UDP:
            return super()._hear(at, packet)
        if at.node != self.source:
            return [self._routed(str(at.node), _parameter_problem(packet))]
        self.messages += 1
        incoming = Incoming(packet[6], IPv6Address(packet[8:24]), packet[ipv6.HEADER_LEN :])
        self.scheme.receive(incoming, self.now)
        return ()


def _parameter_problem(packet: bytes) -> bytes:
    """A kernel's answer to a routing type that it does not know (RFC 8200, section 4.4)."""
    header = ipv6.Header(IPv6Address(packet[24:40]), IPv6Address(packet[8:24]), ipv6.ICMPV6, 0)
    error = struct.pack("!BxxxI", ipv6.IcmpType.PARAMETER_PROBLEM, ipv6.HEADER_LEN + 2)
    return ip.wrap(header, error + packet[: ipv6.IcmpReport.MAX_QUOTED])


class Meadcast(Listed):
    protocol = "meadcast"

    def _forward(self, router: str, packet: bytes, previous: Neighbour) -> Copies | None:
        if packet[24:40] == self._home_address:  # an answer, which every router leaves alone
            return None
        model = meadcast.Router(
            self.core.address(router), reflects=lambda to: self._is_back(router, to, previous)
        )
        verdict = meadcast.forward(packet, model)
        if verdict.outcome == "transit":
            return None
        return [self._routed(router, copy) for copy in verdict.packets]

    def _is_back(self, router: str, address: Address, previous: Neighbour) -> bool:
        return self._hop(router, address).neighbour == previous


class Xcast(Listed):
    protocol = "xcast"

    def _forward(self, router: str, packet: bytes, previous: Neighbour) -> Copies | None:
        model = xcast.Router(self.core.address(router), functools.partial(self._hop, router))
        verdict = xcast.forward(packet, model, previous)
        if verdict.outcome is None:
            return None
        # A notice is routed to the sender, which need not be where the list came from.
        return [
            self._routed(router, copy) if copy[24:40] == self._home_address else (to, copy)
            for to, copy in verdict.packets
        ]


class SourceMulticast(Listed):
    protocol = "source-multicast"

    def __init__(self, core: Core, source: str, **options: Any) -> None:
        super().__init__(core, source, **options)
        self._bfers = {n: core.address(name) for n, name in enumerate(core.acrs, start=1)}
        nearest = [core.nearest_agent(self.home)] if core.agents else []
        listed = list(dict.fromkeys([*core.acrs, *nearest, *core.agents]))[:MAX_ROUTERS]
        self._table = {name: {"address": str(core.address(name))} for name in listed}
        acrs = {
            name: {"bfr_id": number, "prefixes": [str(link_prefix(link)) for link in links]}
            for number, (name, links) in enumerate(core.acrs.items(), start=1)
        }
        routers = [entry | acrs.get(name, {}) for name, entry in self._table.items()]
        self._settings = SourceMulticastSettings.model_validate({"routers": routers})
        self._nodes: dict[str, Node] = {}

    def state(self) -> Counter[str]:
        """An SCR's tuple is one entry, and an ACR's one for each receiver."""
        return +Counter(
            {
                name: len(node.scr.tuples) + sum(len(t.page_of) for _, t in node.acr.tuples.items())
                for name, node in self._nodes.items()
            }
        )

    def forwarding_masks(self) -> int:
        """The entries of all routers' BIFTs, which serve every session."""
        ids = list(self._bfers)
        return sum(len(source_multicast.masks(ids, self._model(r))) for r in self.core.agents)

    def _forward(self, router: str, packet: bytes, previous: Neighbour) -> Copies | None:
        header, message = ipv6.Header.unpack(packet), Message.unpack(packet[ipv6.HEADER_LEN :])
        if message.operation is None:
            model = self._with_tuples(router)
            verdict = source_multicast.forward(packet, model, from_core=True)
            return None if verdict.outcome == "transit" else verdict.packets

        own, copies = self.core.address(router), []
        if message.route is not None:
            copies = self._by_bier(router, header, message)
            if all(self._bfers[number] != own for number in bfr_ids(message.route)):
                return copies
        elif router not in self._table or (
            header.destination != own and message.operation is not Operation.DISCOVERY
        ):
            return None
        return copies + self._operate(router, header.source, message)

    def _operate(self, router: str, source: IPv6Address, message: Message) -> list[Any]:
        node, copies = self._node(router), []
        with contextlib.suppress(RefusedError):
            if source == self.address:
                node.scr.on_request(source, message, self.now, may_use_ipv4=False)
            else:
                self.messages += 1
                node.on_router_message(source, message, self.now)
        for to, answer in node.outgoing(self.now):
            header = ipv6.Header(
                self.core.address(router), to or answer.identifier, ipv6.ROUTING, 0
            )
            if to != self.address:
                answer = replace(answer, signature=bytes(channel.OVERHEAD))
            if to:
                copies.append(self._routed(router, ip.wrap(header, answer.pack())))
            else:
                copies += self._by_bier(router, header, answer)
        return copies

    def _by_bier(self, router: str, header: ipv6.Header, message: Message) -> list[Any]:
        ids = bfr_ids(message.route or 0)
        return list(source_multicast.by_bier(header, message, b"", ids, self._model(router)))

    def _node(self, router: str) -> Node:
        if router not in self._nodes:
            everyone = Allow.model_validate({"senders": ["::/0"], "receivers": ["::/0"]})
            node = self._nodes[router] = Node(lambda _: MTU, lambda _: None)
            node.configure(self._settings, everyone, self.core.address(router))
        return self._nodes[router]

    def _model(self, router: str) -> source_multicast.Router:
        route = functools.partial(self._hop, router)
        return source_multicast.Router(self.core.address(router), route, self._bfers)

    def _with_tuples(self, router: str) -> source_multicast.Router:
        if (node := self._nodes.get(router)) is None:
            return self._model(router)
        scr = {
            key: source_multicast.ScrTuple(t.sender, t.bits) for key, t in node.scr.tuples.items()
        }
        acr = {
            key: source_multicast.AcrTuple(t.sender, [e for page in t.pages for e in page.items()])
            for key, t in node.acr.tuples.items()
        }
        return replace(self._model(router), scr=scr, acr=acr)
