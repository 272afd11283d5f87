"""Writes the neighbours and tunnels that take lists into the forwarding plane's maps."""

import struct
from collections.abc import Callable, Mapping
from typing import Any

from fancast.endpoint import Address
from fancast.wire.channel import Role
from fancastd.domain.neighbours import RELAYING, ROLES, Heard, Neighbours
from fancastd.domain.settings import DomainSettings
from fancastd.kernel.keys import deadline_ns, prefix_key, set_address
from fancastd.kernel.objects import Objects
from fancastd.view import LinkKey


class Relays:
    def __init__(self, objects: Objects, void_caches: Callable[[], None]) -> None:
        self._maps = objects.maps
        self._void_caches = void_caches
        numbers = objects.image.enumerations["protocol"]
        self._bits = {
            role: 1 << numbers[f"PROTOCOL_{name.upper().replace('-', '_')}"]
            for name, role in ROLES.items()
        }
        self._tunnel_room = objects.image.constant("MAX_TUNNELS")
        self._free = list(range(objects.image.constant("MAX_RELAYS") - 1, self._tunnel_room, -1))
        self._numbers: dict[tuple[LinkKey, bytes], int] = {}
        self._neighbours: dict[tuple[LinkKey, bytes], Heard] = {}
        self._settings: DomainSettings | None = None
        self._ends: list[Address] = []
        self._tunnels: dict[Address, Heard] = {}

        # An earlier agent's numbers mean nothing now. X2U serves until the hellos are heard.
        self._maps["relay_neighbours"].replace({})
        self._maps["tunnel_routes"].replace({})
        void_caches()

    def configure(self, settings: DomainSettings) -> None:
        if settings is self._settings:
            return
        self._settings = None  # if a write fails, the next call must not be skipped
        ends = list(dict.fromkeys(tunnel.to for tunnel in settings.tunnels))
        if ends != self._ends:
            self._maps["tunnel_routes"].replace({})
            self._void_caches()
            self._ends, self._tunnels = ends, {}
            for end in ends:
                self._write_tunnel(end, None)
        routes = {prefix_key(p): ends.index(t.to) + 1 for t in settings.tunnels for p in t.prefixes}
        if self._maps["tunnel_routes"].replace(routes):
            self._void_caches()
        self._settings = settings

    def follow(self, heard: Neighbours) -> None:
        neighbours, tunnels = heard.relays(), dict(heard.tunnels)
        for gone in self._neighbours.keys() - neighbours.keys():
            self._maps["relay_neighbours"].discard(_link_address(*gone))
            self._free.insert(0, self._numbers.pop(gone))
        for neighbour, last in neighbours.items() - self._neighbours.items():
            if neighbour not in self._numbers:
                self._numbers[neighbour] = self._free.pop()
            relay = self._relay(self._numbers[neighbour], last)
            self._maps["relay_neighbours"][_link_address(*neighbour)] = relay
        for end in self._ends:
            if tunnels.get(end) != self._tunnels.get(end):
                self._write_tunnel(end, tunnels.get(end))
        if (_roles(neighbours), _roles(tunnels)) != (
            _roles(self._neighbours),
            _roles(self._tunnels),
        ):
            self._void_caches()
        self._neighbours, self._tunnels = neighbours, tunnels

    def _write_tunnel(self, end: Address, last: Heard | None) -> None:
        number = self._ends.index(end) + 1
        relay = self._relay(number, last)
        set_address(relay.address, end)
        self._maps["tunnels"][number] = relay

    def _relay(self, number: int, last: Heard | None) -> Any:
        relay = self._maps["tunnels"].value_type(number=number)
        if last:
            set_address(relay.address, last.hello.router)
            relay.expires = deadline_ns(last.until)
            relay.protocols = sum(
                bit for role, bit in self._bits.items() if role in last.hello.roles
            )
        return relay


def _roles(relays: Mapping[Any, Heard]) -> dict[Any, Role]:
    return {key: hello.roles & RELAYING for key, (hello, _) in relays.items()}


def _link_address(key: LinkKey, mac: bytes) -> bytes:
    return struct.pack("I6sH", key.ifindex, mac, key.version == 4)
