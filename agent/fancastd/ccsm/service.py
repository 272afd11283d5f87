"""CCSM on a router: joins the members and the MMCs to the network and to the maps."""

import fnmatch
import time
from ipaddress import IPv6Address, ip_address
from typing import Any

from fancast.wire import ip
from fancast.wire.channel import Envelope, Kind, Role
from fancastd.ccsm.members import Member, Place, Reply, Request
from fancastd.ccsm.mmcs import Mmcs
from fancastd.ccsm.protocol import MAX_LINKS, Status
from fancastd.ccsm.settings import Metric
from fancastd.ccsm.tables import Tables
from fancastd.config import Config
from fancastd.domain.domain import Domain, udp_packet
from fancastd.edge.edge import Edge
from fancastd.kernel.objects import Objects
from fancastd.messages import Outcome, Tally
from fancastd.service import Service
from fancastd.sockets import Datagram
from fancastd.view import LinkKey

HOP_LIMIT = 64  # a host may be behind proxies


class Ccsm(Service):
    _config: Config

    def __init__(self, objects: Objects, domain: Domain, edge: Edge, tally: Tally) -> None:
        self._domain = domain
        self._edge = edge
        self._tally = tally
        self._tables = Tables(objects)
        self._mmcs = Mmcs(self._tables, tally)
        self._members = self._mmcs.members
        self._basis: tuple[Config, object] | None = None
        self._links: object = None
        self._status = Status()
        self._wall_offset = time.time() - time.monotonic()
        domain.host_handlers |= dict.fromkeys(
            (Kind.MEMBER_JOIN, Kind.MEMBER_LEAVE), self._on_request
        )

    def configure(self, config: Config, now: float) -> None:
        name = self._domain.view.names.get(6)
        if self._basis and self._basis[0] is config and self._basis[1] == name:
            return
        self._config, self._basis, self._links = config, (config, name), None
        is_on = "ccsm" in config.protocols
        self._tables.write_ranges(config.ccsm.groups if is_on else ())
        self._members.refresh_interval = config.ccsm.refresh_interval
        self._members.per_port = config.ccsm.members_per_port
        self._mmcs.name = name
        sources = list(map(str, self._domain.view.names.values()))
        self._mmcs.configure(config.ccsm.mmcs if is_on else [], sources)

    def _on_request(self, datagram: Datagram, now: float) -> Outcome:
        """The link's designated router is its ASR."""
        link = LinkKey(datagram.ifindex, datagram.source.version)
        if (
            "ccsm" not in self._config.protocols
            or not datagram.mac
            or not self._edge.is_designated(link)
        ):
            return Outcome.IGNORED
        if not ip.is_routable(datagram.source):
            return Outcome.BAD_ADDRESS
        place = Place(datagram.source, datagram.ifindex, datagram.mac)
        return self._members.on_request(
            Request(place, datagram.port, datagram.destination, datagram.data), now
        )

    def sources(self) -> list[Any]:
        return [self._mmcs.doorbell]

    def deadline(self) -> float | None:
        return self._members.deadline()

    def receive(self, now: float) -> None:
        self._mmcs.take_events(now)

    def has_changes(self) -> bool:
        return bool(self._members.changed)

    def poll(self, now: float) -> None:
        """The maps are written before a member is answered."""
        members = self._members
        members.poll(now)
        while members.changed:
            msi = members.changed.pop()
            if not self._tables.write_members(
                msi, members.places(msi, "source"), members.places(msi, "receiver")
            ):
                self._tally.count("member_join", Outcome.TABLE_FULL)
        self._tables.sweep_members()
        while members.replies:
            self._send(members.replies.pop())
        self._mmcs.submit(self._report())

    def _send(self, reply: Reply) -> None:
        """To the host's Ethernet address, so that one which kept its AID as it moved is reached."""
        (aid, ifindex, mac), view = reply.to.place, self._domain.view
        source, interface = view.names.get(aid.version), view.interfaces.get(ifindex)
        if source and interface:
            data = Envelope(Kind.MEMBER_REPLY, 0, 0, reply.body.pack()).pack(
                reply.code, source, aid
            )
            packet = udp_packet(source, aid, (self._config.domain.port, reply.to.port), data)
            self._domain.send_on_link(
                "member_reply", interface, packet._replace(hop_limit=HOP_LIMIT), mac
            )

    def _report(self) -> Status:
        """Of two links to a router, the one with the lower index serves, and a tunnel last."""
        adjacent = sorted(
            self._domain.adjacencies.alive(Role.CCSM),
            key=lambda key: (not key.ifindex, key.ifindex),
        )
        if adjacent != self._links:
            links: dict[IPv6Address, Metric] = {}
            for router, ifindex in adjacent[:MAX_LINKS]:
                links.setdefault(IPv6Address(router), self._metric(ifindex))
            settings, self._links = self._config.ccsm, adjacent
            self._status = Status(
                links=links, root_priority=settings.root_priority, root_groups=settings.root_groups
            )
        return self._status

    def _metric(self, ifindex: int) -> Metric:
        settings, interface = self._config.ccsm, self._domain.view.interfaces.get(ifindex)
        if interface is None:
            return settings.tunnels
        found = next(
            (e for e in settings.links if fnmatch.fnmatchcase(interface.name, e.interface)),
            Metric(),
        )
        return Metric(cost=found.cost, bandwidth=found.bandwidth, delay=found.delay)

    def describe(self) -> dict[str, Any]:
        """No code and no MGI is shown."""
        if "ccsm" not in self._config.protocols:
            return {}
        names = {index: port.name for index, port in self._domain.view.interfaces.items()}
        members = [
            {
                "member": f"{number:016x}",
                "group": str(member.msi),
                "role": member.role,
                "expires": member.expires and round(member.expires + self._wall_offset),
                "aid": str(member.place.aid),
                "interface": names.get(member.place.ifindex, ""),
                "mac": member.place.mac.hex(":"),
            }
            for number, member in self._members.all.items()
            if member.place
        ]
        return {"mmcs": self._mmcs.describe(), "members": members}

    def restore(self, described: dict[str, Any], now: float) -> None:
        indexes = {port.name: index for index, port in self._domain.view.interfaces.items()}
        for saved in described.get("members", ()) if "ccsm" in self._config.protocols else ():
            is_lost = int(saved["member"], 16) not in self._members.all
            if is_lost and (index := indexes.get(saved["interface"])):
                expires = saved["expires"] and saved["expires"] - self._wall_offset
                place = Place(
                    ip_address(saved["aid"]), index, bytes.fromhex(saved["mac"].replace(":", ""))
                )
                member = Member(ip_address(saved["group"]), saved["role"], expires)
                self._members.restore(int(saved["member"], 16), member, place)
