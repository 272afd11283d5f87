"""Exactly once, intact and in order: a real sender, real routers and plain sockets."""

import random
import socket

import pytest

from fanlab.waiting import wait_until
from support import commands, routers
from support.streams import Stream
from support.topologies import TWO_LANS, random_topology

pytestmark = pytest.mark.kernel


@pytest.fixture(scope="module")
def lab(make_module_lab, datapath):
    return make_module_lab(datapath=datapath, **TWO_LANS)


@pytest.mark.parametrize("seed", range(5))
def test_random_topologies(make_lab, datapath, seed):
    rng = random.Random(seed)
    topology = random_topology(rng)
    lab = make_lab(datapath=datapath, **topology)
    capable = [name for name in topology["routers"] if name not in topology["plain"]]
    for addressing in ("router", "receiver"):
        options = {
            "addressing": addressing,
            "router_alert": seed == 1,
            "min_receivers": 1 + seed % 2,
        }
        with Stream(lab, **options) as stream:
            for _ in range(10):
                for size in (0, 5, 512, 1316, rng.randint(6, 1452)):
                    stream.send_and_check(1, size)
            stream.send(100)
            stream.check()
            assert stream.sender.statistics.shared_packets >= 100
    copies = {
        backend: sum(routers.counts(lab, name, "copies", backend)["unicast"] for name in capable)
        for backend in ("tc", "xdp")
    }
    assert copies[datapath] > 0
    assert datapath == "xdp" or copies["xdp"] == 0


def test_the_switch_from_unicast_loses_and_doubles_nothing(make_lab, datapath):
    lab = make_lab(datapath=datapath, **TWO_LANS)
    for name in TWO_LANS["routers"]:
        routers.reconfigure(lab.agent(name), protocols=[])
    with Stream(lab, ready=False, discovery_interval=0.1, discovery_timeout=0.05) as stream:
        with stream.flowing():
            for name in ("r1", "r2", "r0"):
                stream.wait_for_more()
                routers.reconfigure(lab.agent(name), protocols=["meadcast"])
                wait_until(
                    lambda n=name: routers.counts(lab, n, "packets")["replicated"],
                    f"{name} to copy",
                )
        stream.check()
        assert stream.sender.statistics.unicast_packets >= 8 * 20
        assert stream.packets_for_one() == (1, 0)
        expected_source = {(str(lab.address("s")), stream.sender.port)}
        assert all(receiver.sources == expected_source for receiver in stream.audience)


def test_members_come_and_go_while_sending(lab):
    rng = random.Random(0)
    with Stream(lab) as stream:
        expected = {receiver: [] for receiver in stream.audience}
        members = set(stream.audience)
        for _ in range(300):
            receiver = rng.choice(stream.audience)
            (stream.sender.remove if receiver in members else stream.sender.add)(*receiver.endpoint)
            members ^= {receiver}
            stream.send()
            for member in members:
                expected[member].append(stream.sent[-1])
            wait_until(
                lambda: all(len(r.read()) >= len(e) for r, e in expected.items()), "delivery"
            )
        assert {receiver: receiver.read() for receiver in expected} == expected


def test_churn_on_another_thread_does_not_disturb_those_who_stay(lab):
    with Stream(lab) as stream:
        visitor = stream.audience.pop()
        with stream.flowing(), visitor.socket:
            for _ in range(10):
                stream.sender.remove(*visitor.endpoint)
                stream.wait_for_more(3)
                stream.sender.add(*visitor.endpoint)
                stream.wait_for_more(3)
        stream.check()


def test_lists_shrink_as_datagrams_grow_and_the_largest_go_whole_by_unicast(lab):
    with Stream(lab) as stream:
        sizes = (200, 1316, 1364, 1365, 1452, 1453, 20_000, 65_527)
        packets = [stream.packets_for_one(size) for size in sizes]
    assert packets == [(1, 0), (2, 0), (4, 0), *[(0, 8)] * 5]


def test_a_narrow_link_in_mid_path_loses_nothing(make_lab, datapath):
    lab = make_lab(datapath=datapath, mtus=[{"link": ["r0", "r2"], "mtu": 1280}], **TWO_LANS)
    with Stream(lab) as stream:
        assert [stream.packets_for_one(size) for size in (1100, 1200, 1316, 3000)] == [
            (2, 0),
            (1, 4),
            (1, 4),
            (0, 8),
        ]


def test_several_ports_of_one_host_each_get_a_copy(lab):
    with Stream(lab, ["e1", "e2", "e1", "e2"]) as stream:
        assert stream.packets_for_one() == (2, 0)


def test_a_member_on_a_router_is_served(lab):
    with Stream(lab, ["e1", "e2", "r1", "r2"]) as stream:
        assert stream.packets_for_one() == (1, 1)  # r1 is in the list already, as a router


def test_dscp_and_hop_limit_reach_a_receiver_as_by_unicast(lab):
    with Stream(lab, dscp=46, hop_limit=9) as stream:
        sock = stream.audience[0].socket
        sock.settimeout(5)
        for option in (socket.IPV6_RECVHOPLIMIT, socket.IPV6_RECVTCLASS):
            sock.setsockopt(socket.IPPROTO_IPV6, option, 1)
        for size in (200, 1452):
            stream.send(1, size)
            details = {kind: data[0] for _, kind, data in sock.recvmsg(2000, 200)[1]}
            assert details == {socket.IPV6_HOPLIMIT: 7, socket.IPV6_TCLASS: 46 << 2}
        assert stream.sender.statistics.shared_packets == 1


def send_by_command(lab, stream, *flags, **options):
    to = [str(receiver.endpoint) for receiver in stream.audience]
    stream.sent += [b"aaaa", b"bbbb", b"cc"]
    with lab.inside("s"):
        arguments = ("send", "--to", *to, "--size", 4, "--wait", 10, "--json", *flags)
        done = commands.run("fancast", *arguments, input="aaaabbbbcc", **options)
    stream.check()
    return done


def test_the_send_command_uses_the_routers(lab):
    with Stream(lab) as stream:
        done = send_by_command(lab, stream)
    assert '"shared_packets": 3' in done.stdout
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("protocol", "warning"),
    [
        ("meadcast", "so sending by unicast. Grant it to have routers copy."),
        ("auto", "so only routers that take MEADcast inside UDP can copy"),
    ],
)
def test_without_cap_net_raw_it_says_so_once_and_uses_unicast(lab, protocol, warning):
    with Stream(lab) as stream:
        flag, prefix = f"--protocol={protocol}", commands.without("net_raw")
        done = send_by_command(lab, stream, flag, prefix=prefix)
    assert '"unicast_packets": 24' in done.stdout
    assert done.stderr == f"fancast: no CAP_NET_RAW, {warning}\n"


def test_a_trace_that_needs_cap_net_raw_says_so(lab):
    with lab.inside("s"):
        arguments = ("fancast", "trace", "--protocol=meadcast", "::1")
        message = commands.error(*arguments, status=1, prefix=commands.without("net_raw"))
    assert "tracing needs CAP_NET_RAW" in message
