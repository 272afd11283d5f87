"""Writes the MMCs' entries and the ASR's members into the forwarding plane's maps."""

import itertools
import secrets
import struct
from collections.abc import Iterable, Sequence
from ipaddress import IPv6Address, ip_address
from typing import Any

from fancast.endpoint import Address
from fancast.wire.ip import Network
from fancastd.ccsm.members import MAX_RECEIVERS, Place
from fancastd.kernel.keys import mapped, prefix_key
from fancastd.kernel.maps import GroupedMap
from fancastd.kernel.objects import Objects

_MAPS = {"tree": "ccsm_trees", "ingress": "ccsm_ingresses", "egress": "ccsm_egresses"}

# What an upgrade takes over, member by member.
STATE_MAPS = tuple(_MAPS.values())

PAGE = 64
_HOST = struct.Struct("I6s2x")

Host = tuple[int, bytes]


class Tables:
    def __init__(self, objects: Objects) -> None:
        self._ranges = objects.maps["ccsm_ranges"]
        self._entries = {kind: GroupedMap[str](objects.maps[name]) for kind, name in _MAPS.items()}
        self._sources = GroupedMap[Address](objects.maps["ccsm_sources"])
        self._receivers = GroupedMap[Address](objects.maps["ccsm_receivers"])
        self._pages: dict[Address, list[list[Host]]] = {}
        self._revisions = itertools.count(secrets.randbits(31))

    def write_ranges(self, ranges: Iterable[Network]) -> None:
        self._ranges.replace({prefix_key(prefix): 1 for prefix in ranges})

    def write_entry(self, key: str, value: dict[str, Any] | None) -> bool:
        """False if its map is full. Raises KeyError, TypeError or ValueError if it is malformed."""
        kind, *parts = key.split("/")
        table = self._entries[kind]
        if value is None:
            return table.write(key, {})
        if kind == "tree":
            children = [IPv6Address(child).packed for child in value["children"]]
            packed = IPv6Address(value["parent"] or 0).packed
            packed += struct.pack("II", next(self._revisions) % 2**32, len(children)) + b"".join(
                children
            )
            where = bytes.fromhex(parts[0])
        elif kind == "ingress":
            packed = struct.pack("Q", len(value["mgis"])) + bytes.fromhex("".join(value["mgis"]))
            where = mapped(ip_address(parts[0]))
        else:
            where, packed = mapped(ip_address(parts[0])) + bytes.fromhex(parts[1]), b"\1"
        return table.write(key, {where: packed.ljust(table.table.spec.value_size, b"\0")})

    def sweep_entries(self) -> None:
        for table in self._entries.values():
            table.sweep()

    def write_members(
        self, msi: Address, sources: Iterable[Place], receivers: Iterable[Place]
    ) -> bool:
        """False if a map is full."""
        entries = {mapped(msi) + mapped(aid): _HOST.pack(index, mac) for aid, index, mac in sources}
        pages = self._arrange(msi, [(index, mac) for _, index, mac in receivers])
        packed = {
            mapped(msi) + struct.pack("Q", number): struct.pack(
                "II", len(hosts), number == len(pages) - 1
            )
            + b"".join(_HOST.pack(*host) for host in hosts).ljust(PAGE * _HOST.size, b"\0")
            for number, hosts in reversed(
                list(enumerate(pages))
            )  # each before the one that leads to it
        }
        return self._sources.write(msi, entries) & self._receivers.write(msi, packed)

    def sweep_members(self) -> None:
        self._sources.sweep()
        self._receivers.sweep()

    def _arrange(self, msi: Address, hosts: Sequence[Host]) -> list[list[Host]]:
        """A host never moves to another page, so no change makes a packet miss it."""
        wanted = dict.fromkeys(hosts)
        before = self._pages.pop(msi, None) or self._read_pages(msi)
        pages = [[host for host in page if wanted.pop(host, False) is None] for page in before]
        pages += [[] for _ in range(MAX_RECEIVERS // PAGE - len(pages))]
        for host in wanted:
            next(page for page in pages if len(page) < PAGE).append(host)
        while pages and not pages[-1]:
            pages.pop()
        if pages:
            self._pages[msi] = pages
        return pages

    def _read_pages(self, msi: Address) -> list[list[Host]]:
        """An earlier agent's."""
        pages: list[list[Host]] = []
        table = self._receivers.table
        while (key := mapped(msi) + struct.pack("Q", len(pages))) in table:
            page = table.get(key)
            pages.append([(host.ifindex, bytes(host.mac)) for host in page.hosts[: page.count]])
        return pages
