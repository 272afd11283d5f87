"""Writes the neighbours and tunnels that take lists into the forwarding plane's maps."""

import struct
from collections.abc import Callable

from fancast.endpoint import Address
from fancastd.domain.neighbours import Neighbours
from fancastd.domain.settings import DomainSettings
from fancastd.kernel.keys import deadline_ns, prefix_key, set_address
from fancastd.kernel.objects import Objects
from fancastd.view import LinkKey


class Relays:
    def __init__(self, objects: Objects, void_caches: Callable[[], None]) -> None:
        self._maps = objects.maps
        self._void_caches = void_caches
        self._tunnel_room = objects.image.constant("MAX_TUNNELS")
        self._free = list(range(objects.image.constant("MAX_RELAYS") - 1, self._tunnel_room, -1))
        self._numbers: dict[tuple[LinkKey, bytes], int] = {}
        self._neighbours: dict[tuple[LinkKey, bytes], float] = {}
        self._settings: DomainSettings | None = None
        self._ends: list[Address] = []
        self._tunnels: dict[Address, float] = {}

        # An earlier agent's numbers mean nothing now. X2U serves until the hellos are heard.
        self._maps["relay_neighbours"].replace({})
        self._maps["tunnel_routes"].replace({})
        void_caches()

    def configure(self, settings: DomainSettings) -> None:
        if settings is self._settings:
            return
        ends = list(dict.fromkeys(tunnel.to for tunnel in settings.tunnels))
        if ends != self._ends:
            self._maps["tunnel_routes"].replace({})
            self._void_caches()
            self._ends, self._tunnels = ends, {}
            for end in ends:
                self._write_tunnel(end, 0)
        routes = {prefix_key(p): ends.index(t.to) + 1 for t in settings.tunnels for p in t.prefixes}
        if self._maps["tunnel_routes"].replace(routes):
            self._void_caches()
        self._settings = settings

    def follow(self, heard: Neighbours) -> None:
        neighbours = heard.relays()
        tunnels = {end: until for end, (_, until) in heard.tunnels.items()}
        for gone in self._neighbours.keys() - neighbours.keys():
            self._maps["relay_neighbours"].discard(_link_address(*gone))
            self._free.insert(0, self._numbers.pop(gone))
        for neighbour, until in neighbours.items() - self._neighbours.items():
            self._write_neighbour(neighbour, until)
        for end in self._ends:
            if tunnels.get(end) != self._tunnels.get(end):
                self._write_tunnel(end, tunnels.get(end, 0))
        if neighbours.keys() != self._neighbours.keys() or tunnels.keys() != self._tunnels.keys():
            self._void_caches()
        self._neighbours, self._tunnels = neighbours, tunnels

    def _write_neighbour(self, neighbour: tuple[LinkKey, bytes], until: float) -> None:
        if neighbour not in self._numbers:
            self._numbers[neighbour] = self._free.pop()
        table = self._maps["relay_neighbours"]
        relay = table.value_type(expires=deadline_ns(until), number=self._numbers[neighbour])
        table[_link_address(*neighbour)] = relay

    def _write_tunnel(self, end: Address, until: float) -> None:
        table, number = self._maps["tunnels"], self._ends.index(end) + 1
        relay = table.value_type(expires=deadline_ns(until), number=number)
        set_address(relay.address, end)
        table[number] = relay


def _link_address(key: LinkKey, mac: bytes) -> bytes:
    return struct.pack("I6sH", key.ifindex, mac, key.version == 4)
