"""The agent's half of MEADcast. Routers keep no state for it, so there are only settings."""

from typing import Annotated

from pydantic import Field

from fancast.wire import meadcast, ports
from fancastd.kernel.objects import Objects
from fancastd.schema import Section


class MeadcastSettings(Section):
    # Routing types 0 to 4 are taken, and options 0 and 1 are padding.
    routing_type: Annotated[int, Field(ge=5, le=255)] = meadcast.ROUTING_TYPE
    ports_option: Annotated[int, Field(ge=2, le=255)] = ports.OPTION_TYPE

    def apply(self, objects: Objects) -> None:
        table = objects.maps["meadcast_config"]
        table[0] = table.value_type(**self.model_dump())
