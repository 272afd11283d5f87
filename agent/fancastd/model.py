"""What the protocols' models share.

A model says in plain Python what a router does with a packet. The programs are tested against it,
and it forwards no real traffic.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import carried, ip, ipv4, ipv6
from fancast.wire.ip import Header as IpHeader
from fancast.wire.ipv6 import MalformedError, require

OWN_HOP_LIMIT = 64
ECN = 0x03


class NotModelledError(Exception):
    """The packet is well-formed, and what becomes of it depends on more than a model knows."""


class Hop(NamedTuple):
    """Where the routing table sends an address."""

    neighbour: Hashable
    is_relay: bool = False  # the neighbour runs the protocol
    tunnel: Address | None = None  # the far end, which must lie behind the same neighbour
    on_link: bool = False
    mtu: int = 1500


@dataclass
class Verdict:
    outcome: str | None  # None if the packet is not this protocol's
    packets: list[tuple[Hashable, bytes]] = field(default_factory=list)  # each with its neighbour


class Carried(NamedTuple):
    """A packet of CCSM's or OASIS's, from a core port."""

    ip: ipv6.Header
    header: bytes
    inner: bytes

    @staticmethod
    def format_of(data: bytes) -> carried.Format | None:
        is_routed = ipv6.find_routing_header(data) == ipv6.HEADER_LEN and data[0] >> 4 == 6
        return carried.format_of(data[ipv6.HEADER_LEN :]) if is_routed else None

    @classmethod
    def judge(
        cls, data: bytes, wanted: carried.Format, forward: Callable[["Carried"], Verdict]
    ) -> Verdict:
        if cls.format_of(data) is not wanted:
            return Verdict(None)
        try:
            return forward(cls.unpack(data))
        except MalformedError as error:
            return Verdict(error.reason)

    @classmethod
    def unpack(cls, data: bytes) -> "Carried":
        outer, rest = ipv6.Header.unpack(data), ip.split(data)[1]
        size = carried.FIXED_LEN + 8 * data[ipv6.HEADER_LEN + 1]
        require(size <= len(rest), "truncated")
        require(outer.hop_limit > 1, "hop_limit")
        return cls(outer, rest[:size], rest[size:])

    def inner_header(self) -> IpHeader:
        versions = {number: version for version, number in ip.IP_IN_IP.items()}
        require(self.header[0] in versions, "bad_header")
        version, data = versions[self.header[0]], self.inner
        require(len(data) >= ip.HEADER_LEN[version] and data[0] >> 4 == version, "truncated")
        if version == 4:
            size, end = (data[0] & 0xF) * 4, int.from_bytes(data[2:4])
            require(size >= ipv4.HEADER_LEN, "truncated")
        else:
            size, end = ipv6.HEADER_LEN, ipv6.HEADER_LEN + int.from_bytes(data[4:6])
            if data[6] == ipv6.HOP_BY_HOP:
                require(len(data) > size + 1, "truncated")
                size += (data[size + 1] + 1) * 8
        require(end == len(data), "bad_length")
        source, group = ip.unpack_addresses(data[12 if version == 4 else 8 :], version, 2)
        require(ip.is_routed_group(group) and ip.is_routable(source), "bad_address")
        require(size <= end, "truncated")
        require(version == 6 or not ipv6.ones_complement_sum(data[:size]), "bad_checksum")
        return ip.unpack_header(data)[0]

    def onward(self, to: IPv6Address, header: bytes) -> bytes:
        outer = replace(self.ip, destination=to, hop_limit=self.ip.hop_limit - 1)
        return ip.wrap(outer, header + self.inner)

    def native(self) -> bytes:
        return native_copy(self.ip, self.inner)


def native_copy(outer: ip.Header, packet: bytes) -> bytes:
    """It has spent a hop at every router, and takes over a congestion mark (RFC 6040)."""
    inner, payload = ip.split(packet)
    congested = outer.traffic_class & ECN == ECN and inner.traffic_class & ECN
    traffic_class = inner.traffic_class | ECN * bool(congested)
    hop_limit = min(outer.hop_limit - 1, inner.hop_limit)
    return ip.wrap(replace(inner, hop_limit=hop_limit, traffic_class=traffic_class), payload)
