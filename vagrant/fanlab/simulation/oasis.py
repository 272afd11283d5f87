"""OASIS peers that exchange their real messages."""

import contextlib
import heapq
import itertools
import random
from collections import Counter
from collections.abc import Collection, Sequence
from ipaddress import IPv6Address, IPv6Network
from typing import Any

from fancast.wire import oasis
from fancast.wire.channel import Kind
from fancastd import schema
from fancastd.messages import RefusedError
from fancastd.oasis.peer import Peer
from fancastd.oasis.settings import OasisSettings
from fancastd.oasis.tree import PrefixTree
from fancastd.timers import Timers

DELAY = 0.001


def router(number: int) -> IPv6Address:
    return IPv6Address("2001:db8:ffff::1") + number


def random_locators(peers: int, rng: random.Random) -> list[list[str]]:
    return [[str(IPv6Network((rng.getrandbits(48) << 80, 48)))] for _ in range(peers)]


class Overlay:
    def __init__(
        self,
        locators: Sequence[list[str]],
        seed: int = 0,
        late: Collection[int] = (),
        addresses: Sequence[IPv6Address] = (),
        **settings: Any,
    ) -> None:
        """Peer N has the Nth locators. Those that are `late` wait for start()."""
        self.now = self.loss = self.jitter = 0.0
        self._names = addresses or [router(number) for number in range(len(locators))]
        named = zip(self._names, locators, strict=True)
        entries = [{"address": str(name), "prefixes": own} for name, own in named]
        self.settings = schema.validate(OasisSettings, {"peers": entries, **settings}, "oasis")
        self.tree = PrefixTree(self.settings.peers)
        self.peers: dict[IPv6Address, Peer] = {}
        self.sent: Counter[Kind] = Counter()
        self._rng = random.Random(seed)
        self._timers: Timers[IPv6Address] = Timers()
        self._queue: list[tuple[float, int, IPv6Address, IPv6Address, Kind, bytes]] = []
        self._order = itertools.count()
        for number in range(len(locators)):
            if number not in late:
                self.start(number)

    def peer(self, number: int) -> Peer:
        return self.peers[self._names[number]]

    def start(self, number: int) -> None:
        peer = self.peers[self._names[number]] = Peer()
        peer.configure(self.settings, self.tree, self._names[number], lambda _: True, self.now)
        self._collect(self._names[number])

    def prefer(self, number: int, adjacent: Collection[IPv6Address]) -> None:
        self.peer(number).prefer(adjacent, self.now)
        self._collect(self._names[number])

    def listen(self, number: int, group: bytes, listens: bool = True) -> None:
        self.peer(number).set_listening(group, listens=listens)
        self._collect(self._names[number])

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while True:
            due = self._timers.first()
            if self._queue and self._queue[0][0] <= min(end, end if due is None else due):
                self.now, _, source, to, kind, data = heapq.heappop(self._queue)
                self._deliver(source, to, kind, data)
            elif due is not None and due <= end:
                self.now = max(self.now, due)
                if peer := self.peers.get(name := next(self._timers.expired(self.now))):
                    peer.poll(self.now)
                    self._collect(name)
            else:
                self.now = end
                return

    def deliveries(
        self, source: IPv6Address, group: bytes, prefix: oasis.Prefix = oasis.EVERYONE
    ) -> Counter[IPv6Address]:
        """How often each peer's listeners get a datagram, by the forwarding of section 2.1."""
        peer, found = self.peers.get(source), Counter[IPv6Address]()
        if peer is None:
            return found
        if group in peer.joined and (leaf := peer.leaf_for(group)) and prefix.covers(leaf):
            found[source] += 1
        for neighbour in filter(prefix.covers, peer.mfts.get(group, ())):
            bound = self.tree.peer_of[peer.neighbours[neighbour].leaf]
            found += self.deliveries(bound, group, neighbour)
        return found

    def _collect(self, name: IPv6Address) -> None:
        peer = self.peers[name]
        sends, peer.outbox = peer.outbox, []
        self._timers.set(name, peer.deadline())
        for to, kind, body in sends:
            self.sent[kind] += 1
            if self._rng.random() >= self.loss:
                due = self.now + DELAY + self.jitter * self._rng.random() ** 3
                heapq.heappush(self._queue, (due, next(self._order), name, to, kind, body.pack()))

    def _deliver(self, source: IPv6Address, to: IPv6Address, kind: Kind, data: bytes) -> None:
        if peer := self.peers.get(to):
            with contextlib.suppress(RefusedError):
                peer.on_message(source, kind, data, self.now)
            self._collect(to)
