"""Tells whether a signature has failed because NAT changed the message's addresses. No I/O.

A signature covers both addresses, so NAT breaks it just as a wrong key does. The message is
refused either way. What is found here only chooses the hint that `fancastd show` gives.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from ipaddress import ip_address, ip_network
from typing import Any

from fancast.endpoint import Address
from fancast.wire.channel import Envelope, Hello, Kind, Registration
from fancast.wire.ipv6 import MalformedError

# Anyone can send such messages, so the memory and the time that they take are bounded.
MOST_PAIRS = 16
MOST_GUESSES = 1024
SEARCH_INTERVAL = 1.0

_PRIVATE = [
    ip_network(prefix)
    for prefix in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7")
]

Pair = tuple[Address, Address]  # a message's source and destination
IsSigned = Callable[[bytes, Address, Address], bool]


class Translations:
    def __init__(self, is_signed: IsSigned) -> None:
        self.routers: Sequence[Address] = ()  # all that the configuration names
        self._is_signed = is_signed
        self._is_translated: dict[Pair, bool] = {}
        self._search_at = 0.0

    def on_bad_signature(self, data: bytes, source: Address, to: Address, now: float) -> None:
        pair = (source, to)
        verdict = self._is_translated.pop(pair, False)
        if not verdict and not to.is_multicast:  # what is sent to a link's routers crosses no NAT
            verdict = self._shows_nat(data, pair) or self._search(data, pair, now)
        self._is_translated[pair] = verdict
        if len(self._is_translated) > MOST_PAIRS:
            del self._is_translated[next(iter(self._is_translated))]

    def _shows_nat(self, data: bytes, pair: Pair) -> bool:
        source, to = pair
        envelope = Envelope.unpack(data)
        with contextlib.suppress(MalformedError):
            # A hello for one router is sent from the address that its body names.
            if envelope.kind == Kind.HELLO:
                if Hello.unpack(envelope.body, source.version).router != source:
                    return True
            elif envelope.kind == Kind.REQUEST:
                named = Registration.unpack(envelope.body, source.version).router
                if self._is_signed(data, named, to):
                    return True
        # A router behind NAT cannot know its public address. But a message from a public address
        # has hardly come to a private one in any other way.
        return _is_private(to) and not _is_private(source)

    def _search(self, data: bytes, pair: Pair, now: float) -> bool:
        """Whether the signature is good with a known router in place of one of the addresses."""
        if now < self._search_at:
            return False
        self._search_at = now + SEARCH_INTERVAL
        guesses = itertools.islice(self._guesses(*pair), MOST_GUESSES)
        return any(self._is_signed(data, *guess) for guess in guesses)

    def _guesses(self, source: Address, to: Address) -> Iterator[Pair]:
        for router in self.routers:
            if router.version == source.version:
                yield from ((router, to), (source, router))

    def describe(self) -> list[dict[str, Any]]:
        rows = (
            {"source": str(source), "destination": str(to), "translated": verdict}
            for (source, to), verdict in self._is_translated.items()
        )
        return sorted(rows, key=str)

    def restore(self, described: Iterable[dict[str, Any]]) -> None:
        for row in described:
            pair = (ip_address(row["source"]), ip_address(row["destination"]))
            self._is_translated[pair] = row["translated"]


def _is_private(address: Address) -> bool:
    return any(address in prefix for prefix in _PRIVATE)
