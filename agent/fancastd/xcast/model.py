"""The model of an Xcast router."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

from fancast.endpoint import Address
from fancast.wire import ip, ipv4, ipv6, xcast
from fancast.wire.ip import Header as IpHeader
from fancast.wire.ipv6 import MalformedError, readdress_udp, require
from fancastd.model import ECN, OWN_HOP_LIMIT, Hop, Verdict, native_copy

MAX_ROUTERS = 64


@dataclass(frozen=True)
class Router:
    address: Address
    route: Callable[[Address], Hop]
    allows: Callable[[Address], bool] = lambda _: True
    listeners: Callable[[Address, Address], list[Hashable]] = lambda _source, _group: []


@dataclass(frozen=True)
class _Packet:
    ip: IpHeader
    hop_by_hop: bytes
    header: xcast.Header
    payload: bytes

    @property
    def version(self) -> int:
        return self.ip.source.version

    @property
    def is_udp(self) -> bool:
        return self.header.payload_type == ipv6.UDP

    @property
    def is_probe(self) -> bool:
        return self.is_udp and not any(self.payload[:2])

    @property
    def carries_multicast(self) -> bool:
        return self.header.payload_type == ip.IP_IN_IP[self.version]

    def marking(self, marks: list[int]) -> "_Packet":
        """With only these destinations left."""
        header = replace(self.header, marked=frozenset(marks))
        if header.anonymous:
            none = ip.UNSPECIFIED[self.version]
            shown = (a if i in marks else none for i, a in enumerate(header.addresses))
            header = replace(header, addresses=tuple(shown))
        return replace(self, header=header)

    def onward(self, marks: list[int]) -> IpHeader:
        """With the most demanding of these destinations' DSCPs."""
        traffic_class = self.ip.traffic_class
        if dscps := self.header.dscps:
            traffic_class = max(dscps[index] for index in marks) & ~ECN | traffic_class & ECN
        return replace(self.ip, hop_limit=self.ip.hop_limit - 1, traffic_class=traffic_class)

    def pack(self) -> bytes:
        return ip.wrap(self.ip, self.hop_by_hop + self.header.pack() + self.payload)


def forward(data: bytes, router: Router, previous: Hashable) -> Verdict:
    """For a list from an allowed sender within its limits, whose unicast copies fit their links."""
    offset = xcast.find_header(data)
    if offset is None or not _is_for_all_routers(data):
        return Verdict(None)
    try:
        packet = _parse(data, offset)
    except MalformedError as error:
        return Verdict(error.reason)

    header = packet.header
    if packet.ip.hop_limit <= 1:
        return Verdict("hop_limit", _notice(packet, router, previous, sorted(header.marked), 0))
    if packet.is_udp and header.addresses == (packet.ip.source,):
        return Verdict("discovery", _notice(packet, router, previous, [], 0))
    return _partition(packet, router, previous)


def _is_for_all_routers(data: bytes) -> bool:
    if data[0] >> 4 == 4:
        return data[0] >= 0x45 and data[16:20] == xcast.IPV4_GROUP.packed
    return data[0] >> 4 == 6 and data[24:40] == xcast.IPV6_GROUP.packed


def _parse(data: bytes, offset: int) -> _Packet:
    outer, rest = _checked_split(data)
    version, size = outer.source.version, ip.unpack_header(data)[1]
    require(offset <= size + len(rest), "truncated")
    if isinstance(outer, ipv4.Header):
        require(not outer.options and not outer.fragment & ipv4.FRAGMENT_BITS, "bad_header")

    hop_by_hop, rest = rest[: offset - size], rest[offset - size :]
    bare = xcast.Header.unpack(rest, version, with_options=False)
    require(bare.marked, "bad_bitmap")
    seen = set()
    for address in (bare.addresses[index] for index in sorted(bare.marked)):
        require(ip.is_routable(address), "bad_address")
        require(address.packed not in seen, "repeated_address")
        seen.add(address.packed)

    header = xcast.Header.unpack(rest, version)
    packet = _Packet(outer, hop_by_hop, header, rest[header.size :])
    _check_payload(packet)
    return packet


def _checked_split(data: bytes) -> tuple[ip.Header, bytes]:
    header, rest = ip.split(data)
    if isinstance(header, ipv4.Header):
        require(not ipv6.ones_complement_sum(data[: header.size]), "bad_checksum")
    return header, rest


def _check_payload(packet: _Packet) -> None:
    header, payload = packet.header, packet.payload
    if packet.is_udp:
        require(len(payload) >= ipv6.UDP_HEADER_LEN, "truncated")
        require(int.from_bytes(payload[4:6]) == len(payload), "bad_length")
        require(any(payload[6:8]) or packet.version == 4, "bad_checksum")
        ports = [header.ports[index] for index in header.marked] if header.ports else None
        require(all(ports) if ports else any(payload[2:4]), "bad_ports")
        return
    require(not header.ports and (packet.carries_multicast or header.end_to_end), "bad_header")
    if not packet.carries_multicast:
        require(len(payload) >= ipv6.UDP_HEADER_LEN, "truncated")
        return
    require(len(header.addresses) <= MAX_ROUTERS, "bad_length")
    require(len(payload) >= ip.HEADER_LEN[packet.version], "truncated")
    require(payload[0] >> 4 == packet.version and payload[0] >= 0x45, "bad_header")
    length = (
        int.from_bytes(payload[2:4]) if packet.version == 4 else 40 + int.from_bytes(payload[4:6])
    )
    require(length == len(payload), "bad_length")
    source, group = ip.unpack_addresses(
        payload[12 if packet.version == 4 else 8 :], packet.version, 2
    )
    require(ip.is_routed_group(group) and source == packet.ip.source, "bad_address")
    _checked_split(payload)


def _partition(packet: _Packet, router: Router, previous: Hashable) -> Verdict:
    header = packet.header
    copies: list[tuple[Hashable, bytes]] = []
    branches: dict[tuple[Hashable, Address | None], list[int]] = defaultdict(list)
    alone, unserved, planned = [], [], False
    narrow: dict[int, int] = {}  # the MTU on the way to each
    for index in sorted(header.marked):
        address = header.addresses[index]
        if packet.carries_multicast and address == router.address:
            copies += _to_multicast(packet, router)
        elif not router.allows(address):
            unserved.append(index)
            planned = True
        elif (hop := router.route(address)).is_relay or hop.tunnel:
            branches[hop.neighbour, None if hop.is_relay else hop.tunnel].append(index)
        else:
            alone.append(index)

    for (neighbour, tunnel), marks in branches.items():
        mtu = router.route(header.addresses[marks[0]]).mtu
        mtu -= ip.HEADER_LEN[packet.version] if tunnel else 0
        if len(marks) == 1 and not (header.end_to_end or packet.is_probe):
            alone += marks
        elif len(packet.pack()) > mtu:
            alone += marks
            narrow |= dict.fromkeys(marks, mtu)
        else:
            copies.append((neighbour, _list_copy(packet, router, marks, tunnel)))
            unserved += marks if neighbour == previous else []

    for index in alone:
        address, hop = header.addresses[index], router.route(header.addresses[index])
        if packet.is_probe:
            if hop.neighbour == previous:
                unserved.append(index)
            elif len(packet.pack()) > hop.mtu:
                narrow.setdefault(index, hop.mtu)
            continue
        if header.end_to_end:
            copy = _list_copy(packet, router, [index], None if hop.on_link else address)
        else:
            copy = _to_unicast(packet, index)
            unserved += [index] if hop.neighbour == previous else []
        copies.append((hop.neighbour, copy))

    if not (copies or planned or packet.is_probe):
        return Verdict("no_listeners")
    if unserved:
        copies += _notice(packet, router, previous, unserved, 0)
    elif narrow:
        copies += _notice(packet, router, previous, list(narrow), min(narrow.values()))
    return Verdict("discovery" if packet.is_probe else "replicated", copies)


def _list_copy(packet: _Packet, router: Router, marks: list[int], tunnel: Address | None) -> bytes:
    onward = packet.onward(marks)
    copy = replace(packet.marking(marks), ip=onward).pack()
    if tunnel is None:
        return copy
    outer = _readdressed(onward, router.address, tunnel, ip.IP_IN_IP[packet.version])
    return ip.wrap(replace(outer, hop_limit=OWN_HOP_LIMIT), copy)


def _to_unicast(packet: _Packet, index: int) -> bytes:
    """X2U (section 10.1)."""
    header, payload = packet.header, packet.payload
    source, address = packet.ip.source, header.addresses[index]
    if packet.is_udp:
        port = header.ports[index] if header.ports else None
        payload = readdress_udp(payload, packet.ip.destination.packed, address.packed, port)
    plain = _readdressed(packet.onward([index]), source, address, header.payload_type)
    return ip.wrap(plain, payload)


def _to_multicast(packet: _Packet, router: Router) -> list[tuple[Hashable, bytes]]:
    inner, copy = ip.unpack_header(packet.payload)[0], native_copy(packet.ip, packet.payload)
    return [(to, copy) for to in router.listeners(inner.source, inner.destination)]


def _notice(
    packet: _Packet, router: Router, previous: Hashable, marks: list[int], mtu: int
) -> list[tuple[Hashable, bytes]]:
    if not packet.is_udp:
        return []
    notice = packet.marking(marks)
    back = _readdressed(packet.ip, router.address, packet.ip.source, packet.ip.next_header)
    udp = readdress_udp(packet.payload, packet.ip.destination.packed, router.address.packed, mtu)
    if packet.version == 6:
        notice = replace(notice, header=replace(notice.header, payload_type=ipv6.NO_NEXT_HEADER))
    notice = replace(notice, ip=replace(back, hop_limit=OWN_HOP_LIMIT), payload=udp)
    return [(previous, notice.pack())]


def _readdressed(
    old: ip.Header, source: Address, destination: Address, following: int
) -> ip.Header:
    fields = {"source": source, "destination": destination, "next_header": following}
    return replace(old, **fields)  # type: ignore[arg-type]
