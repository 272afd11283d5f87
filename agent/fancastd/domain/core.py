"""Writes the domain's core into the maps: its ports, its MTU, and the routers on its links."""

import fnmatch
import sys
from collections.abc import Callable
from typing import Any

from fancast.wire import ipv6
from fancastd.domain.adjacencies import Adjacencies
from fancastd.domain.settings import DomainSettings
from fancastd.kernel.keys import mapped
from fancastd.kernel.objects import Objects
from fancastd.view import View


class Core:
    def __init__(self, objects: Objects, void_caches: Callable[[], None]) -> None:
        self._maps = objects.maps
        self._void_caches = void_caches
        self._basis: object = None

    def configure(self, settings: DomainSettings, view: View) -> None:
        ports = [
            port
            for port in view.interfaces.values()
            if any(fnmatch.fnmatchcase(port.name, pattern) for pattern in settings.core)
        ]
        self._maps["core_ports"].replace({_key(port.index): 1 for port in ports})
        mtu = max(min((settings.mtu, *(port.mtu for port in ports))), ipv6.MIN_MTU)
        config = self._maps["carried_config"]
        config[0] = config.value_type(mtu, settings.routing_type)

    def follow(self, adjacencies: Adjacencies, view: View) -> None:
        """Of two links to a router, the one with the lower index serves."""
        links = {
            key.router: (key.ifindex, known.mac, view.interfaces[key.ifindex].mtu)
            for key, known in sorted(adjacencies.alive().items(), reverse=True)
            if key.ifindex
        }
        unplugged = {port.index for port in view.interfaces.values() if not port.carrier}
        broken = adjacencies.silent_ports() | unplugged
        if (links, broken) == self._basis:
            return
        self._maps["adjacencies"].replace({mapped(r): self._link(*how) for r, how in links.items()})
        self._maps["broken_ports"].replace({_key(index): 1 for index in broken})
        self._void_caches()
        self._basis = (links, broken)

    def _link(self, ifindex: int, mac: bytes, mtu: int) -> Any:
        return _key(ifindex) + mac + min(mtu, 0xFFFF).to_bytes(2, sys.byteorder)


def _key(ifindex: int) -> bytes:
    return ifindex.to_bytes(4, sys.byteorder)
