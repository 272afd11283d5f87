"""Routers fail, refuse and reroute under a running stream."""

import pytest

from fanlab.waiting import wait_until
from support import routers
from support.capture import Capture
from support.streams import Stream

pytestmark = pytest.mark.kernel

NO_REDISCOVERY = {"discovery_interval": 3600}  # so that only a signal can bring recovery


def assert_resumed(stream):
    """A gap is allowed, but nothing twice or out of order, and all is well again at the end."""
    last = stream.sent[-1]
    wait_until(
        lambda: all(last in receiver.read() for receiver in stream.audience), "delivery to resume"
    )
    for receiver in stream.audience:
        arrived = set(receiver.datagrams)
        assert receiver.datagrams == [datagram for datagram in stream.sent if datagram in arrived]
    stream.restart()
    stream.send_and_check(10)


@pytest.mark.parametrize("failing", ["r0", "r2"])
def test_with_a_router_detached_no_receiver_sees_another_and_delivery_resumes(
    make_lab, datapath, failing
):
    lab = make_lab("meadcast-figure-8", datapath)
    captures = {host: Capture(lab, host) for host in ("e1", "e2", "e3", "e4")}
    with Stream(lab, **NO_REDISCOVERY) as stream:
        with stream.flowing():
            stream.wait_for_more()
            assert stream.sender.statistics.unicast_packets == 0
            lab.agent(failing).detach()
            wait_until(lambda: stream.sender.statistics.unicast_packets, "the fallback")
            assert stream.sender.wait_ready(10)
        assert_resumed(stream)
        assert stream.packets_for_one() == ((2, 0) if failing == "r0" else (1, 0))

    for host, capture in captures.items():
        traffic = b"".join(capture.read())
        assert [other for other in captures if lab.address(other).packed in traffic] == [host]


def test_the_papers_addressing_does_show_the_list_when_a_router_fails(make_lab):
    """Which is why it is not the default. It also shows that the test above can fail."""
    lab = make_lab("meadcast-figure-10", "tc")
    capture = Capture(lab, "e3")
    with Stream(lab, addressing="receiver", **NO_REDISCOVERY) as stream:
        lab.agent("r2").detach()
        with stream.flowing():
            wait_until(lambda: lab.address("e4").packed in b"".join(capture.read()), "the list")
            wait_until(lambda: "r2@1" not in stream.tree(), "the fallback")
        assert_resumed(stream)


def test_a_router_that_comes_back_is_used_again(make_lab):
    lab = make_lab("meadcast-figure-10")
    lab.agent("r2").detach()
    with Stream(lab, discovery_interval=0.2, discovery_timeout=0.05) as stream:
        assert stream.packets_for_one() == (0, 4)
        lab.agent("r2").start()
        wait_until(lambda: stream.packets_for_one() == (1, 2), "rediscovery")


@pytest.mark.parametrize(
    ("change", "packets"),
    [
        ({"allow": {"senders": []}}, (0, 4)),
        ({"allow": {"receivers": ["2001:db8:6::/64"]}}, (0, 4)),
    ],
)
def test_a_router_that_turns_a_sender_or_a_receiver_away_causes_a_fallback(
    make_lab, datapath, change, packets
):
    lab = make_lab("meadcast-figure-10", datapath)
    with Stream(lab, **NO_REDISCOVERY) as stream:
        with stream.flowing():
            routers.reconfigure(lab.agent("r2"), **change)
            wait_until(lambda: "e4" in stream.tree(), "the fallback")
        assert_resumed(stream)
        assert stream.packets_for_one() == packets


def test_a_sender_over_its_limit_falls_back(make_lab, datapath):
    lab = make_lab("meadcast-figure-10", datapath, agent={"limits": {"copies_per_second": 64}})
    with Stream(lab, **NO_REDISCOVERY) as stream:
        with stream.flowing():
            wait_until(
                lambda: stream.sender.statistics.unicast_packets > 2 * len(stream.sent),
                "the fallback",
            )
        assert routers.counts(lab, "r2", "packets")["rate_limited"] > 0


def test_reflection_is_reported_and_ends_with_no_datagram_lost(make_lab, datapath):
    links = [["s", "p"], ["p", "r"], ["p", "q"], ["r", "q"], ["q", "e1"], ["r", "e2"], ["r", "e3"]]
    lab = make_lab(
        datapath=datapath,
        routers=["p", "q", "r"],
        plain=["p", "q"],
        hosts=["s", "e1", "e2", "e3"],
        links=links,
        routes=[{"at": "p", "to": "e1", "via": "r"}],
    )
    e1, p_from_r = lab.address("e1"), lab.nodes["p"]["interfaces"]["to-r"]["ipv6"]
    with Stream(lab, **NO_REDISCOVERY) as stream:
        assert stream.packets_for_one() == (1, 0)
        # e1 is now reached from p without r, so r has to send its copy back the way it came.
        routers.ip(lab, "p", f"route del {e1}")
        routers.ip(lab, "r", f"route add {e1} via {p_from_r}")
        wait_until(lambda: stream.packets_for_one() == (1, 1), "the notice")
        assert stream.sender.wait_ready(10)
        assert stream.tree() == {"e1": None, "r@1": {"e2": None, "e3": None}}
        reflected = routers.counts(lab, "r", "copies")["reflected"]
        stream.send_and_check(20)
    assert 0 < reflected == routers.counts(lab, "r", "copies")["reflected"]
