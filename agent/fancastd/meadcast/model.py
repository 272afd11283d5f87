"""The model of a MEADcast router. Its copies go where their own addresses are routed."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from ipaddress import IPv6Address

from fancast.wire import ipv6, meadcast, ports
from fancast.wire.ipv6 import MalformedError, readdress_udp, require
from fancast.wire.meadcast import Kind
from fancastd.model import OWN_HOP_LIMIT


@dataclass(frozen=True)
class Router:
    address: IPv6Address
    other_addresses: frozenset[IPv6Address] = frozenset()
    allows: Callable[[IPv6Address], bool] = lambda _: True
    reflects: Callable[[IPv6Address], bool] = lambda _: False  # is it back the way we came?

    def owns(self, address: IPv6Address) -> bool:
        return address == self.address or address in self.other_addresses


@dataclass(frozen=True)
class Verdict:
    outcome: str | None  # None if the packet is not MEADcast's
    packets: list[bytes] = field(default_factory=list)  # as they leave, from the IPv6 header on


@dataclass(frozen=True)
class _Packet:
    ip: ipv6.Header
    hop_by_hop: bytes
    header: meadcast.Header
    rest: bytes

    def pack(self) -> bytes:
        payload = self.hop_by_hop + self.header.pack() + self.rest
        return dataclasses.replace(self.ip, payload_len=len(payload)).pack() + payload


@dataclass
class _Listed:
    """A marked router of the list, with its receivers and the marked routers under it."""

    index: int
    receivers: list[int] = field(default_factory=list)
    children: list["_Listed"] = field(default_factory=list)

    def subtree(self) -> Iterator["_Listed"]:
        yield self
        for child in self.children:
            yield from child.subtree()


def forward(data: bytes, router: Router) -> Verdict:
    """For an allowed sender within its limits."""
    offset = ipv6.find_routing_header(data)
    if offset is None or data[0] >> 4 != 6 or not meadcast.matches(data[offset:]):
        return Verdict(None)
    try:
        packet = _parse(data, offset)
        if packet.header.kind is Kind.DATA:
            return _data(packet, router)
        if packet.header.kind is Kind.REQUEST:
            return _request(packet, router)
    except MalformedError as error:
        return Verdict(error.reason)
    return Verdict("transit")


def _parse(data: bytes, offset: int) -> _Packet:
    ip = ipv6.Header.unpack(data)
    end = ipv6.HEADER_LEN + ip.payload_len
    require(end <= len(data), "truncated")
    flags, seen = data[offset + 5], set()  # a router looks at the flags last
    is_known, listed = flags in meadcast.KINDS, data[offset:end]
    header = meadcast.Header.unpack(listed if is_known else listed[:5] + b"\0" + listed[6:])
    for address in header.addresses:
        require(ipv6.is_routable(address), "bad_address")
        require(address.packed not in seen, "repeated_address")
        seen.add(address.packed)
    require(is_known, "bad_header")
    return _Packet(ip, data[ipv6.HEADER_LEN : offset], header, data[offset + header.size : end])


def _request(packet: _Packet, router: Router) -> Verdict:
    ip, distance = packet.ip, packet.header.hop_count + 1
    require(packet.header.addresses == (ip.destination,) and distance < 256, "bad_header")
    if ip.hop_limit <= 1:
        return Verdict("hop_limit")
    onward = []
    if not router.owns(ip.destination):
        if not router.allows(ip.destination):
            return Verdict("receiver_denied")
        header = dataclasses.replace(packet.header, hop_count=distance)
        onward = [_Packet(_onward(ip, ip.destination), packet.hop_by_hop, header, packet.rest)]
    header = dataclasses.replace(packet.header, kind=Kind.RESPONSE, hop_count=distance)
    rest = b"" if header.next_header == ipv6.NO_NEXT_HEADER else packet.rest
    response = _Packet(_back(ip, router), packet.hop_by_hop, header, rest)
    return Verdict("discovery", [copy.pack() for copy in (*onward, response)])


def _data(packet: _Packet, router: Router) -> Verdict:
    ip, addresses = packet.ip, packet.header.addresses
    slots, udp_offset = _parse_data(packet)
    forest = _forest(packet.header, slots)
    served, subtrees = _divide(forest, lambda index: router.owns(addresses[index]))
    if len(subtrees) == 1 and not served and not router.owns(ip.destination):
        return Verdict("transit")
    receivers = [index for listed in served for index in listed.receivers]
    require(receivers or subtrees, "bad_bitmap")
    if ip.hop_limit <= 1:
        return Verdict("hop_limit")

    def changed(new_ip: ipv6.Header, kind: Kind, marks: list[int]) -> bytes:
        header = dataclasses.replace(packet.header, kind=kind, delivery=meadcast.bitmap(marks))
        rest = packet.rest[:udp_offset] + _readdress(packet.rest[udp_offset:], ip, new_ip)
        return _Packet(new_ip, packet.hop_by_hop, header, rest).pack()

    tagged = meadcast.marked(packet.header.router_tags)
    to_receiver = any(a == ip.destination for i, a in enumerate(addresses) if i not in tagged)
    targets, forwarded, unicast = {}, {}, {}
    for subtree in subtrees:
        firsts = [index for listed in subtree.subtree() for index in listed.receivers[:1]]
        target = addresses[firsts[0] if to_receiver and firsts else subtree.index]
        marks = [listed.index for listed in subtree.subtree()]
        targets[subtree.index] = target
        forwarded[subtree.index] = changed(_onward(ip, target), Kind.DATA, marks)
    for index in receivers:
        targets[index] = addresses[index]
        udp = packet.rest[udp_offset:]
        plain = dataclasses.replace(
            _onward(ip, addresses[index]), next_header=ipv6.UDP, payload_len=len(udp)
        )
        unicast[index] = plain.pack() + _readdress(udp, ip, plain, slots[index])

    denied = [index for index, target in targets.items() if not router.allows(target)]
    troubled = denied + [index for index, target in targets.items() if router.reflects(target)]
    packets = [copy for index, copy in forwarded.items() if index not in denied]
    packets += [changed(_back(ip, router), Kind.NOTICE, troubled)] if troubled else []
    packets += [copy for index, copy in unicast.items() if index not in denied]
    return Verdict("replicated", packets)


def _parse_data(packet: _Packet) -> tuple[tuple[int, ...], int]:
    """The port slots, and where UDP starts in the rest."""
    header, count = packet.header, len(packet.header.addresses)
    require(header.next_header == ipv6.DESTINATION_OPTIONS, "bad_header")
    tagged, marked = meadcast.marked(header.router_tags), meadcast.marked(header.delivery)
    require(
        0 in tagged and tagged[-1] < count and marked and set(marked) <= set(tagged), "bad_bitmap"
    )

    slots = ports.unpack(packet.rest, count)
    udp = packet.rest[ports.header_len(count) :]
    require(len(udp) >= ipv6.UDP_HEADER_LEN, "truncated")
    require(int.from_bytes(udp[4:6]) == len(udp), "bad_length")
    require(any(udp[6:8]), "bad_checksum")
    require(all(slot or index in tagged for index, slot in enumerate(slots)), "bad_ports")
    return slots, ports.header_len(count)


def _forest(header: meadcast.Header, slots: tuple[int, ...]) -> list[_Listed]:
    """The marked routers, each under its nearest marked ancestor."""
    tagged, marked = meadcast.marked(header.router_tags), meadcast.marked(header.delivery)
    roots: list[_Listed] = []
    above: list[_Listed] = []
    for index, following in zip(tagged, [*tagged[1:], len(slots)], strict=True):
        while above and slots[above[-1].index] >= slots[index]:
            above.pop()
        if index in marked:
            listed = _Listed(index, list(range(index + 1, following)))
            (above[-1].children if above else roots).append(listed)
            above.append(listed)
    return roots


def _divide(
    forest: list[_Listed], is_me: Callable[[int], bool]
) -> tuple[list[_Listed], list[_Listed]]:
    """The entries that are this router, and the subtrees that it sends on."""
    served, subtrees = [], []
    for listed in forest:
        if is_me(listed.index):
            more_served, more_subtrees = _divide(listed.children, is_me)
            served += [listed, *more_served]
            subtrees += more_subtrees
        else:
            subtrees.append(listed)
    return served, subtrees


def _onward(ip: ipv6.Header, destination: IPv6Address) -> ipv6.Header:
    return dataclasses.replace(ip, destination=destination, hop_limit=ip.hop_limit - 1)


def _back(ip: ipv6.Header, router: Router) -> ipv6.Header:
    return dataclasses.replace(
        ip, source=router.address, destination=ip.source, hop_limit=OWN_HOP_LIMIT
    )


def _readdress(udp: bytes, old: ipv6.Header, new: ipv6.Header, port: int | None = None) -> bytes:
    before, after = (ip.source.packed + ip.destination.packed for ip in (old, new))
    return readdress_udp(udp, before, after, port)
