"""The model of a CCSM router, for a packet from the core."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import carried, ccsm
from fancast.wire.ipv6 import require
from fancastd.model import Carried, Hop, Verdict


class Entry(NamedTuple):
    parent: IPv6Address | None
    children: Sequence[IPv6Address]


@dataclass(frozen=True)
class Router:
    address: IPv6Address
    route: Callable[[Address], Hop]
    trees: Mapping[int, Entry]
    # For an MSI and an MGI, the neighbour that each receiver's frame goes to.
    receivers: Callable[[Address, int], Sequence[Hashable]] = lambda _msi, _mgi: ()
    allows: Callable[[Address], bool] = lambda _: True


def forward(data: bytes, router: Router) -> Verdict:
    return Carried.judge(data, carried.Format.CCSM, lambda packet: _forward(packet, router))


def _forward(packet: Carried, router: Router) -> Verdict:
    require(packet.ip.destination == router.address, "transit")
    header, inner = ccsm.Header.unpack(packet.header), packet.inner_header()
    require(router.allows(inner.source), "sender_denied")
    require(header.mgi in router.trees, "unknown_session")

    parent, children = router.trees[header.mgi]
    if header.up and parent:
        return Verdict(
            "replicated", [(router.route(parent).neighbour, packet.onward(parent, packet.header))]
        )
    down = packet.header[:5] + b"\0" + packet.header[6:]
    copies = [(router.route(child).neighbour, packet.onward(child, down)) for child in children]
    if packet.ip.source != router.address:  # which has served its own receivers at once
        copies += [(to, packet.native()) for to in router.receivers(inner.destination, header.mgi)]
    return Verdict("replicated" if copies else "no_listeners", copies)
