"""Joins r-redundancy's coder to the programs: copies come by a ring, and packets go by the loop."""

import contextlib
import struct
from collections.abc import Callable
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.wire import carried, ip, ipv6, oasis
from fancast.wire.oasis import Coding, Prefix
from fancastd.kernel.maps import RingBuffer
from fancastd.kernel.objects import Objects
from fancastd.messages import Outcome, Tally
from fancastd.oasis.coding import Datagram, Decoder, Encoder
from fancastd.sockets import RoutedSocket

SIGHTS_PER_TURN = 1024

_IFINDEX = struct.Struct("I")
_NOTE = struct.Struct("!16sIH2x16sBBB5x")  # struct oasis_note


class Coder(NamedTuple):
    """For a group's sources here: the size of a block, and the relay of its coded datagram."""

    r: int
    relay: IPv6Address
    leaf: Prefix


class Redundancy:
    def __init__(
        self,
        objects: Objects,
        tally: Tally,
        coder_for: Callable[[bytes], Coder | None],
        leaf_for: Callable[[bytes], Prefix | None],
    ) -> None:
        self.ring = RingBuffer(objects.maps["oasis_sights"])
        self.routing_type = carried.ROUTING_TYPE
        self._sights = objects.image.names("oasis_sight", "SIGHT_")
        self._tally = tally
        self._coder_for, self._leaf_for = coder_for, leaf_for
        self._encoder, self._decoder = Encoder(), Decoder()
        self._socket: RoutedSocket | None = None

    def deadline(self) -> float | None:
        return self._encoder.deadline()

    def poll(self, now: float) -> None:
        for record in self.ring.drain(SIGHTS_PER_TURN):
            origin, block, mask, group, sight, *fields = _NOTE.unpack(record[-_NOTE.size :])
            payload, (ifindex,) = record[_IFINDEX.size : -_NOTE.size], _IFINDEX.unpack_from(record)
            datagram = Datagram(
                IPv6Address(origin),
                group,
                Coding(block, mask),
                payload,
                fields[0],
                fields[1],
                ifindex,
            )
            if self._sights[sight] != "sent":
                for rebuilt in self._decoder.add(datagram, is_coded=self._sights[sight] == "coded"):
                    self._deliver(rebuilt)
            elif (coder := self._coder_for(group)) and (
                coded := self._encoder.add(datagram, coder.r, now)
            ):
                self._send(coded)
        for coded in self._encoder.poll(now):
            self._send(coded)

    def _send(self, coded: Datagram) -> None:
        if coder := self._coder_for(coded.group):
            prefixes = [coder.leaf._replace(length=0)]
            header = oasis.Header(ipv6.NO_NEXT_HEADER, prefixes, True, coded.coding)
            self._feed("coded", coded, coder.relay, header, coded.group + coded.payload)

    def _deliver(self, rebuilt: Datagram) -> None:
        """Its only prefix is this router's own."""
        if leaf := self._leaf_for(rebuilt.group):
            header = oasis.Header(
                carried.next_header_for(rebuilt.payload), [leaf], coding=rebuilt.coding
            )
            self._feed("rebuilt", rebuilt, rebuilt.origin, header, rebuilt.payload)

    def _feed(
        self, kind: str, like: Datagram, to: IPv6Address, header: oasis.Header, payload: bytes
    ) -> None:
        outer = ipv6.Header(like.origin, to, ipv6.ROUTING, 0, like.hop_limit, like.traffic_class)
        outcome = Outcome.SEND_FAILED
        with contextlib.suppress(OSError):
            self._socket = self._socket or RoutedSocket()
            self._socket.feed_loop(
                ip.wrap(outer, header.pack(self.routing_type) + payload), like.ifindex
            )
            outcome = Outcome.SENT
        self._tally.count(kind, outcome)
