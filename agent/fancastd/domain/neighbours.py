"""Hellos: which neighbours and tunnel ends are relays, and who is designated on a link. No I/O."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fancast.endpoint import Address
from fancast.wire.channel import Hello, Role
from fancastd.domain.adjacencies import Key, Sighting
from fancastd.domain.settings import DomainSettings
from fancastd.messages import Outcome
from fancastd.timers import earliest
from fancastd.view import Interface, LinkKey, View

MAX_NEIGHBOURS = 767  # the relays that are not tunnels
LISTEN_TIME = 0.3  # for the answers to a first hello, before a link is claimed
ROLES = {"xcast": Role.XCAST, "source-multicast": Role.BIER, "ccsm": Role.CCSM, "oasis": Role.OASIS}
RELAYING = Role(sum(ROLES.values()))
_NO_MAC = bytes(6)


class Heard(NamedTuple):
    hello: Hello
    until: float


@dataclass
class _Link:
    interface: Interface
    address: Address
    listen_until: float
    hello_at: float
    candidate: bool = False
    designated: bool = False
    lease: float = 0.0  # until when the last hello holds
    neighbours: dict[Address, Heard] = field(default_factory=dict)

    def rivals(self) -> dict[Address, Hello]:
        return {a: h for a, (h, _) in self.neighbours.items() if Role.CANDIDATE in h.roles}


class Greeting(NamedTuple):
    """A hello for all routers on an interface, or for one address."""

    to: Interface | Address
    source: Address
    hello: Hello


class Neighbours:
    def __init__(self) -> None:
        self._settings = DomainSettings()
        self._names: dict[int, Address] = {}
        self._takes = Role.NONE
        self._links: dict[LinkKey, _Link] = {}
        self._tunnels_at = 0.0
        self.tunnels: dict[Address, Heard] = {}  # those that are up

    def configure(
        self,
        settings: DomainSettings,
        view: View,
        now: float,
        *,
        takes: Role,
        candidacies: Collection[LinkKey],
    ) -> None:
        """`takes` has the roles of the protocols that are switched on."""
        news = (settings, view.names, takes) != (self._settings, self._names, self._takes)
        self._settings, self._names, self._takes = settings, view.names, takes
        links = {}
        for interface in view.interfaces.values() if settings.key_file else ():
            for version in interface.forwards & view.names.keys():
                key = LinkKey(interface.index, version)
                if address := interface.link_address(version):
                    link = self._links.get(key) or _Link(interface, address, now + LISTEN_TIME, now)
                    if news or (link.interface, link.candidate) != (interface, key in candidacies):
                        link.hello_at = now
                    link.interface, link.address = interface, address
                    link.candidate = key in candidacies
                    links[key] = link
        self._links = links
        ends = {tunnel.to for tunnel in settings.tunnels}
        self.tunnels = {end: heard for end, heard in self.tunnels.items() if end in ends}
        if news:
            self._tunnels_at = now

    def resume(self, key: LinkKey, silence: float, now: float) -> None:
        """An earlier agent was designated. That stands unless a rival has had to take over."""
        if (link := self._links.get(key)) and link.candidate and silence < self._settings.hold:
            link.designated, link.lease = True, now + self._settings.hold

    def on_link_hello(self, key: LinkKey, source: Address, hello: Hello, now: float) -> Outcome:
        link = self._links.get(key)
        if link is None:
            return Outcome.IGNORED
        if not link.interface.is_on_link(source):  # as on a link with no subnet of its own
            hello = hello._replace(roles=hello.roles & ~(Role.CANDIDATE | Role.DESIGNATED))
        if source not in link.neighbours:
            if sum(len(each.neighbours) for each in self._links.values()) >= MAX_NEIGHBOURS:
                return Outcome.TABLE_FULL
            link.hello_at = now
        if Role.ASKS in hello.roles and now >= link.listen_until:
            link.hello_at = now
        link.neighbours[source] = Heard(hello, now + hello.hold)
        return Outcome.ACCEPTED

    def on_tunnel_hello(
        self, source: Address, own: Address, hello: Hello, now: float, *, served: bool
    ) -> list[Greeting]:
        """The far end needs no tunnel of its own: it only answers. So both ways are tried."""
        is_end = any(tunnel.to == source for tunnel in self._settings.tunnels)
        if Role.ASKS in hello.roles:
            if is_end and source not in self.tunnels:
                self._tunnels_at = min(self._tunnels_at, now + LISTEN_TIME / 3)
            roles = self._takes if served else Role.NONE
            return [Greeting(source, own, Hello(roles, self._settings.hold, _NO_MAC, own))]
        if is_end and hello.roles & RELAYING:
            self.tunnels[source] = Heard(hello, now + self._settings.hold)
        else:
            self.tunnels.pop(source, None)
        return []

    def deadline(self) -> float | None:
        times = [heard.until for heard in self.tunnels.values()]
        times += [self._tunnels_at] if self._settings.tunnels and self._settings.key_file else []
        for link in self._links.values():
            times += [link.hello_at, *(heard.until for heard in link.neighbours.values())]
            times += [link.listen_until] if link.listen_until else []
        return earliest(times)

    def poll(self, now: float) -> Iterator[Greeting]:
        interval, hold = self._settings.hello_interval, self._settings.hold
        self.tunnels = {end: heard for end, heard in self.tunnels.items() if heard.until > now}
        for link in self._links.values():
            link.neighbours = {
                a: heard for a, heard in link.neighbours.items() if heard.until > now
            }
            if link.listen_until <= now:
                link.listen_until = 0.0
            if self._elect(link) or link.hello_at <= now:
                link.hello_at, link.lease = now + interval, now + hold
                yield self._greeting(link, self._takes)
        if self._settings.key_file and self._tunnels_at <= now:
            self._tunnels_at = now + interval
            for end in {tunnel.to for tunnel in self._settings.tunnels}:
                if own := self._names.get(end.version):
                    yield Greeting(end, own, Hello(Role.ASKS, hold, _NO_MAC, own))

    def farewells(self) -> list[Greeting]:
        """An agent that stops may be detached next. It keeps its links, for a quick restart."""
        return [self._greeting(link, Role.NONE) for link in self._links.values()]

    def _greeting(self, link: _Link, takes: Role) -> Greeting:
        held = {
            Role.CANDIDATE: link.candidate,
            Role.DESIGNATED: link.designated,
            Role.ASKS: bool(link.listen_until),
            Role.TRANSIT: Role.OASIS in takes and len({s.key.router for s in self.sightings()}) > 1,
        }
        roles = takes | Role(sum(role for role, is_held in held.items() if is_held))
        name = self._names[link.address.version]
        hello = Hello(roles, self._settings.hold, link.interface.mac, name)
        return Greeting(link.interface, link.address, hello)

    @staticmethod
    def _elect(link: _Link) -> bool:
        """The holder keeps the link, so no arrival disturbs it. Ties go to the lowest address."""
        rivals = link.rivals()
        holders = [address for address, hello in rivals.items() if Role.DESIGNATED in hello.roles]
        if link.designated:
            wins = all(int(link.address) < int(holder) for holder in holders)
        else:
            lowest = all(int(link.address) < int(rival) for rival in rivals)
            wins = lowest and not holders and not link.listen_until
        before, link.designated = link.designated, link.candidate and wins
        return link.designated != before

    def leases(self) -> dict[LinkKey, float]:
        """A router alone on its link goes on serving it when its agent is gone."""
        return {
            key: link.lease if link.rivals() else math.inf
            for key, link in self._links.items()
            if link.designated
        }

    def rivals(self, ifindex: int, version: int) -> list[Address]:
        """The other routers of a link, or of all links if `ifindex` is 0, by their own names."""
        links = (
            v for k, v in self._links.items() if k.version == version and ifindex in (0, k.ifindex)
        )
        return list({hello.router for link in links for hello in link.rivals().values()})

    def relays(self) -> dict[tuple[LinkKey, bytes], Heard]:
        """The neighbours that take lists, by their link and their Ethernet address."""
        return {
            (key, heard.hello.mac): heard
            for key, link in self._links.items()
            for heard in link.neighbours.values()
            if heard.hello.roles & RELAYING
        }

    def sightings(self) -> Iterator[Sighting]:
        """In IPv6, which the core speaks."""
        for (ifindex, version), link in self._links.items():
            for hello, until in link.neighbours.values() if version == 6 else ():
                yield Sighting(Key(hello.router, ifindex), hello.mac, hello.roles, until)
        for end, (hello, until) in self.tunnels.items():
            if end.version == 6:
                yield Sighting(Key(end, 0), _NO_MAC, hello.roles | Role.TRANSIT, until)

    def describe(self) -> dict[str, Any]:
        neighbours = [
            {
                "interface": link.interface.name,
                "address": str(address),
                "router": str(hello.router),
                "xcast": Role.XCAST in hello.roles,
                "bier": Role.BIER in hello.roles,
                "ccsm": Role.CCSM in hello.roles,
                "oasis": Role.OASIS in hello.roles,
                "candidate": Role.CANDIDATE in hello.roles,
                "designated": Role.DESIGNATED in hello.roles,
            }
            for link in self._links.values()
            for address, (hello, _) in link.neighbours.items()
        ]
        ends = dict.fromkeys(tunnel.to for tunnel in self._settings.tunnels)
        tunnels = [{"to": str(end), "up": end in self.tunnels} for end in ends]
        return {"neighbours": neighbours, "tunnels": tunnels}
