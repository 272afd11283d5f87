"""Xcast+ on a designated router: joins the edge, the channel and the maps."""

from collections.abc import Sequence
from ipaddress import ip_address
from typing import Any

from fancast.endpoint import Address
from fancast.wire import ip
from fancast.wire.channel import Channel, Kind, Registration
from fancastd.config import Config
from fancastd.domain.domain import Domain, Message
from fancastd.edge.edge import Edge
from fancastd.edge.filters import NOTHING, Filter
from fancastd.kernel.objects import Objects
from fancastd.messages import Outcome, Tally
from fancastd.service import Service
from fancastd.timers import earliest
from fancastd.xcast import tables
from fancastd.xcast.registry import Registry
from fancastd.xcast.requests import Requests


class XcastPlus(Service):
    _config: Config

    def __init__(self, objects: Objects, domain: Domain, edge: Edge, tally: Tally) -> None:
        self._domain = domain
        self._edge = edge
        self._tally = tally
        self._active = False
        self._basis: object = None
        self._requests = Requests(self._recipients)
        self._registry = Registry()
        self._paths = domain.paths
        self._tables = tables.Tables(objects)
        domain.handlers |= {Kind.REQUEST: self._on_request, Kind.REPLY: self._on_reply}

    def configure(self, config: Config, now: float) -> None:
        view, edge = self._domain.view, self._edge
        basis = (config, view.names, view.addresses, edge.ports)
        if basis == self._basis:
            return
        self._basis, self._config = basis, config
        self._active = "xcast" in config.protocols and config.is_designated_router
        self._requests.settings = config.xcast
        others = [router for router in config.xcast.source_routers if router not in view.addresses]
        self._requests.source_routers = others
        self._requests.repeat_all(now)
        edge.touch_all()
        self._drop_refused()
        self._registry.touch()

    def set_filter(self, group: Address, wish: Filter, now: float) -> None:
        routable = frozenset(filter(ip.is_routable, wish.sources))
        is_ours = self._active and self._config.carrier(group) == "xcast"
        self._requests.set_filter(
            group, Filter(wish.exclude, routable) if is_ours else NOTHING, now
        )

    def deadline(self) -> float | None:
        parts = (self._requests, self._registry, self._tables)
        return earliest(part.deadline() for part in parts)

    def has_changes(self) -> bool:
        return bool(self._registry.changed)

    def poll(self, now: float) -> None:
        for to, channels, wanted in self._requests.poll(now):
            if name := self._domain.view.names.get(to.version):
                lifetime = self._config.xcast.lifetime if wanted else 0
                request = Registration(name, lifetime, self._port_mtu(to.version), channels)
                self._send(Kind.REQUEST, request, to)
        self._registry.expire(now)
        if self._registry.changed:
            self._paths.watch("xcast", self._registry.port_mtus.keys(), now)
        self._domain.probe(now)
        while self._paths.changed:
            self._registry.touch(self._paths.changed.pop())
        while self._registry.changed:
            self._write(self._registry.changed.pop(), now)
        self._tables.sweep(now)
        self._tables.poll(now)

    def _write(self, group: Address, now: float) -> None:
        wanted = {}
        for channel, roster in self._registry.rosters(group).items():
            mtu = min(self._paths[router] for router in roster)
            port_mtu = min(self._registry.port_mtus[router] for router in roster)
            shape = tables.shape(
                self._config.xcast.policy, group.version, len(roster), mtu, port_mtu
            )
            wanted[channel] = (roster, shape)
        if not self._tables.write_group(group, wanted, now):
            self._tally.count("request", Outcome.TABLE_FULL)

    def _on_reply(self, message: Message, now: float) -> Outcome:
        reply = Registration.unpack(message.body, message.source.version)
        if reply.router not in self._domain.view.addresses:
            return Outcome.IGNORED
        return self._requests.on_reply(message.source, reply, now)

    def _on_request(self, message: Message, now: float) -> Outcome:
        request = Registration.unpack(message.body, message.source.version)
        if not self._active or request.router in self._domain.view.addresses:
            return Outcome.IGNORED
        outcomes = {channel: self._register(channel, request, now) for channel in request.channels}
        if message.destination not in self._domain.view.addresses:
            # Any router of the source's link may be, or become, its designated one.
            for rival in set(self._recipients(message.destination)) - {request.router}:
                self._send(Kind.REQUEST, request._replace(relayed=True), rival)

        accepted = [c for c, outcome in outcomes.items() if outcome is Outcome.ACCEPTED]
        refused = {c: outcome for c, outcome in outcomes.items() if outcome is not Outcome.ACCEPTED}
        if not request.relayed:
            # A request that went to every source router is answered by the source's own.
            told = [
                c for c, outcome in refused.items() if outcome is not Outcome.NOT_SOURCES_ROUTER
            ]
            # For (*,G) the requester knows us by the address that it used.
            source = (
                message.destination if message.destination in self._domain.view.addresses else None
            )
            for channels, is_refusal in ((accepted, False), (told, True)):
                reply = request._replace(channels=channels, refused=is_refusal)
                self._send(Kind.REPLY, reply, request.router, source)
        return next(iter(refused.values()), Outcome.ACCEPTED)

    def _register(self, channel: Channel, request: Registration, now: float) -> Outcome:
        if refusal := self._refusal(channel, request.router):
            return refusal
        if not request.lifetime:
            self._registry.withdraw(channel, request.router)
        elif not self._registry.register(
            channel, request.router, request.mtu, now + request.lifetime
        ):
            return Outcome.TABLE_FULL
        return Outcome.ACCEPTED

    def _refusal(self, channel: Channel, router: Address) -> Outcome | None:
        settings, allow = self._edge.settings, self._config.allow
        if channel.source and self._edge.access_port(channel.source) is None:
            return Outcome.NOT_SOURCES_ROUTER
        if not any(router in prefix for prefix in (*allow.routers, *allow.receivers)):
            return Outcome.ROUTER_DENIED
        if not settings.allows(channel.group) or self._config.carrier(channel.group) != "xcast":
            return Outcome.GROUP_DENIED
        if channel.source is None and settings.is_source_specific(channel.group):
            return Outcome.SOURCE_REQUIRED
        return None

    def _drop_refused(self) -> None:
        """A source's link that is down for a moment does not end its registrations."""
        for channel, router in list(self._registry.registrations()):
            refusal = self._refusal(channel._replace(source=None), router)
            if not self._active or refusal in (Outcome.ROUTER_DENIED, Outcome.GROUP_DENIED):
                self._registry.withdraw(channel, router)

    def _send(
        self, kind: Kind, body: Registration, to: Address, source: Address | None = None
    ) -> None:
        for part in body.pack():
            self._domain.send(kind, part, to, source)

    def _recipients(self, source: Address) -> Sequence[Address]:
        port = self._edge.access_port(source)
        return [source] if port is None else self._domain.neighbours.rivals(port, source.version)

    def _port_mtu(self, version: int) -> int:
        smallest = min((port.mtu for port in self._edge.ports.values()), default=0xFFFF)
        return min(max(smallest, ip.MIN_MTU[version]), 0xFFFF)

    def describe(self) -> dict[str, Any]:
        routers = [
            {"router": str(router), "path_mtu": self._paths[router], "port_mtu": mtu}
            for router, mtu in self._registry.port_mtus.items()
        ]
        return {
            "requests": self._requests.describe(),
            "registered": self._registry.describe(),
            "routers": routers,
        }

    def restore(self, described: dict[str, Any], now: float) -> None:
        """Each registration gets a new lifetime. Requests follow from the edge's groups."""
        routers = {entry["router"]: entry for entry in described.get("routers", ())}
        for entry in described.get("registered", ()):
            source = None if entry["source"] == "*" else ip_address(entry["source"])
            channel, until = (
                Channel(ip_address(entry["group"]), source),
                now + self._config.xcast.lifetime,
            )
            for router in entry["routers"]:
                self._registry.register(
                    channel, ip_address(router), routers[router]["port_mtu"], until
                )
        self._drop_refused()
        self._paths.watch("xcast", self._registry.port_mtus.keys(), now)
        for router, entry in routers.items():
            self._paths.restore(ip_address(router), entry["path_mtu"])
