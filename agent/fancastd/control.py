"""The control plane: the edge, the domain, and the protocols that are built on them."""

import random
import sys
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any

from fancast.wire import ip, ipv4, ipv6, membership
from fancast.wire.channel import Role
from fancast.wire.ipv6 import MalformedError
from fancastd.ccsm import tables as ccsm_tables
from fancastd.ccsm.service import Ccsm
from fancastd.config import Config
from fancastd.domain.adjacencies import Key
from fancastd.domain.core import Core
from fancastd.domain.domain import Domain
from fancastd.domain.neighbours import ROLES
from fancastd.domain.relays import Relays
from fancastd.edge.edge import Edge
from fancastd.edge.reassembly import Reassembly, is_wrapped
from fancastd.edge.tables import Tables
from fancastd.kernel.maps import RingBuffer
from fancastd.kernel.objects import Objects
from fancastd.messages import Outcome, RefusedError, Tally
from fancastd.oasis.service import Oasis
from fancastd.service import Service
from fancastd.sockets import Datagram
from fancastd.source_multicast import tables as source_multicast_tables
from fancastd.source_multicast.service import SourceMulticast
from fancastd.timers import earliest
from fancastd.view import LinkKey, View
from fancastd.xcast.service import XcastPlus

_MESSAGES_PER_TURN = 256
_LEASE_RENEWAL = 1.0


STATE_MAPS = (*source_multicast_tables.STATE_MAPS, *ccsm_tables.STATE_MAPS)
SERVICES: dict[str, Callable[[Objects, Domain, Edge, Tally], Service]] = {
    "xcast": XcastPlus,
    "source_multicast": SourceMulticast,
    "ccsm": Ccsm,
    "oasis": Oasis,
}


class ControlPlane:
    def __init__(self, objects: Objects, domain: Domain, void_caches: Callable[[], None]) -> None:
        self.domain = domain
        domain.void_caches = void_caches
        self.edge = Edge(random.Random())
        self.ring = RingBuffer(objects.maps["messages"])
        self._maps = objects.maps
        self._tally = domain.tally
        self._tables = Tables(objects)
        self._relays = Relays(objects, void_caches)
        self._core = Core(objects, void_caches)
        self._services = {
            name: make(objects, domain, self.edge, self._tally) for name, make in SERVICES.items()
        }
        self._reassembly = Reassembly()
        self._holds_elections = False

    def configure(self, config: Config, view: View, now: float) -> None:
        self.domain.view = view
        self.edge.configure(config.edge, view, now)
        self._holds_elections = config.is_designated_router
        self.domain.neighbours.configure(
            config.domain,
            view,
            now,
            takes=Role(sum(role for name, role in ROLES.items() if name in config.protocols)),
            candidacies=self.edge.links if self._holds_elections else (),
        )
        self._relays.configure(config.domain)
        self._core.configure(config.domain, view)
        self.domain.adjacencies.hold = config.domain.hold
        groups = (*ip.ALL_ROUTERS.values(), config.xcast.ipv4_group, config.xcast.ipv6_group)
        self.domain.open_filters(groups)
        self._tables.write_settings(self.edge)
        port = config.domain.port if config.domain.key_file else 0
        self._maps["control_config"][0] = port.to_bytes(2)
        for service in self._services.values():
            service.configure(config, now)

    def sources(self) -> list[Any]:
        """A turn is due when one of these can be read."""
        own = [self.ring, self.domain.socket]
        return own + [source for service in self._services.values() for source in service.sources()]

    def warnings(self) -> list[str]:
        return self.edge.warnings + [
            w for service in self._services.values() for w in service.warnings()
        ]

    def deadline(self) -> float | None:
        times = (service.deadline() for service in self._services.values())
        domain = (
            self.domain.neighbours.deadline(),
            self.domain.paths.deadline(),
            self.domain.adjacencies.deadline(),
        )
        return earliest((self.edge.deadline(), *domain, *times))

    def turn(self, now: float, on_change: Callable[[float], None]) -> None:
        """Takes in what has arrived, and does what is due. `on_change` is told in between."""
        for record in self.ring.drain(_MESSAGES_PER_TURN):
            ifindex = int.from_bytes(record[:4], sys.byteorder)
            self._on_frame(ifindex, record[4:], now)
        self.domain.receive_all(now)
        for service in self._services.values():
            service.receive(now)
        if self.edge.has_changes() or any(s.has_changes() for s in self._services.values()):
            on_change(now)

        for greeting in self.domain.neighbours.poll(now):
            self.domain.greet(greeting)
        self._relays.follow(self.domain.neighbours)
        for interface, packet in self.edge.poll(now):
            self.domain.send_on_link(_membership_kind(packet.source.version), interface, packet)
        self.write_tables(now)

    def _on_frame(self, ifindex: int, frame: bytes, now: float) -> None:
        kind = _kind_of(data := frame[ip.ETHERNET_LEN :])
        try:
            packet = self._unpack(ifindex, data, now)
            if packet.protocol == ipv6.IP_IN_IP:
                packet = ip.Packet.unpack(packet.payload)
            if handler := self.domain.packet_handlers.get(packet.protocol):
                outcome = str(handler(ifindex, packet, now))
            elif membership.is_membership(packet):
                outcome = str(self.edge.receive(ifindex, packet, now, overheard=bool(frame[0] & 1)))
            else:
                # The tag covers what the UDP checksum would, and that may be unfinished.
                payload = packet.payload[ipv6.UDP_HEADER_LEN :]
                self.domain.receive(
                    Datagram(
                        ifindex,
                        *packet[:2],
                        payload,
                        frame[6:12],
                        int.from_bytes(packet.payload[:2]),
                    ),
                    now,
                )
                return
        except (MalformedError, RefusedError) as error:
            outcome = error.reason
        self._tally.count(kind, outcome)

    def _unpack(self, ifindex: int, data: bytes, now: float) -> ip.Packet:
        """Only IGMP and MLD may come in fragments or behind further headers."""
        if not is_wrapped(data):
            return ip.Packet.unpack(data)
        packet = self._reassembly.unpack(ifindex, data, now)
        if packet is None or not membership.is_membership(packet):
            raise RefusedError(Outcome.IGNORED)
        return packet

    def write_tables(self, now: float) -> None:
        """Passes what the edge has learnt to the kernel and to the protocols."""
        self.domain.watch_adjacencies(now)
        self._core.follow(self.domain.adjacencies, self.domain.view)
        leases = self.domain.neighbours.leases() if self._holds_elections else self._by_querier(now)
        self.edge.designate(set(leases))
        wishes = self.edge.take_changes(now)
        for group, wish in wishes.items():
            if not self._tables.write_group(self.edge, group, wish):
                self._tally.count(_membership_kind(group.version), Outcome.TABLE_FULL)
            for service in self._services.values():
                service.set_filter(group, wish.served, now)
        self._tables.sweep()
        self._tables.write_ports(self.edge, leases)
        for service in self._services.values():
            service.poll(now)

    def _by_querier(self, now: float) -> dict[LinkKey, float]:
        """Rounded, so that not every turn writes to the map."""
        return self.edge.querier_leases(now - now % _LEASE_RENEWAL)

    def stop(self) -> None:
        for greeting in self.domain.neighbours.farewells():
            self.domain.greet(greeting)

    def describe(self, now: float) -> dict[str, Any]:
        services = {name: service.describe() for name, service in self._services.items()}
        adjacent = [
            {
                "router": str(key.router),
                "ifindex": key.ifindex,
                "mac": known.mac.hex(":"),
                "roles": int(known.roles),
            }
            for key, known in self.domain.adjacencies.alive().items()
        ]
        domain = self.domain.neighbours.describe() | {"adjacencies": adjacent}
        edge = {
            "edge": self.edge.describe(now),
            "upstream": self.edge.describe_upstream(now),
            "querier_forwards": not self._holds_elections,
        }
        return {**edge, **domain, **services}

    def restore(self, described: dict[str, Any], absence: float, now: float) -> None:
        """Takes over from an earlier agent, which was last seen `absence` seconds ago."""
        self.edge.restore(described.get("edge", []), now)
        self.edge.restore_upstream(described.get("upstream", []))
        contested = {n["interface"] for n in described.get("neighbours", ()) if n["candidate"]}
        indexes = {port.name: index for index, port in self.edge.ports.items()}
        for link in described.get("edge", ()):
            name, version = link["interface"], 4 if link["protocol"] == "igmp" else 6
            if link["designated"] and name in indexes:
                key = LinkKey(indexes[name], version)
                self.domain.neighbours.resume(key, absence if name in contested else 0, now)
        for saved in described.get("adjacencies", ()):
            where, mac = (
                Key(ip_address(saved["router"]), saved["ifindex"]),
                saved["mac"].replace(":", ""),
            )
            self.domain.adjacencies.restore(where, bytes.fromhex(mac), Role(saved["roles"]), now)
        for name, service in self._services.items():
            service.restore(described.get(name, {}), now)


def _membership_kind(version: int) -> str:
    return "igmp" if version == 4 else "mld"


def _kind_of(data: bytes) -> str:
    """For a packet that may not unpack. The programs pass only these, and UDP."""
    if data[0] >> 4 == 4:
        return "igmp" if data[9] == ipv4.IGMP else "unknown"
    kinds = {ipv6.UDP: "unknown", ipv6.ROUTING: "operation", ipv6.IP_IN_IP: "operation"}
    return kinds.get(data[6], "mld")
