"""Traffic from real networks, from the tcpdump project's sample captures."""

import random
from ipaddress import ip_interface

import pytest
from scapy.utils import RawPcapReader

from fancast.wire import ip, membership
from fancastd.edge.edge import Edge
from fancastd.edge.settings import EdgeSettings
from fancastd.view import Interface, View
from support.capture import CAPTURES

pytestmark = pytest.mark.skipif(not CAPTURES.is_dir(), reason="the sample captures are not here")


def replay(name, own_address):
    """After each message: its outcome, the querier, and the groups."""
    frames = [
        (meta.sec + meta.usec / 1e6, data) for data, meta in RawPcapReader(str(CAPTURES / name))
    ]
    port = Interface(1, "lan", bytes(6), 1500, (ip_interface(own_address),), frozenset({4, 6}))
    edge = Edge(random.Random(0))
    edge.configure(EdgeSettings(interfaces=["lan"]), View({1: port}, frozenset(), {}), frames[0][0])
    for now, frame in frames:
        while edge.deadline() <= now:
            list(edge.poll(edge.deadline()))
        packet = ip.Packet.unpack(frame[14:])
        assert membership.is_membership(packet)
        outcome = edge.receive(1, packet, now)
        (link,) = edge.describe(now)
        yield outcome, link["querier"], {group["group"] for group in link["groups"]}


@pytest.mark.parametrize(
    ("own", "querier"), [("192.168.1.1", "192.168.1.1"), ("192.168.9.9", "192.168.1.2")]
)
def test_igmpv2_joins_and_leaves(own, querier):
    states = list(replay("IGMP_V2.pcap", f"{own}/16"))
    staying = {"239.255.255.250", "225.10.10.10"}
    assert {outcome for outcome, _, _ in states} <= {"accepted", "ignored"}
    assert states[3][2] == staying | {"225.1.1.3"}
    assert states[6][2] == staying | {"225.1.1.3", "225.1.1.4"}  # its leave is being asked about
    assert states[7][2] == staying | {"225.1.1.4"}
    assert states[-1][1:] == (querier, staying | {"225.1.1.5"})


def test_igmpv3_queries_elect_their_sender():
    assert (
        list(replay("igmpv3-queries.pcap", "192.2.0.9/24"))
        == [("accepted", "192.2.0.2", set())] * 6
    )


def test_mldv2_reports_of_link_local_groups_make_no_member():
    states = list(replay("icmpv6.pcap", "fe80::ffff:0:0:1/64"))
    assert [outcome for outcome, _, _ in states] == [
        "ignored",
        "ignored",
        "accepted",
        "ignored",
        "ignored",
    ]
    assert states[-1][1:] == ("fe80::b2a8:6eff:fe0c:d4e8", set())
