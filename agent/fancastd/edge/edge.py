"""The edge as a whole: a link for each port and IP version, and their merged wishes. No I/O."""

import fnmatch
import math
import random
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any, NamedTuple

from fancast.endpoint import Address
from fancast.wire import ip, membership
from fancast.wire.membership import Query
from fancastd.edge import origins
from fancastd.edge.filters import NOTHING, Filter, merge
from fancastd.edge.link import Link
from fancastd.edge.querier import Querier
from fancastd.edge.settings import MAX_PORTS, EdgeSettings
from fancastd.edge.upstream import Upstream
from fancastd.messages import Outcome
from fancastd.timers import earliest
from fancastd.view import Interface, LinkKey, View


class Wish(NamedTuple):
    """What the links want of one group."""

    by_port: dict[int, Filter]
    served: Filter  # merged, over the links that this router is designated for


class Edge:
    def __init__(self, rng: random.Random) -> None:
        self.settings = EdgeSettings()
        self.ports: dict[int, Interface] = {}
        self.upstream: Interface | None = None
        self.links: dict[LinkKey, Link] = {}
        self.warnings: list[str] = []
        self._rng = rng
        self._hosts: dict[int, Upstream] = {}  # by IP version
        self._hosts_index = 0  # the interface that they were made for
        self._view = View({}, frozenset(), {})
        self._designated: set[LinkKey] = set()
        self._changed: set[Address] = set()

    def configure(self, settings: EdgeSettings, view: View, now: float) -> None:
        named = [i for i in view.interfaces.values() if _matches(i.name, settings.interfaces)]
        upstream = next((i for i in view.interfaces.values() if i.name == settings.upstream), None)
        named = [interface for interface in named if interface != upstream]
        self.warnings = [
            f"the edge serves {MAX_PORTS} interfaces at most, so not {interface.name}"
            for interface in named[MAX_PORTS:]
        ]
        ports = {interface.index: interface for interface in named[:MAX_PORTS]}
        self._view = view
        if (settings, ports, upstream) == (self.settings, self.ports, self.upstream):
            return

        self._changed |= self._groups()
        before = self.upstream
        self.settings, self.ports, self.upstream = settings, ports, upstream
        self.links = {key: self._link(key, address, now) for key, address in _links(ports)}
        if upstream:
            self._follow_upstream(upstream, before, now)

    def _link(self, key: LinkKey, address: Address, now: float) -> Link:
        link = self.links.get(key) or Link(address, self.settings, now)
        link.address, link.settings = address, self.settings
        link.fast_leave = _matches(self.ports[key.ifindex].name, self.settings.fast_leave)
        link.always_forward = _matches(self.ports[key.ifindex].name, self.settings.always_forward)
        link.drop_denied()
        return link

    def _follow_upstream(self, upstream: Interface, before: Interface | None, now: float) -> None:
        """A link that was down or has a new address may lead to a network that knows no join."""
        if upstream.index != self._hosts_index:
            self._hosts, self._hosts_index = {}, upstream.index
        is_back = before is None or not before.carrier
        is_back |= before is not None and before.carrier_changes != upstream.carrier_changes
        for version, forced in zip((4, 6), upstream.forced_versions, strict=True):
            address = upstream.link_address(version) or ip.UNSPECIFIED[version]
            host = self._hosts.setdefault(version, Upstream(address, self.settings, self._rng))
            has_moved = address != host.address and not address.is_unspecified
            host.address, host.settings, host.forced = address, self.settings, forced
            if before is None and version == 6:  # Linux's MLD starts afresh, and its IGMP does not
                host.querier = Querier(version)
            if upstream.carrier and (is_back or has_moved):
                host.rejoin(now)

    def indexes(self) -> list[int]:
        """Every interface on which native multicast is taken in."""
        return [*self.ports, *([self.upstream.index] if self.upstream else [])]

    def querier_leases(self, now: float) -> dict[LinkKey, float]:
        """RFC 4605, section 3: the querier forwards. Another would take over if it fell silent."""
        leases = {}
        for key, link in self.links.items():
            if link.always_forward or not (link.contested or link.other_querier):
                leases[key] = math.inf
            elif link.other_querier is None:
                leases[key] = now + link.other_querier_interval
        return leases

    def designate(self, keys: set[LinkKey]) -> None:
        for key in (keys ^ self._designated) & self.links.keys():
            self._changed |= self.links[key].groups.keys()
        self._designated = keys

    def is_designated(self, key: LinkKey) -> bool:
        return key in self._designated

    def access_port(self, address: Address) -> int | None:
        """The port whose access network holds a host: 0 behind a proxy, None if it is not ours."""
        for port in self.ports.values():
            if any(address in network for network in port.networks()):
                return port.index
        return 0 if any(address in prefix for prefix in self.settings.proxied) else None

    def receive(
        self, ifindex: int, packet: ip.Packet, now: float, *, overheard: bool = True
    ) -> Outcome:
        """Raises MalformedError or RefusedError for a message that changes nothing.

        `overheard` says that its frame was for a group or for all, so that others got it too.
        """
        if self.upstream and ifindex == self.upstream.index:
            return self._receive_as_host(self.upstream, packet, overheard, now)
        source, message = packet.source, membership.unpack(packet)
        if message is None or self._view.owns(source, ifindex):
            return Outcome.IGNORED
        link = self.links.get(LinkKey(ifindex, source.version))
        # A host that is still checking its own address reports from :: (RFC 3810, 5.2.13).
        if link is None or (source.version == 6 and source.is_unspecified):
            return Outcome.IGNORED
        origins.check_as_router(self.ports[ifindex], self.settings, packet, message)
        if isinstance(message, Query):
            return link.on_query(source, message, now)
        return link.on_report(source, message, now)

    def _receive_as_host(
        self, port: Interface, packet: ip.Packet, overheard: bool, now: float
    ) -> Outcome:
        host, to = self._hosts[packet.source.version], packet.destination
        message = membership.unpack_as_host(packet, host.version(now))
        is_for_us = origins.reaches_port(port, to) or host.has_joined(to)
        is_for_us |= to in self._view.addresses
        if message is None or not is_for_us or self._view.owns(packet.source, port.index):
            return Outcome.IGNORED
        origins.check_as_host(packet, message)
        if isinstance(message, Query):
            return host.on_query(message, now)
        return host.on_report(message) if overheard else Outcome.IGNORED

    def deadline(self) -> float | None:
        speakers: list[Link | Upstream] = [*self.links.values(), *self._hosts.values()]
        return earliest(speaker.deadline() for speaker in speakers)

    def poll(self, now: float) -> Iterator[tuple[Interface, ip.Packet]]:
        for key, link in self.links.items():
            port = self.ports[key.ifindex]
            for query in link.poll(now):
                yield from ((port, p) for p in membership.pack(query, link.address, port.mtu))
        for host in self._hosts.values():
            for report in host.poll(now):
                if self.upstream is None:  # every group is reported again when it is back
                    break
                packets = membership.pack(report, host.address, self.upstream.mtu)
                yield from ((self.upstream, packet) for packet in packets)

    def has_changes(self) -> bool:
        return any(link.changed for link in self.links.values())

    def take_changes(self, now: float) -> dict[Address, Wish]:
        """The groups that have changed since the last call. A proxy passes them upstream."""
        for link in self.links.values():
            self._changed |= link.changed
            link.changed = set()
        wishes = {group: self._wish(group) for group in self._changed}
        self._changed = set()
        for group, wish in wishes.items():
            if host := self._hosts.get(group.version):
                is_joined = self.settings.joins_upstream(group)
                host.set_filter(group, wish.served if is_joined else NOTHING, now)
        return wishes

    def touch_all(self) -> None:
        self._changed |= self._groups()

    def _groups(self) -> set[Address]:
        return {group for link in self.links.values() for group in link.groups}

    def _wish(self, group: Address) -> Wish:
        filters = {
            key: link.filter(group) for key, link in self.links.items() if group in link.groups
        }
        served = merge(found for key, found in filters.items() if key in self._designated)
        return Wish({key.ifindex: f for key, f in filters.items() if f != NOTHING}, served)

    def describe(self, now: float) -> list[dict[str, Any]]:
        return [
            {
                "interface": self.ports[key.ifindex].name,
                "protocol": "igmp" if key.version == 4 else "mld",
                "querier": str(link.other_querier or link.address),
                "is_querier": link.other_querier is None,
                "contested": link.contested,
                "older_querier": link.older_querier,
                "designated": key in self._designated,
                "groups": [
                    _describe_group(link, group, now) for group in sorted(link.groups, key=int)
                ],
            }
            for key, link in self.links.items()
        ]

    def describe_upstream(self, now: float) -> list[dict[str, Any]]:
        name, hosts = self.settings.upstream, self._hosts.values() if self.upstream else ()
        return [{"interface": name, **host.describe(now)} for host in hosts]

    def restore_upstream(self, described: list[dict[str, Any]]) -> None:
        """An older querier would not understand a join until its next query, minutes away."""
        for saved in described:
            host = self._hosts.get(4 if saved["protocol"] == "igmp" else 6)
            if host and saved["interface"] == self.settings.upstream:
                host.querier.restore(saved["querier"])

    def restore(self, described: list[dict[str, Any]], now: float) -> None:
        keys = {(self.ports[key.ifindex].name, key.version): key for key in self.links}
        for saved in described:
            querier = ip_address(saved["querier"])
            if key := keys.get((saved["interface"], querier.version)):
                link = self.links[key]
                link.restore_querier(
                    None if saved["is_querier"] else querier, saved["contested"], now
                )
                for entry in saved["groups"]:
                    sources = frozenset(map(ip_address, entry["sources"]))
                    link.restore(
                        ip_address(entry["group"]), Filter(entry["mode"] == "exclude", sources), now
                    )
                link.drop_denied()


def _matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


def _links(ports: dict[int, Interface]) -> Iterator[tuple[LinkKey, Address]]:
    for port in ports.values():
        for version in (4, 6):
            if address := port.link_address(version):
                yield LinkKey(port.index, version), address


def _describe_group(link: Link, group: Address, now: float) -> dict[str, Any]:
    exclude, sources = link.filter(group)
    version = min(link.groups[group].version(now), link.version)
    return {
        "group": str(group),
        "mode": "exclude" if exclude else "include",
        "sources": [str(source) for source in sorted(sources, key=int)],
        "version": version if group.version == 4 else version - 1,
    }
