"""The prefix tree whose leaves are the peers' locators."""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv6Address

from fancast.wire.oasis import EVERYONE, ID_BITS, Prefix
from fancastd.oasis.settings import PeerEntry


class PrefixTree:
    def __init__(self, peers: Iterable[PeerEntry]) -> None:
        self.leaves_of: dict[IPv6Address, list[Prefix]] = {p.address: p.leaves() for p in peers}
        self.peer_of = {leaf: peer for peer, own in self.leaves_of.items() for leaf in own}
        self._sorted = sorted(self.peer_of)

    def within(self, prefix: Prefix) -> Sequence[Prefix]:
        first = prefix.cut(prefix.length).id
        bounds = (Prefix(first, 0), Prefix(first + 2 ** (ID_BITS - prefix.length), 0))
        start, end = (bisect.bisect(self._sorted, bound) for bound in bounds)
        return self._sorted[start:end]

    def leaf_in(self, peer: IPv6Address | None, scope: Prefix) -> Prefix | None:
        """The one under which a peer listens to a group of that scope."""
        return next(filter(scope.covers, self.leaves_of.get(peer, ()) if peer else ()), None)

    def neighbours(self, peer: IPv6Address | None) -> Iterator[Prefix]:
        """The largest subtrees that hold other peers and not this one."""
        own = self.leaves_of.get(peer, []) if peer else []
        vertices = [EVERYONE] if own else []
        while vertices:
            vertex = vertices.pop()
            inside = sum(map(vertex.covers, own))
            if len(self.within(vertex)) == inside:
                continue
            if not inside:
                yield vertex
                continue
            length = vertex.length + 1
            vertices += [Prefix(vertex.id | bit << ID_BITS - length, length) for bit in (1, 0)]
