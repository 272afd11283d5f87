"""Reconciles the forwarding plane with the configuration and the network."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fancast.endpoint import Address
from fancast.wire import ip
from fancastd.config import Config
from fancastd.control import ControlPlane
from fancastd.devices import Devices, is_loop
from fancastd.domain.domain import Domain
from fancastd.kernel import machine
from fancastd.kernel.keys import unmapped
from fancastd.kernel.netlink import Assigned, Link, Netlink
from fancastd.kernel.objects import Objects
from fancastd.kernel_policy import KernelPolicy
from fancastd.needs import of_router
from fancastd.policy import Policy
from fancastd.ports import Ports, is_served, vrfs
from fancastd.shapes import Shapes
from fancastd.view import Interface, View

NEIGHBOURS_PER_TURN = 256


class Router:
    def __init__(self, netlink: Netlink, objects: Objects, domain: Domain, directory: Path) -> None:
        self._netlink = netlink
        self._programs = objects.programs
        self._used_neighbours = objects.maps["used_neighbours"]
        self._neighbours_due: list[bytes] = []
        self.policy = Policy(objects)
        self._kernel_policy = KernelPolicy(objects, self.policy.void_caches)
        self.shapes = Shapes(objects)
        self.control = ControlPlane(objects, domain, self.policy.void_caches)
        self._ports = Ports(netlink, objects, self.policy, self.shapes)
        self._devices = Devices(netlink, directory)
        self._judged: tuple[Config, View] | None = None
        self._unmet: list[str] = []

    def reconcile(
        self, config: Config, restore: Callable[[float], None] = lambda _: None
    ) -> dict[str, Any]:
        """Follows the links and addresses, and reports how things stand.

        The tables are filled before any program is attached, so an upgrade loses nothing.
        """
        every_link, assigned = self._netlink.links(), self._netlink.addresses()
        links = [link for link in every_link if not is_loop(link)]
        view = self.view(config, links, assigned, self.policy.name)
        self.policy.set_addresses(filter(ip.is_routable, view.addresses), view.names)
        claims = self._kernel_policy.follow(config, view.addresses)
        view = dataclasses.replace(view, guards=claims.guards)
        # The copies of a packet that came under IPsec reach an unresolved neighbour by the loop.
        needs_loop = config.needs_loop or claims.has_inbound
        loop = self._devices.ensure_loop(every_link) if needs_loop else 0
        self.policy.set_loop(loop)

        now = time.monotonic()
        self.control.configure(config, view, now)
        restore(now)
        self.control.write_tables(now)
        ports = self._ports.reconcile(config, links)
        if loop:
            self._devices.attach_loop(self._programs["fancast_tc_loop"])
        else:
            self._devices.remove_loop(every_link)
        self._devices.hear_all_groups(links, self.control.edge.indexes())

        return {
            "address": str(view.names.get(6, "::")),
            "ipv4_address": str(view.names.get(4, "0.0.0.0")),
            "protocols": config.protocols,
            "kernel_policy": claims.summary,
            "interfaces": [dataclasses.asdict(port) for port in ports],
            "warnings": self._warnings(config, view) + self.control.warnings(),
        }

    def build_shapes(self) -> None:
        self.shapes.build_requested(self._ports.slots)

    def refresh_neighbours(self) -> None:
        """Has the kernel watch the next hops in use, which never see its own traffic."""
        table = self._used_neighbours
        self._neighbours_due = self._neighbours_due or list(table)
        for key in self._neighbours_due[:NEIGHBOURS_PER_TURN]:
            table.discard(key)
            neighbour = table.key_type.from_buffer_copy(key)
            self._netlink.use_neighbour(neighbour.ifindex, unmapped(neighbour.address))
        del self._neighbours_due[:NEIGHBOURS_PER_TURN]

    def _warnings(self, config: Config, view: View) -> list[str]:
        """Kept from one look at the router to the next, since large tables take time to judge."""
        if (config, view) != self._judged:
            self._unmet = config.warnings() + of_router.unmet(config, view)
            self._judged = (config, view)
        return self._unmet

    @classmethod
    def view(
        cls,
        config: Config,
        links: list[Link],
        assigned: list[Assigned],
        current: Callable[[int], Address | None],
    ) -> View:
        """`current` gives the address that the router has been known by in an IP version."""
        elsewhere = vrfs(links)  # no packet on a served interface reaches their addresses
        assigned = [each for each in assigned if each.ifindex not in elsewhere]
        interfaces = {
            link.index: Interface(
                link.index,
                link.name,
                link.port_mac,
                link.mtu,
                tuple(address for index, address, _ in assigned if index == link.index),
                frozenset(version for version in (4, 6) if machine.forwards(link.name, version)),
                link.carrier,
                link.carrier_changes,
                machine.forced_versions(link.name) if link.name == config.edge.upstream else (0, 0),
            )
            for link in links
            if link.port_mac and link.up and config.names(link.name) and is_served(link, links)
        }
        chosen = {
            version: configured or cls._choose_name(version, config, links, assigned, current)
            for version, configured in ((4, config.ipv4_address), (6, config.address))
        }
        names = {version: name for version, name in chosen.items() if name}
        return View(interfaces, frozenset(each.address.ip for each in assigned), names)

    @staticmethod
    def _choose_name(
        version: int,
        config: Config,
        links: list[Link],
        assigned: list[Assigned],
        name_in: Callable[[int], Address | None],
    ) -> Address | None:
        """One address answers on every port, so that a sender sees one router and not several."""
        loopbacks = {link.index for link in links if link.loopback}
        named = {link.index for link in links if config.names(link.name)}
        current = name_in(version)
        candidates = [
            (index not in loopbacks, index not in named, address.ip != current, address.ip)
            for index, address, is_global in assigned
            if is_global and address.version == version and ip.is_routable(address.ip)
        ]
        return min(candidates)[-1] if candidates else None
