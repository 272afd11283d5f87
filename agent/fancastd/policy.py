"""Writes the configuration into the forwarding plane's maps."""

from collections.abc import Iterable, Mapping
from ipaddress import IPv4Network

from fancast.endpoint import Address
from fancast.wire import ip
from fancastd.config import Config
from fancastd.kernel.keys import mapped, prefix_key, set_address, unmapped
from fancastd.kernel.objects import Objects
from fancastd.needs.of_file import covered

NANOSECONDS = 10**9

# IPv4 addresses are held inside IPv6's range, but ::/0 does not allow them.
_NO_IPV4 = {prefix_key(IPv4Network("0.0.0.0/0")): 0}


_AFTER_LOOP = {
    "edge": "tc_looped_edge",
    "meadcast": "tc_meadcast",
    "xcast": "tc_xcast",
    "source_multicast": "tc_source_multicast",
    "ccsm": "tc_ccsm",
    "oasis": "tc_oasis",
}


def programs(config: Config) -> list[str]:
    """Those that a configuration runs."""
    hooks = ("tc", "xdp") if config.datapath == "xdp" else ("tc",)
    found = [f"fancast_{hook}" for hook in (*hooks, "tc_bare")]
    found += [f"{hook}_{name.replace('-', '_')}" for name in config.protocols for hook in hooks]
    found += ["egress_rewrite"] * ("xdp" in hooks) + ["fancast_tc_loop"] * config.needs_loop
    found += ["tc_control"] * bool(config.has_edge or config.domain.key_file)
    return list(dict.fromkeys(found + ["tc_edge", "tc_looped_edge"] * config.has_edge))


class Policy:
    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._maps = objects.maps
        self._settings = self._maps["settings"].get(0)
        self._names = {6: self._settings.address, 4: self._settings.ipv4_address}

    def name(self, version: int) -> Address:
        """The address that stands for this router."""
        return unmapped(self._names[version])

    def apply(self, config: Config) -> None:
        image, settings = self._objects.image, self._settings
        self._allow("allow_senders", dict.fromkeys(config.allow.senders, 1))
        kinds = image.enumerations["copy_kind"]
        forward, unicast = 1 << kinds["KIND_FORWARD"], 1 << kinds["KIND_UNICAST"]
        # The longest match wins, so a router prefix must not hide a receiver prefix around it.
        receivers = set(config.allow.receivers)
        routers = [prefix for prefix in config.allow.routers if not covered(prefix, receivers)]
        self._allow(
            "allow_destinations",
            dict.fromkeys(routers, forward) | dict.fromkeys(receivers, forward | unicast),
        )

        modes = image.enumerations["reverse_path"]
        settings.reverse_path = modes[f"REVERSE_PATH_{config.allow.reverse_path.upper()}"]
        for name in ("copies", "replies", "reflections", "messages"):
            limit, rate = getattr(settings, name), getattr(config.limits, f"{name}_per_second")
            limit.cost = (NANOSECONDS << image.constant("COST_SHIFT")) // rate
            limit.burst = NANOSECONDS
        self.void_caches()
        self._switch_programs(config)

    def _switch_programs(self, config: Config) -> None:
        wanted = programs(config)
        config.meadcast.apply(self._objects)
        config.xcast.apply(self._objects)
        for number, name in self._objects.image.names("protocol", "PROTOCOL_").items():
            entries = {"tc": f"tc_{name}", "xdp": f"xdp_{name}", "loop": _AFTER_LOOP.get(name)}
            for entry, program in entries.items():
                table = self._maps[f"{entry}_protocols"]
                if program and program in wanted:
                    table[number] = self._objects.programs[program]
                else:
                    table.discard(number)

    def set_loop(self, ifindex: int) -> None:
        if self._settings.loop_ifindex != ifindex:
            self._settings.loop_ifindex = ifindex
            self.void_caches()

    def set_addresses(self, own: Iterable[Address], names: Mapping[int, Address]) -> None:
        table = self._maps["own_addresses"]
        room = table.spec.max_entries // 2 - 1
        changed = table.replace({mapped(address): 1 for address in [*own][:room]})
        for version, field in self._names.items():
            name = names.get(version, ip.UNSPECIFIED[version])
            changed |= bytes(field) != mapped(name)
            set_address(field, name)
        if changed:
            self.void_caches()

    def void_caches(self) -> None:
        """Has the programs look up next hops and check senders afresh."""
        self._settings.epoch += 1
        self._maps["settings"][0] = self._settings

    def _allow(self, name: str, values: dict[ip.Network, int]) -> None:
        table = self._maps[name]
        entries = _NO_IPV4 | {prefix_key(prefix): value for prefix, value in values.items()}
        # New entries go in before old ones go out. The longest lists do not fit beside each other.
        stale = [key for key in table if key not in entries]
        for key in stale[table.spec.max_entries - len(entries) :]:
            table.discard(key)
        table.replace(entries)
