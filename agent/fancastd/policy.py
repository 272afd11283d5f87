"""Writes the configuration into the forwarding plane's maps."""

import ctypes
from collections.abc import Iterable
from ipaddress import IPv6Address, IPv6Network

from fancastd.config import Config
from fancastd.kernel.objects import Objects

NANOSECONDS = 10**9


class Policy:
    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._maps = objects.maps
        self._settings = self._maps["settings"].get(0)

    @property
    def address(self) -> IPv6Address:
        return IPv6Address(bytes(self._settings.address))

    def apply(self, config: Config) -> None:
        image, settings = self._objects.image, self._settings
        self._allow("allow_senders", dict.fromkeys(config.allow.senders, 1))
        kinds = image.enumerations["copy_kind"]
        forward, unicast = 1 << kinds["KIND_FORWARD"], 1 << kinds["KIND_UNICAST"]
        # The longest match wins, so a router prefix must not hide a receiver prefix around it.
        receivers = set(config.allow.receivers)
        routers = [prefix for prefix in config.allow.routers if not _covered(prefix, receivers)]
        self._allow(
            "allow_destinations",
            dict.fromkeys(routers, forward) | dict.fromkeys(receivers, forward | unicast),
        )

        modes = image.enumerations["reverse_path"]
        settings.reverse_path = modes[f"REVERSE_PATH_{config.allow.reverse_path.upper()}"]
        for name in ("copies", "replies", "reflections"):
            limit, rate = getattr(settings, name), getattr(config.limits, f"{name}_per_second")
            limit.cost = (NANOSECONDS << image.constant("COST_SHIFT")) // rate
            limit.burst = NANOSECONDS
        self.void_caches()

        for number, protocol in image.names("protocol", "PROTOCOL_").items():
            getattr(config, protocol).apply(self._objects)
            for hook in ("tc", "xdp"):
                table = self._maps[f"{hook}_protocols"]
                if protocol in config.protocols:
                    table[number] = self._objects.programs[f"{hook}_{protocol}"]
                else:
                    table.discard(number)

    def set_addresses(self, own: Iterable[IPv6Address], router: IPv6Address) -> None:
        table = self._maps["own_addresses"]
        room = table.spec.max_entries // 2 - 1
        changed = table.replace({address.packed: 1 for address in [*own][:room]})
        if changed or router != self.address:
            ctypes.memmove(ctypes.byref(self._settings.address), router.packed, 16)
            self.void_caches()

    def void_caches(self) -> None:
        """Has the programs look up next hops and check senders afresh."""
        self._settings.epoch += 1
        self._maps["settings"][0] = self._settings

    def _allow(self, name: str, values: dict[IPv6Network, int]) -> None:
        table = self._maps[name]
        entries = {}
        for prefix, value in values.items():
            key = table.key_type(length=prefix.prefixlen)
            ctypes.memmove(key.address, prefix.network_address.packed, 16)
            entries[bytes(key)] = value
        table.replace(entries)


def _covered(prefix: IPv6Network, others: set[IPv6Network]) -> bool:
    return any(prefix.supernet(shorter) in others for shorter in range(prefix.prefixlen + 1))
