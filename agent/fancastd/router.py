"""Reconciles the forwarding plane with the configuration and the network."""

import dataclasses
from ipaddress import IPv6Address
from typing import Any

from fancastd.config import Config
from fancastd.kernel.netlink import Link, Netlink
from fancastd.kernel.objects import Objects
from fancastd.policy import Policy
from fancastd.ports import Ports
from fancastd.shapes import Shapes

NO_ADDRESS = IPv6Address("::")
NEIGHBOURS_PER_TURN = 256


class Router:
    def __init__(self, netlink: Netlink, objects: Objects) -> None:
        self._netlink = netlink
        self._used_neighbours = objects.maps["used_neighbours"]
        self._neighbours_due: list[bytes] = []
        self.policy = Policy(objects)
        self.shapes = Shapes(objects)
        self._ports = Ports(netlink, objects, self.policy, self.shapes)

    def reconcile(self, config: Config) -> dict[str, Any]:
        """Follows the links and addresses, and reports how things stand."""
        links, addresses = self._netlink.links(), self._netlink.addresses()
        address = config.address or self._choose_address(config, links, addresses)
        self.policy.set_addresses(addresses, address)
        ports = self._ports.reconcile(config, links)

        warnings = config.warnings()
        if address == NO_ADDRESS:
            warnings.append("this router has no global IPv6 address, so senders cannot use it")
        elif address not in addresses:
            warnings.append(f"address {address} is on no interface, so senders cannot use it")
        return {
            "address": str(address),
            "protocols": config.protocols,
            "interfaces": [dataclasses.asdict(port) for port in ports],
            "warnings": warnings,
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
            self._netlink.use_neighbour(neighbour.ifindex, IPv6Address(bytes(neighbour.address)))
        del self._neighbours_due[:NEIGHBOURS_PER_TURN]

    def _choose_address(
        self, config: Config, links: list[Link], addresses: dict[IPv6Address, int]
    ) -> IPv6Address:
        """One address answers on every port, so that a sender sees one router and not several."""
        loopbacks = {link.index for link in links if link.loopback}
        named = {link.index for link in links if config.names(link.name)}

        def preference(address: IPv6Address) -> tuple[bool, bool, bool, IPv6Address]:
            index = addresses[address]
            return (
                index not in loopbacks,
                index not in named,
                address != self.policy.address,
                address,
            )

        return min(addresses, key=preference, default=NO_ADDRESS)
