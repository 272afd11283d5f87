"""Source-multicast on a router: joins the SCR and the ACR to the network and to the maps."""

import contextlib
import functools
import itertools
import operator
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from fancast import routes
from fancast.endpoint import Address, Endpoint
from fancast.wire import ip, ipv6
from fancast.wire import source_multicast as wire
from fancast.wire.source_multicast import Message, Operation
from fancastd.config import Config
from fancastd.domain.domain import Domain
from fancastd.edge.edge import Edge
from fancastd.kernel.objects import Objects
from fancastd.messages import Outcome, RefusedError, Tally
from fancastd.service import Service
from fancastd.sockets import RoutedSocket
from fancastd.source_multicast.node import Node
from fancastd.source_multicast.scr import Send
from fancastd.source_multicast.tables import Tables

HOP_LIMIT = 64
MOST_DESCRIBED = 200
PRUNE_INTERVAL = 60.0


class SourceMulticast(Service):
    _config: Config

    def __init__(self, objects: Objects, domain: Domain, edge: Edge, tally: Tally) -> None:
        self._domain = domain
        self._count = functools.partial(tally.count, "operation")
        self._tables = Tables(objects)
        self._node = Node(self._path_mtu, self._count)
        self._socket: RoutedSocket | None = None
        self._basis: object = None
        self._watched: set[Address] = set()
        self._pruned = 0.0
        self._has_new_rules = False
        domain.packet_handlers[ipv6.ROUTING] = self._on_packet

    def configure(self, config: Config, now: float) -> None:
        node, view, settings = self._node, self._domain.view, config.source_multicast
        if (config, view) == self._basis:
            return
        old = self._config if self._basis else None
        self._config, self._basis = config, (config, view)
        is_on = "source-multicast" in config.protocols and bool(config.domain.key_file)
        own = (router.address for router in settings.routers if router.address in view.addresses)
        node.configure(settings, config.allow, next(own, None) if is_on else None)
        node.set_guards(view.guards)
        if node.name and self._socket is None:
            self._socket = RoutedSocket()

        ports = view.interfaces.values()
        node.acr.mtu = min((0xFFFF, *(port.mtu for port in ports)))
        self._tables.write_settings(settings.start_sid, node.overlay, node.name)
        self._domain.void_caches()
        if old is None:
            as_scr, as_acr = self._tables.inherited()
            node.scr.tuples.inherit(as_scr, now)
            node.acr.tuples.inherit(as_acr, now)
        elif old != config:
            self._has_new_rules = True

    def deadline(self) -> float | None:
        return self._node.deadline()

    def receive(self, now: float) -> None:
        """Sessions end here and not in configure(), because a reload that fails is undone."""
        if self._has_new_rules:
            self._has_new_rules = False
            self._node.drop_refused()

    def poll(self, now: float) -> None:
        self._node.poll(now)
        self._flush(now, 0)
        if now - self._pruned > PRUNE_INTERVAL:
            self._pruned, self._watched = now, set()
            in_use = (session.bits for _, session in self._node.scr.tuples.items())
            self._watch(functools.reduce(operator.or_, in_use, 0), now)

    def _on_packet(self, ifindex: int, packet: ip.Packet, now: float) -> Outcome:
        """Raises MalformedError or RefusedError."""
        message = Message.unpack(packet.payload, self._config.source_multicast.start_sid)
        source = IPv6Address(packet.source)
        if self._node.name is None:
            return Outcome.IGNORED
        try:
            if message.signature or message.route is not None:
                signed = message.signed_part()
                self._domain.verify(message.signature, signed, source, packet.destination)
                return self._node.on_router_message(source, message, now)
            if message.operation is Operation.ACKNOWLEDGEMENT:
                raise RefusedError(Outcome.BAD_SIGNATURE)
            may_use_ipv4 = self._owns_its_ipv4_address(message, ifindex)
            return self._node.scr.on_request(source, message, now, may_use_ipv4=may_use_ipv4)
        finally:
            self._flush(now, ifindex)

    def _owns_its_ipv4_address(self, request: Message, ifindex: int) -> bool:
        """The one that a sender names must pass the checks that its IPv6 address has passed."""
        if request.operation is not Operation.NOTIFICATION or request.addresses is None:
            return False
        address = IPv4Address(request.addresses.origin)
        if not ip.is_routable(address) or not self._node.allows(address):
            return False
        way_back = routes.interface_to(Endpoint(IPv6Address(0), 0), address)
        mode = self._config.allow.reverse_path
        return mode == "off" or (way_back == ifindex if mode == "strict" else way_back is not None)

    def _flush(self, now: float, ifindex: int) -> None:
        """The maps are written before anything is acknowledged."""
        node = self._node
        sends = node.outgoing(now)
        self._tables.write_scr(node.scr.tuples)
        self._tables.write_acr(node.acr.tuples)
        node.acr.pages_in_use = self._tables.pages_in_use
        for send in sends:
            self._send(send, now, ifindex)

    def _send(self, send: Send, now: float, ifindex: int) -> None:
        (to, message), name = send, self._node.name
        if name is None or self._socket is None:
            return
        if message.route:
            self._watch(message.route, now)
        destination, outcome = to or message.identifier, Outcome.SEND_FAILED
        if to is None or to in self._node.overlay.bfr_ids:
            signature = self._domain.sign(message.signed_part(), name, destination)
            message = replace(message, signature=signature)
        header = ipv6.Header(name, destination, ipv6.ROUTING, 0, HOP_LIMIT, ip.NETWORK_CONTROL)
        packet = ip.wrap(header, message.pack(self._config.source_multicast.start_sid))
        with contextlib.suppress(OSError):
            if to:
                self._socket.send(packet, to)
            else:
                self._socket.feed_loop(packet, ifindex)
            outcome = Outcome.SENT
        self._count(outcome)

    def _watch(self, bits: int, now: float) -> None:
        """A probe goes ahead of the first operation, so the MTU is known by its acknowledgement."""
        known = self._node.overlay.addresses
        acrs = {known[n] for n in wire.bfr_ids(bits) if n in known and n != self._node.acr.bfr_id}
        if not self._watched or not acrs <= self._watched:
            self._watched |= acrs
            self._domain.paths.watch("source-multicast", self._watched, now)
            self._domain.probe(now)

    def _path_mtu(self, bfr_id: int) -> int:
        address = self._node.overlay.addresses.get(bfr_id)
        return self._domain.paths[address] if address and address in self._watched else 0xFFFF

    def describe(self) -> dict[str, Any]:
        """No mark is shown."""
        if "source-multicast" not in self._config.protocols:
            return {}
        scr, acr = self._node.scr, self._node.acr
        names = {index: port.name for index, port in self._domain.view.interfaces.items()}
        return {
            "is_scr": self._node.name is not None,
            "bfr_id": acr.bfr_id,
            "scr_count": len(scr.tuples),
            "acr_count": len(acr.tuples),
            "scr": [
                {"identifier": str(key), "sender": str(s.sender), "acrs": wire.bfr_ids(s.bits)}
                for key, s in itertools.islice(scr.tuples.items(), MOST_DESCRIBED)
            ],
            "acr": [
                {"identifier": str(key), "sender": str(s.sender), "receivers": len(s.page_of)}
                for key, s in itertools.islice(acr.tuples.items(), MOST_DESCRIBED)
            ],
            "bift": self._tables.bift(names),
        }
