"""The choices that MEADcast leaves to a sender."""

import dataclasses
from collections.abc import Mapping, Sequence
from ipaddress import IPv6Address, IPv6Network, ip_network
from typing import Any

from fancast.endpoint import Address, resolve
from fancast.errors import InputError, check_range
from fancast.meadcast.tree import STRATEGIES
from fancast.options import check_choice, check_flag
from fancast.wire import ip, meadcast, meadcast_udp, ports

ADDRESSINGS = ("router", "receiver")
MAX_NAMED_ROUTERS = 64

_IPV4 = IPv6Network("::ffff:0:0/96")

Named = list[tuple[IPv6Address, list[IPv6Network]]]


@dataclasses.dataclass(frozen=True)
class Common:
    distance: str = "shortest"
    min_receivers: int = 2
    max_entries: int = meadcast.MAX_ENTRIES
    discovery_interval: float = 10.0
    discovery_timeout: float = 0.5
    trusted_routers: Sequence[str] = ("::/0",)

    def __post_init__(self) -> None:
        check_choice("distance", self.distance, tuple(STRATEGIES))
        check_range("min_receivers", self.min_receivers, 1, meadcast.MAX_ENTRIES - 1)
        check_range("max_entries", self.max_entries, 2, meadcast.MAX_ENTRIES)
        check_range("discovery_interval", self.discovery_interval, 0.05, 86400)
        check_range("discovery_timeout", self.discovery_timeout, 0.01, 60)
        self.trusted_networks()

    def trusted_networks(self) -> list[IPv6Network]:
        return _networks("trusted_routers", self.trusted_routers)

    def named_routers(self) -> Named:
        """Each with the receivers that it is asked about."""
        return []

    def addresses_receivers(self) -> bool:
        return False


@dataclasses.dataclass(frozen=True)
class Options(Common):
    addressing: str = "router"
    router_alert: bool = False
    routing_type: int = meadcast.ROUTING_TYPE
    ports_option: int = ports.OPTION_TYPE

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("addressing", self.addressing, ADDRESSINGS)
        check_range("routing_type", self.routing_type, meadcast.LOWEST_ROUTING_TYPE, 255)
        check_range("ports_option", self.ports_option, ports.LOWEST_OPTION_TYPE, 255)
        check_flag("router_alert", self.router_alert)

    def addresses_receivers(self) -> bool:
        return self.addressing == "receiver"


@dataclasses.dataclass(frozen=True)
class UdpOptions(Common):
    udp_port: int = meadcast_udp.PORT
    routers: Sequence[str] | Mapping[str, Sequence[str]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("udp_port", self.udp_port, 1, 65535)
        self.named_routers()

    def named_routers(self) -> Named:
        given: Any = self.routers
        if not isinstance(given, Mapping):
            given = dict.fromkeys(given if isinstance(given, list | tuple) else [given], "::/0")
        named = [(resolve(host), _networks("routers", each)) for host, each in given.items()]
        if len(named) > MAX_NAMED_ROUTERS or not all(ip.is_routable(a) for a, _ in named):
            raise InputError(f"routers takes up to {MAX_NAMED_ROUTERS} global addresses")
        return [(mapped(address), networks) for address, networks in named]


def mapped(address: Address) -> IPv6Address:
    return address if isinstance(address, IPv6Address) else _IPV4[int(address)]


def _networks(name: str, prefixes: Any) -> list[IPv6Network]:
    try:
        found = [ip_network(p) for p in ([prefixes] if isinstance(prefixes, str) else prefixes)]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be IPv6 prefixes, or IPv4 ones: {error}") from None
    return [IPv6Network((mapped(n[0]), n.prefixlen + 128 - n.max_prefixlen)) for n in found]
