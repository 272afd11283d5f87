"""The `[xcast]` section. docs/xcast.md describes each key."""

from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from fancast.wire import ports, xcast
from fancast.xcast.gxcast import Policy, check_policy
from fancast.xcast.options import link_local_group
from fancastd.kernel.keys import set_address
from fancastd.kernel.objects import Objects
from fancastd.schema import OptionType, RouterAddress, RoutingType, Section

MAX_SOURCE_ROUTERS = 2048


class XcastSettings(Section):
    source_routers: Annotated[list[RouterAddress], Field(max_length=MAX_SOURCE_ROUTERS)] = []
    policy: Annotated[Policy, BeforeValidator(check_policy)] = "fewest-packets"
    refresh_interval: Annotated[float, Field(ge=0.1, le=3600)] = 10
    lifetime: Annotated[int, Field(ge=1, le=86400)] = 180
    ip_protocol: Annotated[int, Field(ge=xcast.LOWEST_IP_PROTOCOL, le=254)] = xcast.IP_PROTOCOL
    routing_type: RoutingType = xcast.ROUTING_TYPE
    ports_option: OptionType = ports.OPTION_TYPE
    ipv4_group: Annotated[
        IPv4Address, BeforeValidator(lambda value: link_local_group("it", value, 4))
    ] = xcast.IPV4_GROUP
    ipv6_group: Annotated[
        IPv6Address, BeforeValidator(lambda value: link_local_group("it", value, 6))
    ] = xcast.IPV6_GROUP

    @model_validator(mode="after")
    def _outlasts_a_lost_refresh(self) -> Self:
        if self.lifetime <= 2 * self.refresh_interval:
            raise ValueError("lifetime must be more than twice refresh_interval")
        return self

    def apply(self, objects: Objects) -> None:
        table = objects.maps["xcast_config"]
        value = table.value_type(
            ip_protocol=self.ip_protocol,
            routing_type=self.routing_type,
            ports_option=self.ports_option,
        )
        set_address(value.ipv4_routers, self.ipv4_group)
        set_address(value.ipv6_routers, self.ipv6_group)
        table[0] = value
