"""What happens on the sending host itself: its rules and IPsec policies, and fork()."""

import asyncio
import contextlib
import multiprocessing
import socket

import pytest

import fancast
from fanlab.traffic import Audience
from fanlab.waiting import wait_until
from support import policy, routers
from support.streams import Stream
from support.topologies import EVERY_SCHEME
from support.users import USER, as_user, local_agent, users_sender

pytestmark = pytest.mark.kernel

MEMBERS = ["e1", "e2", "e3"]
NETWORK = {"routers": ["r"], "hosts": ["s", *MEMBERS], "links": [["s", "r"], ["r", *MEMBERS]]}
TUNNEL = "tmpl src {s} dst {r} proto esp mode tunnel"

# Each keeps datagrams from e1, whose port is 5004, and from no one else.
BARRIERS = {
    "port": (policy.rule, "ipproto udp dport 5004 prohibit"),
    "own-packets": (policy.rule, "iif lo to {e1} sport 1-65534 blackhole"),
    "esp": (policy.ipsec, f"policy add dst {{e1}} proto udp dir out {TUNNEL}"),
    "block": (policy.ipsec, "policy add dst {e1} proto udp dport 5004 dir out action block"),
}
WAYS = [("auto", 6), ("xcast", 4), ("source-multicast", 6)]
SLOW_WAYS = [("meadcast", 6), ("meadcast-udp", 4), ("xcast", 6), ("source-multicast", 4)]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(**EVERY_SCHEME | NETWORK)


def barrier(lab, version, apply, text):
    return apply(lab, "s", version, text.format(**{n: lab.ip(n, version) for n in lab.nodes}))


def reached(stream, send):
    """Who gets any of ten datagrams, by the time that e2 and e3 have them all."""
    stream.restart()
    for _ in range(10):
        send(b"datagram")
    wait_until(lambda: all(len(each.read()) >= 10 for each in stream.audience[1:]), "e2 and e3")
    found = [each.node for each in stream.audience if each.read()]
    stream.restart()
    return found


def reached_by_loop(stream):
    with stream.lab.inside("s"), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:

        def send(datagram):
            for each in stream.audience:
                with contextlib.suppress(OSError):
                    sock.sendto(datagram, each.endpoint.sockaddr())

        return reached(stream, send)


def wait_for_unicast(stream, count):
    """Returns the reasons, once so many members have one."""
    sender = stream.sender
    wait_until(lambda: len(sender.unicast_reasons(200)) == count, f"{count} to be on unicast")
    assert sender.wait_ready(15)
    return list(sender.unicast_reasons(200).values())


@pytest.mark.parametrize(
    ("protocol", "version"), [*WAYS, *(pytest.param(*w, marks=pytest.mark.slow) for w in SLOW_WAYS)]
)
def test_a_list_reaches_no_member_that_the_host_keeps_a_loop_from(lab, protocol, version):
    with Stream(lab, protocol=protocol, version=version) as stream:
        for name, (apply, text) in BARRIERS.items():
            assert stream.packets_for_one() == (1, 0)
            with barrier(lab, version, apply, text):
                (reason,) = wait_for_unicast(stream, 1)
                assert ("routing rule" if apply is policy.rule else "IPsec policy") in reason
                assert stream.sender.cost(200).shared_packets == 1
                by_sender = reached(stream, stream.sender.send)
                assert by_sender == reached_by_loop(stream) == ["e2", "e3"], name
            wait_for_unicast(stream, 0)


def test_a_rule_that_was_there_first_applies_and_a_member_that_it_lets_pass_is_served(lab):
    with barrier(lab, 6, policy.rule, "dport 5004 lookup main"), Stream(lab) as stream:
        assert stream.packets_for_one() == (1, 1)
        assert stream.tree() == {"e1": None, "r@1": {"e2": None, "e3": None}}
        stream.sender.remove(*stream.audience.pop(0).endpoint)
        assert stream.packets_for_one() == (1, 0)


@pytest.mark.parametrize(
    ("apply", "text"),
    [
        (policy.rule, "ipproto tcp dport 5004 prohibit"),
        (policy.rule, "iif to-r to {e1} prohibit"),
        (policy.rule, "not fwmark 51820 lookup main"),
        (policy.ipsec, "policy add dst {e1} dir fwd action block"),
    ],
)
def test_what_is_about_other_packets_costs_no_replication(lab, apply, text):
    with barrier(lab, 6, apply, text), Stream(lab, protocol="xcast") as stream:
        assert stream.packets_for_one() == (1, 0)


def test_the_local_agent_is_no_way_round_a_rule_for_its_user(lab, monkeypatch):
    with (
        local_agent(lab, monkeypatch),
        Stream(lab, protocol="xcast", make=users_sender) as stream,
        barrier(lab, 6, policy.rule, f"uidrange {USER}-{USER} prohibit"),
    ):
        wait_for_unicast(stream, 3)
        stream.send()
        assert stream.sender.statistics == fancast.Statistics(datagrams=1, errors=3)


def in_child(lab, function):
    """A failed assertion is printed by the child, and fails the test."""
    child = multiprocessing.get_context("fork").Process(target=function)
    with lab.inside("s"):
        child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.parametrize("make", [fancast.Sender, users_sender])
def test_a_child_and_its_parent_both_have_routers_copy(lab, monkeypatch, make):
    def child():
        with as_needed():
            assert stream.sender.wait_ready(15)
        assert stream.packets_for_one() == (1, 0)
        stream.sender.close()

    as_needed = contextlib.nullcontext if make is fancast.Sender else lambda: as_user(USER)
    with local_agent(lab, monkeypatch), Stream(lab, protocol="xcast", make=make) as stream:
        in_child(lab, child)
        assert stream.packets_for_one() == (1, 0)


def test_a_child_falls_back_on_unicast_when_its_router_stops_copying(make_lab):
    def child():
        assert stream.sender.wait_ready(15)
        assert stream.packets_for_one() == (1, 0)
        routers.reconfigure(lab.agent("r"), protocols=["meadcast"])
        wait_for_unicast(stream, 3)
        assert stream.packets_for_one() == (0, 3)

    lab = make_lab(**NETWORK, protocol="xcast")
    with Stream(lab, protocol="xcast", discovery_interval=0.1) as stream:
        in_child(lab, child)


def test_an_async_sender_works_in_a_child(lab):
    with Audience(lab, ["e1"]) as audience, lab.inside("s"):
        sender = fancast.AsyncSender()
        with sender.sender:
            sender.sender.add(*audience[0].endpoint)
            asyncio.run(sender.send(b"parent"))
            in_child(lab, lambda: asyncio.run(sender.send(b"child")))
        wait_until(lambda: audience.all_have(2), "both")


def test_a_sender_that_admits_members_says_that_it_cannot_work_in_a_child(lab):
    def child():
        with pytest.raises(fancast.FancastError, match=r"after fork\(\): make it in the child"):
            sender.send(b"")

    with lab.inside("s"), fancast.Sender(on_join=bool) as sender:
        in_child(lab, child)
