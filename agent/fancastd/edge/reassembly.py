"""Finds an IGMP or MLD message that comes in fragments, or behind more IPv6 headers. No I/O.

The programs hand these over before the kernel's stack has read through them.
"""

import struct
from dataclasses import dataclass, field

from fancast.endpoint import Address
from fancast.wire import ip, ipv4, ipv6
from fancast.wire.ipv6 import require

MAX_UNFINISHED = 16  # on each port
MAX_FRAGMENTS = 64  # of one message
LIFETIME = 30.0  # seconds, as in Linux's IPv4

_FRAGMENT_HEADER = struct.Struct("!BxHI")
_LONGEST = 0xFFFF


def is_wrapped(data: bytes) -> bool:
    """Whether a packet is an IPv4 fragment, or has more to read through after Hop-by-Hop."""
    header, payload = ip.split(data)
    if isinstance(header, ipv4.Header):
        return bool(header.fragment & ipv4.FRAGMENT_BITS)
    following = payload[0] if payload and header.next_header == ipv6.HOP_BY_HOP else None
    return following in (ipv6.DESTINATION_OPTIONS, ipv6.FRAGMENT)


@dataclass
class _Unfinished:
    until: float
    parts: dict[int, ip.Packet] = field(default_factory=dict)  # by offset
    length: int | None = None  # known once the last fragment has come

    def whole(self) -> ip.Packet | None:
        """None while there is a gap. Fragments that overlap never make a whole (RFC 5722)."""
        payload = b""
        for offset, part in sorted(self.parts.items()):
            if offset != len(payload):
                return None
            payload += part.payload
        return self.parts[0]._replace(payload=payload) if len(payload) == self.length else None


class Reassembly:
    def __init__(self) -> None:
        self._ports: dict[int, dict[tuple[Address, Address, int], _Unfinished]] = {}

    def unpack(self, ifindex: int, data: bytes, now: float) -> ip.Packet | None:
        """As ip.Packet.unpack() does, but None for a fragment that completes nothing yet."""
        header, payload = ip.split(data)
        if isinstance(header, ipv4.Header) and header.fragment & ipv4.FRAGMENT_BITS:
            require(not ipv6.ones_complement_sum(data[: header.size]), "bad_checksum")
            part = ip.Packet(
                header.source, header.destination, header.next_header, payload, header.hop_limit
            )
            offset = 8 * (header.fragment & ipv4.FRAGMENT_BITS & ~ipv4.MORE_FRAGMENTS)
            more = bool(header.fragment & ipv4.MORE_FRAGMENTS)
            return self._add(ifindex, part, (header.identification, offset, more), now)

        packet = _skip_options(ip.Packet.unpack(data))
        if packet.protocol != ipv6.FRAGMENT:
            return packet
        require(len(packet.payload) >= _FRAGMENT_HEADER.size, "truncated")
        protocol, place, identification = _FRAGMENT_HEADER.unpack_from(packet.payload)
        part = packet._replace(protocol=protocol, payload=packet.payload[_FRAGMENT_HEADER.size :])
        whole = self._add(ifindex, part, (identification, place & ~7, bool(place & 1)), now)
        return whole and _skip_options(whole)

    def _add(
        self, ifindex: int, part: ip.Packet, place: tuple[int, int, bool], now: float
    ) -> ip.Packet | None:
        identification, offset, more = place
        require(offset + len(part.payload) <= _LONGEST, "bad_length")
        key = (part.source, part.destination, identification)
        waiting = {k: u for k, u in self._ports.pop(ifindex, {}).items() if u.until > now}
        unfinished = waiting.pop(key, None) or _Unfinished(now + LIFETIME)
        unfinished.parts[offset] = part
        if not more:
            unfinished.length = offset + len(part.payload)
        whole = unfinished.whole()
        if whole is None and len(unfinished.parts) < MAX_FRAGMENTS:
            waiting[key] = unfinished
        if waiting:
            self._ports[ifindex] = dict(list(waiting.items())[-MAX_UNFINISHED:])
        return whole


def _skip_options(packet: ip.Packet) -> ip.Packet:
    while packet.protocol == ipv6.DESTINATION_OPTIONS:
        data = packet.payload
        require(len(data) >= 8 and len(data) >= 8 * (data[1] + 1), "truncated")
        packet = packet._replace(protocol=data[0], payload=data[8 * (data[1] + 1) :])
    return packet
