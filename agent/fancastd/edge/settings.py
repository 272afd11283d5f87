"""The `[edge]` section. docs/edge.md describes each key."""

from ipaddress import ip_address, ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fancast.endpoint import Address
from fancast.wire import ip
from fancastd.schema import InterfaceName, Prefixes, Section

MAX_PORTS = 64

ALL_GROUPS = [ip_network("224.0.0.0/4"), ip_network("ff00::/8")]
_SOURCE_SPECIFIC = [ip_network("232.0.0.0/8")]  # RFC 4607
_SOURCE_SPECIFIC += [ip_network(f"ff3{scope:x}::/32") for scope in range(3, 15)]
# The groups of SSDP and WS-Discovery, and of SLP, which most devices on a LAN join by themselves.
_DISCOVERY = frozenset(
    map(ip_address, ("239.255.255.250", "ff05::c", "ff08::c", "ff0e::c", "239.255.255.253"))
)


def _groups(prefixes: list[ip.Network]) -> list[ip.Network]:
    for prefix in prefixes:
        if not prefix.is_multicast:
            raise ValueError(f"{prefix} is not a range of groups")
    return prefixes


def _leave_their_link(prefixes: list[ip.Network]) -> list[ip.Network]:
    for prefix in prefixes:
        has_one_scope = prefix.prefixlen >= (24 if prefix.version == 4 else 16)
        if has_one_scope and not ip.is_routed_group(prefix.network_address):
            raise ValueError(f"{prefix} has link-local scope, so no TTL takes it off its link")
    return prefixes


Groups = Annotated[Prefixes, AfterValidator(_groups)]


class EdgeSettings(Section):
    interfaces: list[InterfaceName] = []
    upstream: InterfaceName | None = None
    proxied: Prefixes = []
    groups: Groups = ALL_GROUPS
    send_upstream: Groups = ALL_GROUPS
    source_specific: Groups = []
    any_source: Groups = []
    keep_ttl: Annotated[Groups, AfterValidator(_leave_their_link)] = []
    always_forward: list[InterfaceName] = []
    fast_leave: list[InterfaceName] = []
    igmp_version: Literal[1, 2, 3] = 3
    mld_version: Literal[1, 2] = 2
    robustness: Annotated[int, Field(ge=1, le=7)] = 2
    query_interval: Annotated[int, Field(ge=1, le=31744)] = 125
    response_interval: Annotated[float, Field(ge=0.1, le=3174)] = 10
    last_member_interval: Annotated[float, Field(ge=0.1, le=25)] = 1
    groups_per_port: Annotated[int, Field(ge=1, le=65536)] = 1024
    sources_per_port: Annotated[int, Field(ge=0, le=65536)] = 4096

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.response_interval >= self.query_interval:
            raise ValueError("response_interval must be shorter than query_interval")
        if self.upstream and any(character in self.upstream for character in "*?["):
            raise ValueError("upstream is one interface, so it cannot be a pattern")
        return self

    def version(self, family: int) -> int:
        """By IGMP's numbers."""
        return self.igmp_version if family == 4 else self.mld_version + 1

    def allows(self, group: Address) -> bool:
        return any(group in prefix for prefix in self.groups)

    def is_source_specific(self, group: Address) -> bool:
        """`any_source` overrides the standard ranges, and all but a narrower `source_specific`."""
        if exception := _longest_match(group, self.any_source):
            return _longest_match(group, self.source_specific) > exception
        return any(group in prefix for prefix in (*_SOURCE_SPECIFIC, *self.source_specific))

    def joins_upstream(self, group: Address) -> bool:
        """A LAN that may not search the upstream for devices is not to hear its searches either."""
        return group not in _DISCOVERY or any(group in prefix for prefix in self.send_upstream)


def _longest_match(group: Address, prefixes: list[ip.Network]) -> int:
    """The length of the longest prefix that holds the group, or 0."""
    return max((prefix.prefixlen for prefix in prefixes if group in prefix), default=0)
