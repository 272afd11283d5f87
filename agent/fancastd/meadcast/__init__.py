"""The agent's half of MEADcast. Routers keep no state for it, so there are only settings."""

from fancast.wire import meadcast, ports
from fancastd.kernel.objects import Objects
from fancastd.schema import OptionType, RoutingType, Section


class MeadcastSettings(Section):
    routing_type: RoutingType = meadcast.ROUTING_TYPE
    ports_option: OptionType = ports.OPTION_TYPE

    def apply(self, objects: Objects) -> None:
        table = objects.maps["meadcast_config"]
        table[0] = table.value_type(**self.model_dump())
