"""The model of an SCR, a TR and an ACR, for content with no operation, to IPv6 receivers."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Address, Endpoint
from fancast.wire import ip, ipv6
from fancast.wire import source_multicast as wire
from fancast.wire.address_list import SID_LEN
from fancast.wire.ipv6 import MalformedError, readdress_udp, require
from fancastd.model import OWN_HOP_LIMIT, Hop, NotModelledError, Verdict


class ScrTuple(NamedTuple):
    sender: IPv6Address
    bits: int


class AcrTuple(NamedTuple):
    sender: IPv6Address
    receivers: Sequence[tuple[Endpoint, int]]  # each with the first tag that it gets


@dataclass(frozen=True)
class Router:
    address: IPv6Address
    route: Callable[[Address], Hop]
    bfers: Mapping[int, IPv6Address]
    scr: Mapping[IPv6Address, ScrTuple] = field(default_factory=dict)
    acr: Mapping[IPv6Address, AcrTuple] = field(default_factory=dict)


def forward(data: bytes, router: Router, *, from_core: bool) -> Verdict:
    """For an allowed sender within its limits."""
    offset = ipv6.find_routing_header(data)
    if offset is None or data[0] >> 4 != 6 or not wire.matches(data[offset:]):
        return Verdict(None)
    try:
        return _forward(data, offset, router, from_core)
    except MalformedError as error:
        return Verdict(error.reason)


def _forward(data: bytes, offset: int, router: Router, from_core: bool) -> Verdict:
    header, rest = ipv6.Header.unpack(data), ip.split(data)[1]
    srh = data[offset:][: wire.header_len(data[offset:])]
    require(offset + wire.header_len(srh) <= ipv6.HEADER_LEN + len(rest), "truncated")
    require(srh[3] == srh[4] and 8 + (srh[3] + 1) * SID_LEN <= len(srh), "bad_length")
    require(offset == ipv6.HEADER_LEN and srh[0] in (ipv6.UDP, ipv6.NO_NEXT_HEADER), "bad_header")
    is_core = srh[3] > 1 and srh[8 + (srh[3] - 1) * SID_LEN] & 0x80
    if srh[3] > (2 if is_core else 1):
        raise NotModelledError
    message, udp = wire.Message.unpack(srh), rest[len(srh) :]

    if message.route is None:
        require(header.destination == router.address, "transit")
        require(header.hop_limit > 1, "hop_limit")
        require(message.identifier in router.scr, "unknown_session")
        sender, bits = router.scr[message.identifier]
        require(sender == header.source, "wrong_sender")
    else:
        require(from_core, "core_on_access")
        require(header.hop_limit > 1, "hop_limit")
        require(bits := message.route, "bad_bitmap")
        require(message.identifier == header.destination, "bad_header")

    require(message.next_header == ipv6.UDP, "bad_header")
    require(len(udp) >= ipv6.UDP_HEADER_LEN, "truncated")
    require(int.from_bytes(udp[4:6]) == len(udp), "bad_length")
    require(any(udp[6:8]), "bad_checksum")
    onward = replace(header, destination=message.identifier, hop_limit=header.hop_limit - 1)
    return _content(onward, message, udp, bits, router)


def _content(
    header: ipv6.Header, message: wire.Message, udp: bytes, bits: int, router: Router
) -> Verdict:
    ids = wire.bfr_ids(bits)
    others = [number for number in ids if router.bfers.get(number) != router.address]
    copies = list(by_bier(header, replace(message, signature=b""), udp, others, router))
    own = router.acr.get(message.identifier) if len(others) < len(ids) else None
    if own and own.sender == header.source:
        for (address, port), since in own.receivers:
            plain = replace(header, destination=IPv6Address(address), next_header=ipv6.UDP)
            moved = readdress_udp(udp, message.identifier.packed, address.packed, port)
            if since <= message.tag:
                copies.append((router.route(address).neighbour, ip.wrap(plain, moved)))
    elif ids and not others:
        return Verdict("wrong_sender" if own else "unknown_session")
    return Verdict("replicated" if others or copies else "no_listeners", copies)


def masks(ids: list[int], router: Router) -> dict[tuple[Hashable, Address | None], int]:
    """The BIFT for these BFERs: an F-BM for each neighbour, and for each tunnel's far end."""
    found: dict[tuple[Hashable, Address | None], int] = defaultdict(int)
    for number in ids:
        if (bfer := router.bfers.get(number)) and bfer != router.address:
            hop = router.route(bfer)
            found[hop.neighbour, None if hop.is_relay else hop.tunnel or bfer] |= wire.bit(number)
    return found


def by_bier(
    header: ipv6.Header, message: wire.Message, udp: bytes, ids: list[int], router: Router
) -> Iterator[tuple[Hashable, bytes]]:
    """RFC 8279, sections 6.5 and 6.9."""
    for (neighbour, end), mask in masks(ids, router).items():
        packet = ip.wrap(header, replace(message, route=mask).pack() + udp)
        if end:
            fields = {"next_header": ipv6.IP_IN_IP, "hop_limit": OWN_HOP_LIMIT}
            outer = replace(header, source=router.address, destination=IPv6Address(end))
            packet = ip.wrap(replace(outer, **fields), packet)  # type: ignore[arg-type]
        yield neighbour, packet
