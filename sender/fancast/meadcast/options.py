"""The choices that MEADcast leaves to a sender."""

import dataclasses
from collections.abc import Sequence
from ipaddress import IPv6Network
from typing import Any

from fancast.errors import InputError, check_range
from fancast.meadcast.tree import STRATEGIES
from fancast.options import check_choice, check_flag, from_keywords
from fancast.wire import meadcast, ports

ADDRESSINGS = ("router", "receiver")


@dataclasses.dataclass(frozen=True)
class Options:
    addressing: str = "router"
    distance: str = "shortest"
    min_receivers: int = 2
    max_entries: int = meadcast.MAX_ENTRIES
    router_alert: bool = False
    discovery_interval: float = 10.0
    discovery_timeout: float = 0.5
    trusted_routers: Sequence[str] = ("::/0",)
    routing_type: int = meadcast.ROUTING_TYPE
    ports_option: int = ports.OPTION_TYPE

    def __post_init__(self) -> None:
        check_choice("addressing", self.addressing, ADDRESSINGS)
        check_choice("distance", self.distance, tuple(STRATEGIES))
        check_range("min_receivers", self.min_receivers, 1, meadcast.MAX_ENTRIES - 1)
        check_range("max_entries", self.max_entries, 2, meadcast.MAX_ENTRIES)
        check_range("discovery_interval", self.discovery_interval, 0.05, 86400)
        check_range("discovery_timeout", self.discovery_timeout, 0.01, 60)
        check_range("routing_type", self.routing_type, meadcast.LOWEST_ROUTING_TYPE, 255)
        check_range("ports_option", self.ports_option, ports.LOWEST_OPTION_TYPE, 255)
        check_flag("router_alert", self.router_alert)
        self.trusted_networks()

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        return from_keywords(cls, keywords)

    def trusted_networks(self) -> list[IPv6Network]:
        prefixes = self.trusted_routers
        try:
            return [IPv6Network(p) for p in ([prefixes] if isinstance(prefixes, str) else prefixes)]
        except (TypeError, ValueError) as error:
            raise InputError(f"trusted_routers must be IPv6 prefixes: {error}") from None
