"""`Sender(protocol="xcast")`, real routers and plain UDP sockets."""

import random
from ipaddress import ip_address

import pytest

import fancast
from fanlab.waiting import wait_until
from support import commands, routers, spec
from support.capture import Capture, upper
from support.streams import Stream
from support.topologies import TWO_LANS, random_topology

pytestmark = pytest.mark.kernel

XCAST = TWO_LANS | {"protocol": "xcast"}
QUICK = {"discovery_interval": 0.2, "discovery_timeout": 0.2}


@pytest.fixture(scope="module")
def lab(make_module_lab, datapath):
    return make_module_lab(datapath=datapath, **XCAST)


def stream_of(lab, version, *hosts, **options):
    return Stream(lab, *hosts, protocol="xcast", version=version, **options)


@pytest.mark.parametrize("seed", range(4))
def test_random_topologies(make_lab, datapath, seed):
    rng = random.Random(seed + 10)
    topology = random_topology(rng)
    topology["plain"] = [name for name in topology["plain"] if name != "r0"]
    lab = make_lab(datapath=datapath, protocol="xcast", tunnels=seed != 1, **topology)
    policy = ["fewest-packets", "lowest-delay", "most-that-fits", 3][seed]
    for version in (4, 6):
        with stream_of(
            lab, version, policy=policy, anonymous=seed == 3, discovery_interval=600
        ) as stream:
            for size in (0, 5, 512, 1316, 1452, 3000, rng.randint(6, 1452)) * 4:
                stream.send_and_check(1, size)
            stream.send(50)
            stream.check()
            assert stream.sender.statistics.shared_packets >= 50
    capable = set(topology["routers"]) - set(topology["plain"])
    assert sum(routers.counts(lab, r, "copies", datapath)["unicast"] for r in capable) > 0


def test_one_packet_serves_everyone_and_no_host_sees_a_list(lab, version):
    with stream_of(lab, version) as stream:
        taps = [Capture(lab, receiver.node) for receiver in stream.audience]
        assert stream.packets_for_one() == (1, 0)
        assert stream.tree() == {"r0@1": dict.fromkeys(f"e{n}" for n in range(1, 9))}
        assert {upper(packet)[0] for tap in taps for packet in tap.read()} == {17}
        expected = {(str(lab.ip("s", version)), stream.sender.port)}
        for receiver in stream.audience:
            assert {(a.removeprefix("::ffff:"), port) for a, port in receiver.sources} == expected


def test_both_versions_in_one_group(lab):
    with stream_of(lab, 4, ["e1", "e5"]) as stream, Stream(lab, ["e2", "e6"], ready=False) as other:
        stream.audience += other.audience
        for receiver in other.audience:
            stream.sender.add(*receiver.endpoint)
        assert stream.sender.wait_ready(10)
        assert stream.packets_for_one() == (2, 0)


def test_members_come_and_go_without_disturbing_those_who_stay(lab, version):
    with stream_of(lab, version) as stream:
        visitor = stream.audience.pop()
        with stream.flowing(), visitor.socket:
            for _ in range(10):
                stream.sender.remove(*visitor.endpoint)
                stream.wait_for_more(3)
                stream.sender.add(*visitor.endpoint)
                stream.wait_for_more(3)
        stream.check()


def test_the_commands(lab, version):
    with stream_of(lab, version) as stream, lab.inside("s"):
        to = [str(receiver.endpoint) for receiver in stream.audience]
        stream.sent += [b"aaaa", b"bb"]
        flags = ("--protocol", "xcast", "--policy", 4, "--size", 4, "--wait", 10)
        sent = commands.report("fancast", "send", "--to", *to, *flags, input="aaaabb")
        stream.check()
        assert (sent["shared_packets"], sent["unicast_packets"]) == (4, 0)
        tree = commands.report("fancast", "trace", "--protocol", "xcast", lab.ip("e1", version))
        assert tree["branches"][0]["router"] == str(lab.ip("r0", version))


def test_a_link_local_gateway(make_lab):
    lab = make_lab(**XCAST)
    gateway = (
        routers.ip(lab, "r0", "address show dev to-s scope link").split("inet6 ")[1].split("/")[0]
    )
    routers.ip(lab, "s", f"route replace ::/0 via {gateway} dev to-r0")
    with stream_of(lab, 6) as stream:
        assert stream.packets_for_one() == (1, 0)


def test_behind_a_plain_first_router_it_uses_unicast_or_a_tunnel(make_lab, datapath):
    lab = make_lab(datapath=datapath, plain=["r0"], **XCAST)
    for version in (4, 6):
        behind_r1 = ["e1", "e2", "e3", "e4"]
        with stream_of(lab, version, behind_r1, **QUICK) as stream:
            assert stream.packets_for_one() == (0, 4)
        with stream_of(lab, version, behind_r1, tunnel_to=lab.ip("r1", version), **QUICK) as stream:
            assert stream.packets_for_one() == (1, 0)


def test_the_first_router_is_detached_and_comes_back(make_lab, datapath, version):
    lab = make_lab(datapath=datapath, **XCAST)
    with stream_of(lab, version, **QUICK) as stream:
        lab.agent("r0").detach()
        assert stream.until_whole() == (0, 8)
        with stream.flowing():
            lab.agent("r0").start()
            wait_until(lambda: routers.counts(lab, "r1", "packets")["replicated"], "the lists")
        stream.check()


def test_a_router_further_on_is_detached_with_no_loss(make_lab, datapath, version):
    lab = make_lab(datapath=datapath, **XCAST)
    with stream_of(lab, version) as stream:
        with stream.flowing():
            lab.agent("r1").detach()
        stream.check()
        assert stream.packets_for_one() == (1, 0)
    assert routers.counts(lab, "r0", "copies")["unicast"] >= 4 * 20


@pytest.mark.parametrize("key", ["senders", "receivers"])
def test_what_a_router_further_on_refuses_goes_by_unicast(make_lab, version, key):
    lab = make_lab(**XCAST)
    with stream_of(lab, version) as stream:
        stream.send_and_check(2)
        routers.reconfigure(lab.agent("r2"), allow={key: []})
        assert stream.until_whole() == (1, 4)

    # A probe finds it before any data is lost, at first and at each new try.
    def probes():
        counts = routers.counts(lab, "r2", "packets")
        return counts["discovery"] + counts["sender_denied"]

    with stream_of(lab, version) as stream:
        before = probes()
        with stream.flowing():
            wait_until(lambda: probes() > before, "a new try")
        stream.check()
        assert stream.packets_for_one() == (1, 4)


def test_a_narrow_link_in_mid_path_loses_nothing(make_lab, datapath, version):
    lab = make_lab(datapath=datapath, mtus=[{"link": ["r0", "r2"], "mtu": 1280}], **XCAST)
    with stream_of(lab, version) as stream:
        packets = [stream.packets_for_one(size) for size in (1000, 1316, 3000)]
    assert packets == [(2, 0), (1, 4), (0, 8)]


def test_a_link_that_narrows_shortens_the_lists(make_lab, datapath, version):
    lab = make_lab(datapath=datapath, **XCAST)
    with stream_of(lab, version) as stream:
        size = 1200 if version == 4 else 1100
        stream.send_and_check(2, size)
        routers.ip(lab, "r0", "link set to-r2 mtu 1280")
        routers.hang_up(lab.agent("r0"), "reloaded")  # by then it has heard
        assert stream.packets_for_one(size) == (1, 0)  # r0 converts early, and says so
        wait_until(lambda: stream.packets_for_one(size) == (2, 0), "the notice")


def test_other_code_points(make_lab):
    points = {"ip_protocol": 200, "routing_type": 200, "ports_option": 0x7E}
    points |= {"ipv4_group": "224.0.0.200", "ipv6_group": "ff02::200"}
    lab = make_lab(agent={"xcast": points}, **XCAST)
    for version in (4, 6):
        with stream_of(lab, version, **points) as stream:
            assert stream.packets_for_one() == (1, 0)


def test_a_group_of_100_000(make_lab, version):
    """They all lie behind e, whose link is watched."""
    everywhere = ["0.0.0.0/0", "::/0"]
    links = [["s", "r"], ["r", "e"]]
    agent = {"allow": {"receivers": everywhere}}
    lab = make_lab(
        None, "tc", protocol="xcast", routers=["r"], hosts=["s", "e"], links=links, agent=agent
    )
    first, prefix = (
        ("100.64.0.1", "100.64.0.0/10") if version == 4 else ("2001:db8:e::1", "2001:db8:e::/48")
    )
    routers.ip(lab, "r", f"route add {prefix} via {lab.ip('e', version)}")
    members = [ip_address(first) + number for number in range(100_000)]
    tap = Capture(
        lab, "e", keep=lambda packet: upper(packet)[0] == 17 and packet.endswith(b"hello")
    )
    tap.socket.setsockopt(1, 33, 2**27)  # SO_RCVBUFFORCE

    with lab.inside("s"), fancast.Sender("xcast", discovery_interval=600) as sender:
        sender.add(members[0], 5004)
        sender.send(b"resolves the neighbours")
        for member in random.Random(0).sample(members, len(members)):
            sender.add(member, 5004)
        assert sender.wait_ready(120)
        before = sender.statistics
        sender.send(b"hello")
        lists = sender.statistics.shared_packets - before.shared_packets
    assert lists == (788 if version == 4 else 2273)
    wait_until(lambda: len(tap.read()) >= len(members), "the copies")
    assert sorted(spec.destination_of(packet) for packet in tap.read()) == members
