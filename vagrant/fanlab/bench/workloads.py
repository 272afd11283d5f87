"""For each protocol, what has one router copy a payload to all the receivers."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network
from typing import Any, NamedTuple

from fancast.endpoint import Endpoint
from fancast.meadcast.lists import Entry
from fancast.meadcast.options import Options
from fancast.meadcast.packets import InRoutingHeader
from fancast.scheme import Host
from fancast.wire import address_list, channel, ip, ipv6
from fancast.wire import ccsm as ccsm_wire
from fancast.wire import meadcast as meadcast_wire
from fancast.wire import oasis as oasis_wire
from fancast.wire.source_multicast import Message, Operation, bit
from fancast.xcast import options as xcast_options
from fancast.xcast import packets as xcast_packets
from fancastd.ccsm.tables import Tables
from fancastd.kernel.objects import Objects

SENDER = IPv6Address("2001:db8::2")
ROUTER = IPv6Address("2001:db8::1")
OUTSIDE_MAC = "02:00:00:00:00:02"
MOST_COPIES = 64  # that every method can make, but MEADcast, whose list also holds the router

_HOST = Host(4000, lambda _: None)
_GROUP = IPv6Address("ff0e::1")
_SESSION = IPv6Address("200:0:2:fa0:138c::1")

# Given the domain's key, the packets that set a router up, each with the port that it enters.
SetUp = Callable[[bytes], Iterator[tuple[str, bytes]]]


class Workload(NamedTuple):
    packet: Callable[[int], bytes]  # for each group, from 0
    config: Mapping[str, Any] = {}
    set_up: SetUp | None = None  # of group 0
    install: Callable[[Objects, int], object] | None = None  # what so many groups still lack
    keeps_header: bool = False  # its copies are for other routers


def _fill(template: ip.Template, payload: bytes) -> bytes:
    return template.fill(payload, ipv6.ones_complement_sum(payload))


def udp(source: IPv6Address, destination: IPv6Address, port: int, payload: bytes) -> bytes:
    header = ipv6.Header(source, destination, ipv6.UDP, 0)
    return _fill(ipv6.UdpTemplate(header, b"", (port, port)), payload)


def _message(
    key: bytes, kind: channel.Kind, body: bytes, source: IPv6Address, to: IPv6Address
) -> bytes:
    envelope = channel.Envelope(kind, 1, time.time_ns(), body)
    return udp(source, to, channel.PORT, envelope.pack(key, source, to))


def _carried(header: bytes, group: int, payload: bytes) -> bytes:
    outer = ipv6.Header(SENDER, ROUTER, ipv6.ROUTING, 0)
    return ip.wrap(outer, header + udp(SENDER, _GROUP + group, 5004, payload))


def _members(receivers: list[Endpoint], group: int) -> list[Endpoint]:
    return [Endpoint(address, port + group) for address, port in receivers]


def meadcast(receivers: list[Endpoint], payload: bytes) -> Workload:
    def packet(group: int) -> bytes:
        entries = [Entry(ROUTER, True, 0)]
        entries += [Entry(IPv6Address(a), False, port) for a, port in _members(receivers, group)]
        listed = InRoutingHeader(_HOST, Options()).data(
            SENDER, entries[: meadcast_wire.MAX_ENTRIES]
        )
        return _fill(listed.template, payload)

    return Workload(packet)


def xcast(receivers: list[Endpoint], payload: bytes) -> Workload:
    packets, way = (
        xcast_packets.Packets(_HOST, xcast_options.Options()),
        xcast_packets.Way(SENDER, ROUTER),
    )
    return Workload(
        lambda group: _fill(
            packets.data(way, 1 + group, _members(receivers, group)).template, payload
        )
    )


def bier_content(destination: IPv6Address, payload: bytes) -> bytes:
    """For BFR-id 1. To a router without fancast it is SRv6 on its way to `destination`."""
    srh = Message(destination, route=bit(1), tag=1, next_header=ipv6.UDP).pack()
    header = ipv6.Header(SENDER, destination, ipv6.ROUTING, 0)
    return _fill(ipv6.UdpTemplate(header, srh, (_HOST.port, 5004)), payload)


def _bier_config(bfer: IPv6Address) -> dict[str, Any]:
    routers = [{"address": str(bfer), "bfr_id": 1, "prefixes": ["2001:db8::/32"]}]
    return {"source_multicast": {"routers": routers, "lifetime": 86400}}


def source_multicast(receivers: list[Endpoint], payload: bytes) -> Workload:
    """The router is the ACR. It is also the SCR that sets the session up."""

    def notify(_: bytes) -> Iterator[tuple[str, bytes]]:
        for part in address_list.cut(receivers):
            message = Message(_SESSION, Operation.NOTIFICATION, 1, addresses=part)
            yield "in", ip.wrap(ipv6.Header(SENDER, ROUTER, ipv6.ROUTING, 0), message.pack())

    def copy_session(objects: Objects, groups: int) -> None:
        tuples, dfibs = objects.maps["acr_tuples"], objects.maps["dfibs"]
        entry = tuples.get(_SESSION.packed)
        pages = [dfibs.get(dfibs.key_type(entry.dfib, page)) for page in range(entry.pages)]
        for group in range(1, groups):
            entry.dfib = entry.revision = 2**31 + group
            tuples[(_SESSION + group).packed] = entry
            for number, page in enumerate(pages):
                dfibs[dfibs.key_type(entry.dfib, number)] = page

    return Workload(
        lambda group: bier_content(_SESSION + group, payload),
        _bier_config(ROUTER),
        notify,
        copy_session,
    )


def bier_transit(neighbour: IPv6Address, payload: bytes) -> Workload:
    """The router is a TR, with one BFER: its neighbour on the first port."""

    def greet(key: bytes) -> Iterator[tuple[str, bytes]]:
        mac, group = bytes.fromhex(OUTSIDE_MAC.replace(":", "")), IPv6Address(ip.ALL_ROUTERS[6])
        hello = channel.Hello(channel.Role.BIER, 86400, mac, neighbour).pack()
        yield "out0", _message(key, channel.Kind.HELLO, hello, neighbour, group)

    return Workload(
        lambda _: bier_content(neighbour, payload),
        _bier_config(neighbour),
        greet,
        keeps_header=True,
    )


def ccsm(receivers: list[Endpoint], payload: bytes) -> Workload:
    """The router is a CR, and each receiver is a child of it. No controller runs."""
    entry = {"parent": str(SENDER), "children": [str(address) for address, _ in receivers]}

    def write_trees(objects: Objects, groups: int) -> None:
        tables = Tables(objects)
        for group in range(groups):
            tables.write_entry(f"tree/{1 + group:016x}", entry)

    return Workload(
        lambda group: _carried(ccsm_wire.Header(ipv6.IP_IN_IP, 1 + group).pack(), group, payload),
        install=write_trees,
        keeps_header=True,
    )


def oasis(receivers: list[Endpoint], payload: bytes) -> Workload:
    """Each receiver is a peer in a prefix neighbour of its own. The empty prefix arrives."""
    locators = {ROUTER: IPv6Network("::/64")}
    for level, (address, _) in enumerate(receivers):
        locators[IPv6Address(address)] = IPv6Network((1 << 127 - level, level + 1))
    own, *others = (oasis_wire.leaf(locator, peer) for peer, locator in locators.items())

    def join(key: bytes) -> Iterator[tuple[str, bytes]]:
        for leaf, (address, _) in zip(others, receivers, strict=True):
            update = oasis_wire.Update(own, leaf, _GROUP.packed).pack()
            yield "in", _message(key, channel.Kind.JOIN, update, IPv6Address(address), ROUTER)

    def copy_mft(objects: Objects, groups: int) -> None:
        mfts = objects.maps["mfts"]
        for group in range(1, groups):
            mfts[(_GROUP + group).packed] = mfts.get(_GROUP.packed)

    peers = [
        {"address": str(peer), "prefixes": [str(locator)]} for peer, locator in locators.items()
    ]
    config = {"oasis": {"peers": peers, "refresh_interval": 3600, "lifetime": 86400}}
    header = oasis_wire.Header(ipv6.IP_IN_IP, [own._replace(length=0)]).pack()
    return Workload(
        lambda group: _carried(header, group, payload), config, join, copy_mft, keeps_header=True
    )


def labelled(packet: bytes, flow_label: int) -> bytes:
    header = replace(ipv6.Header.unpack(packet), flow_label=flow_label)
    return header.pack() + packet[ipv6.HEADER_LEN :]


WORKLOADS: dict[str, Callable[[list[Endpoint], bytes], Workload]] = {
    "meadcast": meadcast,
    "xcast": xcast,
    "source-multicast": source_multicast,
    "ccsm": ccsm,
    "oasis": oasis,
}
