"""Decides, for each datagram size, which members share which packet."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Endpoint
from fancast.meadcast import lists, tree
from fancast.meadcast.options import Common
from fancast.meadcast.packets import Packets, plain
from fancast.meadcast.survey import Path
from fancast.scheme import Branch, Layout, Route, Shared, Tree
from fancast.wire import ip


class _Placement(NamedTuple):
    route: Route
    chain: tree.Chain
    list_mtu: int  # as far as the responsible router
    mtu: int  # all the way


class _Way:
    """The receivers that have the same path, and so the same place."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.receivers: set[IPv6Address] = set()
        self.placement: _Placement | None = None


class Planner:
    """The work of a change grows with the different paths and with the receivers that it moves."""

    def __init__(self, packets: Packets, options: Common) -> None:
        self._packets = packets
        self._options = options
        self._ways: dict[Path, _Way] = {}
        self._way_of: dict[IPv6Address, _Way] = {}
        self._has_other_ways = False  # than when they were last placed
        self._mtus: Mapping[IPv6Address, int] = {}
        self._distances: dict[IPv6Address, int] = {}
        self._limits: list[tuple[IPv6Address, int]] = []

    def routers(self) -> set[IPv6Address]:
        return {hop.router for path in self._ways for hop in path.hops}

    def update(
        self, paths: Mapping[IPv6Address, Path | None], mtus: Mapping[IPv6Address, int]
    ) -> set[IPv6Address]:
        """Takes the paths that have changed, and returns the receivers whose places have.

        `mtus` holds the path MTU to each router that takes data, and to some receivers.
        """
        for address, path in paths.items():
            self.set_path(address, path)
        moved, counts = set(paths), self._options.distance == "most-frequent"
        if self._has_other_ways or counts or mtus != self._mtus or moved & mtus.keys():
            moved |= {address for address, _ in mtus.items() ^ self._mtus.items()}
            routers, self._mtus = set(self._distances), mtus
            moved |= self._place_all() | (routers ^ self._distances.keys())
        return moved

    def set_path(self, address: IPv6Address, path: Path | None) -> None:
        if old := self._way_of.pop(address, None):
            old.receivers.remove(address)
            if not old.receivers:
                del self._ways[old.path]
                self._has_other_ways = True
        if path:
            self._has_other_ways |= path not in self._ways
            way = self._way_of[address] = self._ways.setdefault(path, _Way(path))
            way.receivers.add(address)

    def _place_all(self) -> set[IPv6Address]:
        """A packet has one source address, so each of this host's has its own tree."""
        by_source: dict[IPv6Address, dict[_Way, tuple[tree.Hop, ...]]] = defaultdict(dict)
        for path, way in self._ways.items():
            by_source[path.route.source][way] = tuple(
                h for h in path.hops if h.router in self._mtus
            )
        moved: set[IPv6Address] = set()
        self._distances, self._has_other_ways = {}, False
        for hops in by_source.values():
            viewpoint = tree.build(hops, self._options.distance, lambda way: len(way.receivers))
            self._distances |= viewpoint.distances
            for way in hops:
                placement = self._place(way.path, viewpoint.chains.get(way, ()))
                if placement != way.placement:
                    way.placement = placement
                    moved |= way.receivers
        places = [way.placement for way in self._ways.values()]
        places += [self._placement(address) for address in self._mtus]
        limits = {(p.route.source, mtu) for p in places if p for mtu in (p.list_mtu, p.mtu)}
        self._limits = sorted(limits)
        return moved

    def _place(self, path: Path, chain: tree.Chain) -> _Placement | None:
        if self._options.addresses_receivers():
            # A packet addressed to a member meets only the routers on its own path.
            passed = {hop.router for hop in path.hops}
            chain = tuple(itertools.takewhile(passed.__contains__, chain))
        if not chain:
            return None
        list_mtu = min(path.route.mtu, *(self._mtus[router] for router in chain))
        return _Placement(path.route, chain, list_mtu, min(list_mtu, path.mtu))

    def _placement(self, address: IPv6Address | None) -> _Placement | None:
        """An address may stand in a list once, so a member on a router has none."""
        way = self._way_of.get(address) if address else None
        if not (address and way and way.placement) or address in self._distances:
            return None
        mtu = self._mtus.get(address, way.placement.mtu)
        return way.placement._replace(mtu=mtu) if mtu < way.placement.mtu else way.placement

    def size_class(self, size: int) -> tuple[tuple[IPv6Address, int, int, bool], ...]:
        """Sizes of the same class have the same layout."""
        return tuple(
            (source, mtu, self._capacity(source, mtu, size), _fits(source, mtu, size))
            for source, mtu in self._limits
        )

    def layout(
        self,
        members: Iterable[Endpoint],
        size: int,
        make: Callable[[IPv6Address, list[lists.Entry]], Shared],
    ) -> Layout:
        capacities = {limit: self._capacity(*limit, size) for limit in self._limits}
        candidates: dict[IPv6Address, list[lists.Leaf]] = defaultdict(list)
        unicast: dict[Endpoint, None] = {}
        layout = Layout([], [])
        for member in members:
            address = self._packets.lists(member.address)
            if address and (place := self._placement(address)):
                source = place.route.source
                if _fits(source, place.mtu, size):
                    capacity = capacities[source, place.list_mtu]
                    candidates[source].append(
                        lists.Leaf(place.chain, address, member.port, capacity)
                    )
                elif place.mtu < place.route.mtu and (
                    cut := self._packets.fragmented(source, member, place.mtu)
                ):
                    layout.fragmented.append(cut)
                    continue
            unicast[member] = None

        for source, leaves in candidates.items():
            for entries in lists.cut(leaves, self._options.min_receivers):
                layout.shared.append(make(source, entries))
                for member in layout.shared[-1].members:
                    del unicast[member]
        layout.unicast.extend(unicast)
        return layout

    def why_unicast(self, address: IPv6Address, size: int) -> str | None:
        """None if no router that takes data is on its way."""
        if address in self._distances:
            return "it is one of the routers"
        if not (place := self._placement(address)):
            return None
        source, fewest = place.route.source, self._options.min_receivers
        if (
            not _fits(source, place.mtu, size)
            or self._capacity(source, place.list_mtu, size) <= fewest
        ):
            return f"{size:,} bytes leave no room for a list within an MTU of {place.mtu:,}"
        return f"fewer than {fewest} members are left to share a list with it (min_receivers)"

    def tree(self, members: Iterable[Endpoint]) -> Tree:
        root = Tree()
        branches: dict[tree.Chain, Branch] = {}
        addresses = {member.address for member in members}
        for address in sorted(addresses, key=lambda a: (a.version, int(a))):
            place = self._placement(self._packets.lists(address))
            chain = place.chain if place else ()
            if chain and chain not in branches:
                node: Tree | Branch = root
                for length, router in enumerate(chain, start=1):
                    if chain[:length] not in branches:
                        branches[chain[:length]] = Branch(plain(router), self._distances[router])
                        node.branches.append(branches[chain[:length]])
                    node = branches[chain[:length]]
            (branches[chain] if chain else root).receivers.append(address)
        return root

    def _capacity(self, source: IPv6Address, mtu: int, size: int) -> int:
        return min(self._packets.capacity(source, mtu, size), self._options.max_entries)


def _fits(source: IPv6Address, mtu: int, size: int) -> bool:
    return ip.udp_headers_len(plain(source).version) + size <= mtu
