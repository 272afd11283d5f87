"""MEADcast inside UDP: packets in, and exactly these packets out, on both back ends."""

import socket

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

from fancast.wire import layers
from support import commands, routers, spec, xbed, xspec
from support.capture import write_pcap
from support.spec import NOTICE, REQUEST, RESPONSE, in_udp, receiver, router
from support.xbed import NARROW

pytestmark = pytest.mark.kernel

PAYLOAD = b"an odd number of bytes."
PORT, FROM_PORT, NONCE = 1022, 50000, 0x0123_4567_89AB_CDEF


def make(make_lab, datapath, **meadcast):
    fields = xbed.fields(protocols=["meadcast", "xcast"], meadcast={"udp": True} | meadcast)
    return xbed.XcastBed(make_lab(datapath=datapath, **fields), datapath)


@pytest.fixture(scope="module")
def bed(make_module_lab, datapath):
    return make(make_module_lab, datapath)


@pytest.fixture(scope="module")
def replicator(make_module_lab, datapath):
    return make(make_module_lab, datapath, off_path=True, own_source=True)


def sent(f, to, data, **fields):
    return xspec.udp(f.sender, to, PORT, data, FROM_PORT, **fields)


def answer(f, data, source=None):
    return "s", xspec.udp(source or f.router, f.sender, FROM_PORT, data, PORT)


def copy(f, host, to, port, payload=PAYLOAD, source=None, **fields):
    return host, xspec.udp(source or f.sender, to, port, payload, hop_limit=63, **fields)


def tree(f):
    (a, a1), (b, b1), (c1, c2) = (f.at(network, 1, 2) for network in "abc")
    own = [router(f.router), receiver(c1, 5001), receiver(c2, 5002)]
    return [*own, router(a, 1), receiver(a1, 5003), router(b, 1), receiver(b1, 5004)]


def copies(f, payload=PAYLOAD, **fields):
    entries = tree(f)
    lists = [
        (host, sent(f, entries[at][0], in_udp(entries, payload, marks), hop_limit=63, **fields))
        for host, at, marks in (("a", 3, "0001"), ("b", 5, "000001"))
    ]
    return lists + [copy(f, "c", to, port, payload, **fields) for to, port, _ in entries[1:3]]


@pytest.mark.parametrize("payload", [b"", PAYLOAD, bytes(1100)], ids=len)
def test_a_list_is_divided_and_every_checksum_holds(bed, family, payload):
    packet = sent(family, family.router, in_udp(tree(family), payload), tos=0xB9)
    seen = bed.check(packet, "replicated", copies(family, payload, tos=0xB9))
    assert seen.backends() == {bed.datapath}


def test_a_checksum_that_is_left_to_the_hardware_is_finished_first(bed, family):
    def send(_):
        kind = socket.AF_INET if family.version == 4 else socket.AF_INET6
        with bed.lab.inside("s"), socket.socket(kind, socket.SOCK_DGRAM) as sock:
            sock.sendto(in_udp(tree(family), PAYLOAD), (family.router, PORT))

    seen = bed.inject(sent(family, family.router, b""), 4, send=send)
    assert seen.names("copies") == {"forwarded": 2, "unicast": 2}
    for packet in (packet for packets in seen.packets.values() for packet in packets):
        udp = packet[20 if family.version == 4 else 40 :]
        pseudo = spec.pseudo_header(family.sender, spec.destination_of(packet), len(udp))
        assert spec.internet_sum(pseudo + udp) == 0xFFFF


def test_ipv4_may_go_without_a_checksum(bed):
    f = xbed.IPV4
    packet = spec.edit(sent(f, f.router, in_udp(tree(f), PAYLOAD)), 26, bytes(2))
    bed.check(packet, "replicated", [(h, spec.edit(p, 26, bytes(2))) for h, p in copies(f)])


def test_a_request_is_passed_on_and_answered_with_the_mtu(bed, family):
    (target,) = family.at("b", 7)

    def discovery(flags, hops, mtu=0, padding=0):
        asked, fields = [receiver(target, 0)], {"flags": flags, "hops": hops, "source_port": 0}
        return in_udp(asked, bytes(padding), words=(NONCE, mtu), **fields)

    onward = ("b", sent(family, target, discovery(REQUEST, 3, 0, 99), hop_limit=63))
    expected = [onward, answer(family, discovery(RESPONSE, 3, NARROW))]
    bed.check(sent(family, target, discovery(REQUEST, 2, 0, 99)), "discovery", expected)


def test_the_sender_is_told_of_a_copy_that_cannot_go(bed, family):
    (a,), (b,) = family.at("a", 1), family.at("b", 1)
    entries = [router(family.router), receiver(a, 1), receiver(family.forbidden, 2)]
    expected = [
        copy(family, "a", a, 1),
        answer(family, in_udp(entries, PAYLOAD, "001", flags=NOTICE)),
    ]
    bed.check(sent(family, family.router, in_udp(entries, PAYLOAD)), "replicated", expected)

    entries, large = [router(family.router), receiver(b, 1)], bytes(NARROW - 27)
    told = [answer(family, in_udp(entries, large, "01", flags=NOTICE))]
    too_big = [3 if family.version == 4 else 2]
    packet = sent(family, family.router, in_udp(entries, large))
    bed.check(packet, "replicated", told, errors=too_big)


def test_bad_input_is_counted_and_other_udp_passes(bed, family):
    good, (a,) = in_udp(tree(family), PAYLOAD), family.at("a", 1)
    twice = [router(family.router), receiver(a, 1), receiver(a, 2)]
    for data, outcome in (
        (good[:20], "truncated"),
        (good[: -len(PAYLOAD) - 1], "truncated"),
        (spec.edit(good, 4, 0), "bad_length"),
        (spec.edit(good, 4, 65), "bad_length"),
        (spec.edit(good, 5, 1), "bad_header"),
        (in_udp(tree(family), marks="01"), "bad_bitmap"),
        (in_udp([router(family.router), receiver(a, 0)]), "bad_ports"),
        (in_udp([router(family.router), receiver(family.group, 1)]), "bad_address"),
        (in_udp(twice), "repeated_address"),
    ):
        bed.check(sent(family, family.router, data), outcome, [])
    for other in (sent(family, a, b"XX" + good[2:]), xspec.udp(family.sender, a, 1023, good)):
        seen = bed.inject(other, 1, counted=0)
        assert (list(seen.packets), seen.names("packets")) == (["a"], {})


def question(family, target, flags=REQUEST, hops=0, mtu=0):
    return in_udp([receiver(target, 0)], flags=flags, hops=hops, words=(NONCE, mtu), source_port=0)


def test_only_a_router_that_is_set_to_answers_for_hosts_off_its_path(bed, replicator, family):
    (target,), closed_port = family.at("back", 1), [3 if family.version == 4 else 1]
    asked = sent(family, family.router, question(family, target))
    bed.check(asked, "receiver_denied", [], errors=closed_port)
    replicator.check(
        asked, "discovery", [answer(family, question(family, target, RESPONSE, 1, 1500))]
    )
    forbidden = sent(family, family.router, question(family, family.forbidden))
    replicator.check(forbidden, "receiver_denied", [], errors=closed_port)


def test_a_replicator_sends_from_its_own_address_and_back_where_the_list_came_from(
    replicator, family
):
    """The sender may know it by another address, as behind a NAT."""
    public, (one, two) = family.at("c", 99)[0], family.at("back", 1, 2)
    entries = [router(public), receiver(one, 1), receiver(two, 2)]
    expected = [copy(family, "s", to, port, source=family.router) for to, port, _ in entries[1:]]
    packet = sent(family, family.router, in_udp(entries, PAYLOAD))
    seen = replicator.check(packet, "replicated", expected)
    assert (seen.names("copies"), seen.backends()) == ({"unicast": 2}, {replicator.datapath})


def test_a_router_that_is_not_set_to_leaves_the_port_alone(make_xbed, family):
    bed = make_xbed(protocols=["meadcast"])
    packet = sent(family, family.router, in_udp(tree(family), PAYLOAD))
    bed.check(packet, None, [], errors=[3 if family.version == 4 else 1])
    routers.reconfigure(bed.agent, meadcast={"udp": True})
    bed.check(packet, "replicated", copies(family))


def test_scapy_and_decode(family, tmp_path):
    packet = sent(family, family.router, in_udp(tree(family), PAYLOAD))
    outer, layer = (IP, layers.MeadcastUdp4) if family.version == 4 else (IPv6, layers.MeadcastUdp6)
    read = outer(packet)[layer]
    assert (read.addresses, read.ports) == tuple(map(list, zip(*tree(family), strict=True)))[:2]
    fields = {
        name: getattr(read, name) for name in ("addresses", "ports", "delivery", "router_tags")
    }
    assert bytes(UDP() / layer(source_port=4000, **fields) / PAYLOAD)[8:] == packet[-len(read) :]
    lines = commands.run("fancast", "decode", write_pcap(tmp_path / "a", [packet])).stdout
    assert "MEADcast data, 23 bytes" in lines
    assert f"[{tree(family)[1][0]}]:5001" in lines
