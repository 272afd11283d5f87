"""The choices that Xcast and GXcast leave to a sender."""

import dataclasses
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from fancast.endpoint import Address, resolve
from fancast.errors import InputError, check_range
from fancast.options import check_flag
from fancast.wire import ip, ipv6, ports, xcast
from fancast.xcast.gxcast import Policy, check_policy


@dataclasses.dataclass(frozen=True)
class Options:
    policy: Policy = "fewest-packets"
    anonymous: bool = False
    tunnel_to: Sequence[str] = ()
    discovery_interval: float = 1.0
    discovery_timeout: float = 0.5
    ip_protocol: int = xcast.IP_PROTOCOL
    routing_type: int = xcast.ROUTING_TYPE
    ports_option: int = ports.OPTION_TYPE
    ipv4_group: str = str(xcast.IPV4_GROUP)
    ipv6_group: str = str(xcast.IPV6_GROUP)

    def __post_init__(self) -> None:
        check_policy(self.policy)
        check_flag("anonymous", self.anonymous)
        check_range("discovery_interval", self.discovery_interval, 0.05, 86400)
        check_range("discovery_timeout", self.discovery_timeout, 0.01, 60)
        check_range("ip_protocol", self.ip_protocol, xcast.LOWEST_IP_PROTOCOL, 254)
        check_range("routing_type", self.routing_type, ipv6.LOWEST_ROUTING_TYPE, 255)
        check_range("ports_option", self.ports_option, ports.LOWEST_OPTION_TYPE, 255)
        self.code_points()

    def code_points(self) -> xcast.CodePoints:
        return xcast.CodePoints(
            self.ip_protocol,
            self.routing_type,
            self.ports_option,
            IPv4Address(link_local_group("ipv4_group", self.ipv4_group, 4)),
            IPv6Address(link_local_group("ipv6_group", self.ipv6_group, 6)),
        )

    def tunnels(self) -> dict[int, Address]:
        """The router to tunnel to, for each IP version that has one."""
        given: Any = self.tunnel_to
        hosts = given if isinstance(given, list | tuple) else [given]
        routers = [resolve(host) for host in hosts]
        by_version: dict[int, Address] = {router.version: router for router in routers}
        if len(by_version) < len(routers) or not all(map(ip.is_routable, routers)):
            raise InputError("tunnel_to takes a router's global address, one per IP version")
        return by_version


def link_local_group(name: str, value: object, version: int) -> Address:
    try:
        group = ip_address(str(value).strip())
    except ValueError:
        group = ip.UNSPECIFIED[version]
    if group.version != version or not group.is_multicast or ip.is_routed_group(group):
        raise InputError(f"{name} must be a link-local IPv{version} group, not {value!r}")
    return group
