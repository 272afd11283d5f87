"""The router as the control plane sees it."""

from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.kernel.selector import Selector
from fancast.wire import ip


class LinkKey(NamedTuple):
    """The IP versions have their own queriers, neighbours and designated routers."""

    ifindex: int
    version: int


@dataclass(frozen=True)
class Interface:
    """A named interface that is served, and up."""

    index: int
    name: str
    mac: bytes
    mtu: int
    addresses: tuple[IPv4Interface | IPv6Interface, ...]
    forwards: frozenset[int]  # the IP versions
    carrier: bool = True
    carrier_changes: int = 0  # shows a flap that was over before the agent looked
    forced_versions: tuple[int, int] = (0, 0)  # of IGMP and MLD, by the sysctls of an upstream

    def link_address(self, version: int) -> Address | None:
        """Where it speaks to its neighbours from: IPv4's primary address, or IPv6's link-local."""
        own = (a.ip for a in self.addresses if a.version == version)
        return next((address for address in own if version == 4 or address.is_link_local), None)

    def networks(self) -> list[ip.Network]:
        return [address.network for address in self.addresses if ip.is_routable(address.ip)]

    def is_on_link(self, address: Address) -> bool:
        if address.version == 6:
            return address.is_link_local
        return any(address in own.network for own in self.addresses)


@dataclass(frozen=True)
class View:
    interfaces: dict[int, Interface]
    addresses: frozenset[Address]  # all of the router's own
    names: dict[int, Address]  # by IP version: the one address that stands for the router
    guards: frozenset[Selector] = frozenset()  # the datagrams that its kernel's policy must see

    def owns(self, address: Address, ifindex: int) -> bool:
        """A neighbour may have the link-local address that this router has on another link."""
        if address.is_link_local and (interface := self.interfaces.get(ifindex)):
            return any(address == own.ip for own in interface.addresses)
        return address in self.addresses
