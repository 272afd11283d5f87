"""IPsec policies about the routers' own addresses hold for the packets that they exchange."""

import pytest

from fanlab.streams import NATIVE
from fanlab.waiting import wait_until
from support import policy
from support.policy import MEMBERS, PAIR, fill, reached

pytestmark = pytest.mark.kernel


def flowing(make_net):
    net = make_net("xdp", **PAIR)
    net.open(members=MEMBERS)
    net.settle()
    return net


@pytest.mark.parametrize("kind", NATIVE, scope="module")
def test_multicast_does_not_cross_in_clear_where_a_policy_demands_ipsec(make_net):
    net = flowing(make_net)
    lab = net.lab
    for stream in net.streams:
        outer = stream.version if net.kind == "xcast+" else 6
        text = fill("dst {r1} dir out {tunnel}", lab, outer)
        assert reached(stream, MEMBERS) == MEMBERS
        with policy.ipsec(lab, "r0", outer, f"policy add {text}"):
            assert reached(stream, ["e0"]) == ["e0"]
    assert net.counts("copies", nodes=["r0"])["kernel_policy"] > 0


@pytest.mark.parametrize("kind", ["meadcast", "ccsm"], scope="module")
def test_a_packet_for_the_router_is_refused_in_clear_where_a_policy_demands_ipsec(make_net):
    net = flowing(make_net)
    lab, stream = net.lab, net.streams[0]
    demand = fill("policy add dst {r1} dir in priority 9 {tunnel}", lab, 6)
    with policy.ipsec(lab, "r1", 6, demand):

        def is_refused():
            stream.send()
            return net.counts("packets", nodes=["r1"])["ipsec_required"]

        wait_until(is_refused, "the refusal")
        if net.kind == "ccsm":
            assert reached(stream, ["e0"]) == ["e0"]
            policy.run_ip(lab, "r1", 6, "xfrm policy add src 2001:db8::/32 dir in priority 1")
        assert reached(stream, MEMBERS) == MEMBERS  # MEADcast's sender falls back to unicast
