"""Signs messages between agents, and refuses forged, stale and replayed ones. No I/O."""

import secrets

from fancast.endpoint import Address
from fancast.wire.channel import Envelope, is_signed
from fancastd.messages import Outcome, RefusedError

WINDOW_NS = 30 * 10**9  # how far two routers' clocks may be apart


class Channel:
    """Times are nanoseconds of the wall clock."""

    def __init__(self, now: int) -> None:
        self.keys: list[bytes] = []
        self._sender = secrets.randbits(64)
        self._stamp = 0
        # What was signed before now may have been accepted by an earlier agent.
        self._started = now
        self._latest: dict[tuple[int, Address, Address], int] = {}
        self._swept = now

    def seal(
        self, kind: int, body: bytes, source: Address, destination: Address, now: int
    ) -> bytes:
        if self._stamp - now > WINDOW_NS // 2:  # the clock was set back
            self._sender, self._stamp = secrets.randbits(64), 0
        self._stamp = max(now, self._stamp + 1)
        envelope = Envelope(kind, self._sender, self._stamp, body)
        return envelope.pack(self.keys[0], source, destination)

    def open(self, data: bytes, source: Address, destination: Address, now: int) -> Envelope:
        """Raises MalformedError or RefusedError. One that is overtaken counts as replayed."""
        envelope = Envelope.unpack(data)
        if not self.is_signed(data, source, destination):
            raise RefusedError(Outcome.BAD_SIGNATURE)
        self._sweep(now)
        if abs(envelope.stamp - now) > WINDOW_NS or envelope.stamp < self._started:
            raise RefusedError(Outcome.STALE)
        stream = (envelope.sender, source, destination)
        if envelope.sender == self._sender or envelope.stamp <= self._latest.get(stream, 0):
            raise RefusedError(Outcome.REPLAYED)
        self._latest[stream] = envelope.stamp
        return envelope

    def is_signed(self, data: bytes, source: Address, destination: Address) -> bool:
        return any(is_signed(data, key, source, destination) for key in self.keys)

    def _sweep(self, now: int) -> None:
        """Only holders of the key add entries, and one that is out of the window is not needed."""
        self._started = min(self._started, now)
        if abs(now - self._swept) > WINDOW_NS:
            self._swept = now
            self._latest = {
                k: stamp for k, stamp in self._latest.items() if stamp >= now - WINDOW_NS
            }
