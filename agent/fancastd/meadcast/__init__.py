"""The agent's half of MEADcast. Routers keep no state for it, so there are only settings."""

import socket
from typing import Annotated, Self

from pydantic import Field, model_validator

from fancast.wire import meadcast, meadcast_udp, ports
from fancastd.kernel.objects import Objects
from fancastd.schema import OptionType, RoutingType, Section


class MeadcastSettings(Section):
    routing_type: RoutingType = meadcast.ROUTING_TYPE
    ports_option: OptionType = ports.OPTION_TYPE
    udp: bool = False
    udp_port: Annotated[int, Field(ge=1, le=65535)] = meadcast_udp.PORT
    off_path: bool = False
    own_source: bool = False
    lmu: bool = False

    @model_validator(mode="after")
    def _has_udp_for_what_needs_it(self) -> Self:
        for name in ("off_path", "own_source"):
            if getattr(self, name) and not self.udp:
                raise ValueError(f"{name}: this works only inside UDP, so set udp = true")
        return self

    def apply(self, objects: Objects) -> None:
        table = objects.maps["meadcast_config"]
        fields = self.model_dump(exclude={"udp"})
        table[0] = table.value_type(**fields | {"udp_port": socket.htons(self.udp_port * self.udp)})
