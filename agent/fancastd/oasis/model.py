"""The model of an OASIS router, for a packet from the core that is neither coded nor detoured."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import carried, ipv6, oasis
from fancast.wire.ipv6 import require
from fancast.wire.oasis import Prefix
from fancastd.model import Carried, Hop, NotModelledError, Verdict

_PREFIX_LEN = 12


class Mft(NamedTuple):
    neighbours: Sequence[Prefix] = ()
    leaf: Prefix | None = None  # this router's, if it listens
    listeners: Sequence[Hashable] = ()


@dataclass(frozen=True)
class Router:
    address: IPv6Address
    leaves: Sequence[Prefix]
    peers: Mapping[int, IPv6Address]  # by the IDs of their leaves
    route: Callable[[Address], Hop]
    mft: Callable[[Address], Mft]
    allows: Callable[[Address], bool] = lambda _: True
    mtu: int = 1500


def forward(data: bytes, router: Router) -> Verdict:
    return Carried.judge(data, carried.Format.OASIS, lambda packet: _forward(packet, router))


def _forward(packet: Carried, router: Router) -> Verdict:
    is_direct = packet.header[5] & oasis.Flag.DIRECT
    require(not is_direct or packet.ip.destination == router.address, "transit")
    header = oasis.Header.unpack(packet.header, with_prefixes=False)
    if header.coding or header.trail:
        raise NotModelledError
    inner = packet.inner_header()
    require(router.allows(inner.source), "sender_denied")

    mft, targets, delivers = router.mft(inner.destination), [], False
    for prefix in _disjoint(packet.header):
        if any(map(prefix.covers, router.leaves)):
            delivers |= bool(mft.leaf and prefix.covers(mft.leaf))
            targets += [n for n in mft.neighbours if n.length > prefix.length and prefix.covers(n)]
        else:
            targets.append(prefix)

    copies = list(_by_next_hop(packet, targets, router))
    if delivers and packet.ip.source != router.address:
        copies += [(to, packet.native()) for to in mft.listeners]
    return Verdict("replicated" if targets or copies else "no_listeners", copies)


def _disjoint(header: bytes) -> Iterator[Prefix]:
    seen: list[Prefix] = []
    for index in range(header[6]):
        prefix = Prefix.unpack(header[carried.FIXED_LEN + index * _PREFIX_LEN :][:_PREFIX_LEN])
        require(not any(p.covers(prefix) or prefix.covers(p) for p in seen), "repeated_address")
        seen.append(prefix)
        yield prefix


def _by_next_hop(
    packet: Carried, targets: list[Prefix], router: Router
) -> Iterator[tuple[Hashable, bytes]]:
    """Section 3. A copy is addressed to its tunnel's end, or else to its first prefix's peer."""
    branches: dict[Hashable, list[tuple[Prefix, IPv6Address]]] = defaultdict(list)
    for prefix in targets:
        if peer := router.peers.get(prefix.id):
            hop = router.route(peer)
            to = peer if hop.is_relay else IPv6Address(hop.tunnel or peer)
            branches[hop.neighbour if hop.is_relay else to].append((prefix, to))

    spare = router.mtu - ipv6.HEADER_LEN - carried.FIXED_LEN - len(packet.inner)
    room = min(max(spare // 8 * 8 // _PREFIX_LEN, 1), oasis.MAX_PREFIXES)
    for branch in branches.values():
        for start in range(0, len(branch), room):
            prefixes, (to, *_) = zip(*branch[start : start + room], strict=True)
            header = oasis.Header(packet.header[0], prefixes).pack()
            yield router.route(to).neighbour, packet.onward(to, header)
