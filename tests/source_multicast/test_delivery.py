"""`Sender(protocol="source-multicast")`, real routers and plain UDP sockets."""

import itertools
import random
from ipaddress import ip_network

import pytest

import fancast
from fanlab.traffic import Audience
from fanlab.waiting import wait_until
from support import commands, multicast, routers, sbed, sspec
from support.capture import Capture, upper
from support.streams import Stream
from support.topologies import TWO_LANS, random_topology

pytestmark = pytest.mark.kernel

PROTOCOL = {"protocol": "source-multicast"}


@pytest.fixture(scope="module")
def lab(make_module_lab, datapath):
    return make_module_lab(datapath=datapath, **TWO_LANS | PROTOCOL)


def stream_of(lab, *hosts, **options):
    return Stream(lab, *hosts, **PROTOCOL, **options)


def crowd(lab, hosts, each, version=6):
    """The kernel holds only some dozens of packets for a neighbour that it has yet to resolve."""
    with stream_of(lab, hosts, version=version) as stream:
        stream.send_and_check()
    return stream_of(lab, hosts * each, version=version)


def is_content(packet):
    return packet[0] >> 4 == 6 and (packet[6], packet[40]) == (43, 17)


def bit_strings_on(lab, stream, links):
    """Of one datagram, as the papers print them. A link is its far end and its near end."""
    taps = {
        f"{near}>{far}": Capture(lab, far, f"to-{near}", is_content)
        for near, far in itertools.chain(links, map(reversed, links))
    }
    stream.send_and_check()
    found = {name: [sspec.sids_of(p)[0][-1] for p in tap.read()] for name, tap in taps.items()}
    return {name: " ".join(f"{each:04b}" for each in bits) for name, bits in found.items() if bits}


def test_figure_2_of_the_paper(make_lab):
    lab = make_lab("source-multicast-figure-2", "tc")
    with stream_of(lab, ["ed", "eb"]) as stream:
        seen = bit_strings_on(lab, stream, [("bfr1", name) for name in "abcd"])
    assert seen == {"a>bfr1": "0101", "bfr1>d": "0001", "bfr1>b": "0100"}


def test_the_examples_of_rfc_8279(make_lab):
    lab = make_lab("bier-figure-1", "tc")
    links = ["ab", "bc", "cd", "be", "cf"]
    with stream_of(lab, ["ed"]) as stream:
        assert bit_strings_on(lab, stream, links) == dict.fromkeys(["a>b", "b>c", "c>d"], "0001")
    with stream_of(lab, ["ed", "ee"]) as stream:
        expected = {"a>b": "0101", "b>c": "0001", "c>d": "0001", "b>e": "0100"}
        assert bit_strings_on(lab, stream, links) == expected

    routers.hang_up(lab.agent("b"), "reloaded")  # it writes its status
    status = multicast.status(lab, "b")["source_multicast"]
    bift = {entry["interface"]: entry["bfr_ids"] for entry in status["bift"]}
    assert bift == {"to-c": [1, 2], "to-e": [3], "to-a": [4]}  # its figure 3
    assert (status["scr_count"], status["acr_count"]) == (0, 0)


def test_video_reaches_1000_receivers_with_one_copy_on_each_core_link(make_lab, datapath):
    lans = {f"r{n}": [f"e{n}{letter}" for letter in "abcde"] for n in range(2, 6)}
    core = [["r0", "r1"], ["r1", "r2"], ["r1", "r3"], ["r3", "r4"], ["r3", "r5"]]
    hosts = [host for lan in lans.values() for host in lan]
    links = [["s", "r0"], *core, *([router, *lan] for router, lan in lans.items())]
    names = [f"r{n}" for n in range(6)]
    lab = make_lab(None, datapath, routers=names, hosts=["s", *hosts], links=links, **PROTOCOL)
    with crowd(lab, hosts, 50) as stream:
        assert stream.packets_for_one(1316) == (1, 0)
        stream.send_and_check(18, 1316)
    copies = {name: routers.counts(lab, name, "copies") for name in names}
    assert [copies[name]["forwarded"] for name in names] == [20, 40, 0, 40, 0, 0]
    assert [copies[name]["unicast"] for name in lans] == [19 * 250] * 4


def test_1024_receivers_and_more_on_one_router(lab, version):
    with crowd(lab, ["e1", "e2", "e3", "e4"], 275, version) as stream:
        assert stream.packets_for_one(1316) == (1, 0)
        stream.send_and_check(4, 1316)


def test_10_000_groups_on_one_router(make_lab):
    bed = sbed.SmBed(make_lab(**sbed.fields(limits={"messages_per_second": 10**6})), "xdp")
    groups = {sbed.new_identifier(): sbed.IPV6.at("c", 1 + n)[0] for n in range(10_000)}
    answers, copies = bed.captures["s"], bed.captures["c"]
    for sent, (identifier, to) in enumerate(groups.items(), start=1):
        sids = sbed.request(identifier, sspec.NOTIFICATION, 1, [to])
        answers.socket.send(bed.frame(sspec.alone(sbed.SENDER, sbed.ROUTER, *sids)))
        if sent % 500 == 0:
            wait_until(lambda: len(answers.read()) == 500, "the acknowledgements")
            answers.clear()
    for identifier, to in groups.items():
        answers.socket.send(bed.frame(sspec.to_scr(sbed.SENDER, sbed.ROUTER, identifier, b"x")))
        wait_until(copies.read, "the copy")
        assert copies.read() == [sbed.copy(sbed.SENDER, to, b"x")]
        copies.clear()


@pytest.mark.parametrize("seed", range(3))
def test_random_topologies(make_lab, datapath, seed):
    rng = random.Random(seed + 20)
    topology = random_topology(rng)
    topology["plain"] = [name for name in topology["plain"] if name != "r0"]
    lab = make_lab(datapath=datapath, tunnels=seed != 1, **PROTOCOL, **topology)
    for version in (6, 4):
        with stream_of(lab, version=version) as stream:
            for size in (0, 5, 512, 1316, 1356, 1357, 3000, rng.randint(6, 1452)) * 2:
                stream.send_and_check(1, size)
            assert stream.packets_for_one(1356) == (1, 0)
            stream.send(50)
            stream.check()


def test_the_scr_may_lie_beyond_a_plain_router_and_an_acr_too(make_lab, datapath):
    names = ["p0", "r0", "p1", "r1"]
    links = [["s", "p0"], *map(list, itertools.pairwise(names)), ["r1", "e1", "e2"]]
    fields = {"routers": names, "plain": ["p0", "p1"], "hosts": ["s", "e1", "e2"], "links": links}
    lab = make_lab(None, datapath, **fields, **PROTOCOL)
    for options in ({}, {"scr": str(lab.address("r0"))}):
        with stream_of(lab, **options) as stream:
            assert stream.packets_for_one(1316) == (1, 0)
            assert stream.tree() == {"r0@1": {"e1": None, "e2": None}}
    assert routers.counts(lab, "r0", "copies")["tunnelled"] == 2


def test_receivers_see_plain_udp_from_the_sender(lab, version):
    with stream_of(lab, version=version) as stream:
        taps = [Capture(lab, receiver.node) for receiver in stream.audience]
        assert stream.packets_for_one() == (1, 0)
        assert {upper(packet)[0] for tap in taps for packet in tap.read()} == {17}
        expected = {(str(lab.ip("s", version)), stream.sender.port)}
        for receiver in stream.audience:
            assert {(a.removeprefix("::ffff:"), port) for a, port in receiver.sources} == expected


def test_one_packet_serves_both_versions(lab):
    with stream_of(lab, ["e1", "e5"]) as stream, Audience(lab, ["e2", "e6"], 6000, 4) as others:
        stream.audience += others
        for receiver in others:
            stream.sender.add(*receiver.endpoint)
        assert stream.sender.wait_ready(10)
        assert stream.packets_for_one() == (1, 0)


def test_a_prefix_delivers_to_each_of_its_hosts(lab, version):
    prefix = ip_network(f"{lab.ip('e1', version)}/{29 if version == 4 else 125}", strict=False)
    inside = [f"e{n}" for n in range(1, 9) if lab.ip(f"e{n}", version) in prefix]
    assert len(inside) >= 3
    with stream_of(lab, ["e5"], version=version) as stream:
        for host in inside:
            stream.audience += stream.enter_context(Audience(lab, [host], 7000, version))
        stream.sender.add_prefix(str(prefix), 7000)
        assert stream.sender.wait_ready(10)
        assert stream.packets_for_one() == (1, 0)
        stream.sender.remove_prefix(str(prefix), 7000)
        assert stream.sender.members == [stream.audience[0].endpoint]


@pytest.mark.parametrize("piggyback", [False, True])
def test_members_come_and_go_without_disturbing_those_who_stay(lab, piggyback):
    """One visitor shares its ACR, and the other has its own."""
    with stream_of(lab, ["e1", "e2", "e3", "e5"], piggyback=piggyback) as stream:
        visitors = [stream.audience.pop(), stream.audience.pop()]
        riders = Capture(lab, "s", keep=lambda p: p[6] == 43)
        with stream.flowing():
            for visitor in visitors * 4:
                stream.sender.remove(*visitor.endpoint)
                stream.wait_for_more(3)
                count = len(visitor.read())
                stream.wait_for_more(3)
                assert len(visitor.read()) == count
                stream.sender.add(*visitor.endpoint)
                first = len(stream.sent) + 1
                assert stream.sender.wait_ready(10)
                stream.wait_for_more(5)
                got = visitor.read()[count:]
                assert stream.sent[first] in got
                assert got == stream.sent[stream.sent.index(got[0]) :][: len(got)]
        stream.check()
        assert len(riders.read()) >= 16  # the acknowledgements
        stream.audience += visitors


def test_the_commands(lab):
    with Audience(lab, ["e1", "e5"]) as audience, lab.inside("s"):
        to = [str(receiver.endpoint) for receiver in audience]
        flags = ("--protocol", "source-multicast", "--size", 4, "--wait", 10, "--piggyback")
        sent = commands.report("fancast", "send", "--to", *to, *flags, input="aaaabb")
        wait_until(lambda: audience.all_have(2), "delivery")
        assert [receiver.read() for receiver in audience] == [[b"aaaa", b"bb"]] * 2
        assert (sent["shared_packets"], sent["unicast_packets"]) == (2, 0)
        tree = commands.report("fancast", "trace", *flags[:2], lab.address("e1"))
        assert tree["branches"][0]["router"] == str(lab.address("r0"))


def test_a_receiver_joins_and_leaves_through_the_routers(lab, version):
    with stream_of(lab, ["e1"], on_join=lambda _: True) as stream:
        with lab.inside("e5"):
            guest = fancast.Receiver(lab.ip("s", version), stream.sender.port)
        with guest:
            guest.join()
            wait_until(lambda: len(stream.sender.members) == 2, "the member")
            assert stream.sender.wait_ready(10)
            assert stream.packets_for_one() == (1, 0)
            assert guest.recv(5) == stream.sent[0]
            guest.leave()
            stream.send_and_check(3)
            with pytest.raises(TimeoutError):
                guest.recv(0.05)
