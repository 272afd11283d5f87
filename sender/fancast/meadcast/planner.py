"""Decides, for each datagram size, which members share which packet."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Endpoint
from fancast.meadcast import lists, tree
from fancast.meadcast.options import Options
from fancast.meadcast.packets import Packets, data_header
from fancast.meadcast.survey import Path
from fancast.scheme import Branch, Fragmented, Layout, Route, Tree
from fancast.wire import ipv6, meadcast


class _Placement(NamedTuple):
    route: Route
    chain: tree.Chain
    list_mtu: int  # as far as the responsible router
    mtu: int  # all the way


class Planner:
    """One view of the network. A new view gets a new planner."""

    def __init__(
        self,
        packets: Packets,
        options: Options,
        paths: Mapping[IPv6Address, Path],
        mtus: Mapping[IPv6Address, int],
    ) -> None:
        """`mtus` holds the path MTU to every router, and to receivers where it is known."""
        self._packets = packets
        self._options = options
        self._distances: dict[IPv6Address, int] = {}
        self._placements: dict[IPv6Address, _Placement] = {}

        # A packet has one source address, so each of this host's has its own tree.
        by_source: dict[IPv6Address, dict[IPv6Address, tuple[tree.Hop, ...]]] = defaultdict(dict)
        for address, path in paths.items():
            by_source[path.route.source][address] = path.hops
        for hops in by_source.values():
            viewpoint = tree.build(hops, options.distance)
            self._distances |= viewpoint.distances
            for address, chain in viewpoint.chains.items():
                # An address may stand in a list once, so a member on a router gets unicast.
                if address not in viewpoint.distances:
                    self._place(address, chain, paths[address], mtus)
        self._mtus = sorted({mtu for p in self._placements.values() for mtu in (p.list_mtu, p.mtu)})

    def _place(
        self,
        address: IPv6Address,
        chain: tree.Chain,
        path: Path,
        mtus: Mapping[IPv6Address, int],
    ) -> None:
        if self._options.addressing == "receiver":
            # A packet addressed to this member meets only the routers on its own path.
            passed = {hop.router for hop in path.hops}
            chain = tuple(itertools.takewhile(passed.__contains__, chain))
        if chain:
            list_mtu = min(path.route.mtu, *(mtus[router] for router in chain))
            mtu = min(list_mtu, mtus.get(address, list_mtu))
            self._placements[address] = _Placement(path.route, chain, list_mtu, mtu)

    def forget(self, address: IPv6Address) -> None:
        self._placements.pop(address, None)

    def size_class(self, size: int) -> tuple[tuple[int, bool], ...]:
        """Sizes of the same class have the same layout."""
        return tuple((self._capacity(mtu, size), _fits(mtu, size)) for mtu in self._mtus)

    def layout(
        self, members: Iterable[Endpoint], size: int
    ) -> tuple[Layout, list[meadcast.Header]]:
        """The layout, and the header of each of its lists."""
        capacities = {mtu: self._capacity(mtu, size) for mtu in self._mtus}
        candidates: dict[IPv6Address, list[lists.Leaf]] = defaultdict(list)
        unicast: dict[Endpoint, None] = {}
        fragmented = []
        for member in members:
            address, port = member
            if isinstance(address, IPv6Address) and (place := self._placements.get(address)):
                if _fits(place.mtu, size):
                    leaf = lists.Leaf(place.chain, address, port, capacities[place.list_mtu])
                    candidates[place.route.source].append(leaf)
                elif place.mtu < place.route.mtu:
                    template = self._packets.unicast(place.route.source, address, port)
                    fragmented.append(Fragmented(member, template, place.mtu))
                    continue
            unicast[member] = None

        shared, headers = [], []
        for source, leaves in candidates.items():
            for entries in lists.cut(leaves, self._options.min_receivers):
                shared.append(self._packets.data(source, entries))
                headers.append(data_header(entries))
                for member in shared[-1].members:
                    del unicast[member]
        return Layout(shared, list(unicast), fragmented), headers

    def tree(self, members: Iterable[Endpoint]) -> Tree:
        root = Tree()
        branches: dict[tree.Chain, Branch] = {}
        addresses = {member.address for member in members}
        for address in sorted(addresses, key=lambda a: (a.version, int(a))):
            place = self._placements.get(address) if isinstance(address, IPv6Address) else None
            chain = place.chain if place else ()
            node: Tree | Branch = root
            for length, router in enumerate(chain, start=1):
                if chain[:length] not in branches:
                    branches[chain[:length]] = Branch(router, self._distances[router])
                    node.branches.append(branches[chain[:length]])
                node = branches[chain[:length]]
            node.receivers.append(address)
        return root

    def _capacity(self, mtu: int, size: int) -> int:
        options = self._options
        return min(meadcast.capacity(mtu, size, options.router_alert), options.max_entries)


def _fits(mtu: int, size: int) -> bool:
    return ipv6.HEADER_LEN + ipv6.UDP_HEADER_LEN + size <= mtu
