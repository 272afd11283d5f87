"""Real ESP tunnels between two routers: every member is served, and nothing crosses in clear."""

import contextlib
import socket

import pytest

from fanlab.streams import LISTED, NATIVE
from fanlab.traffic import numbered
from fanlab.waiting import wait_until
from support import policy, routers
from support.capture import Capture
from support.media import PATIENT
from support.policy import MEMBERS, fill, reached

pytestmark = pytest.mark.kernel

KEY = "0x" + "5a" * 20
BEHIND_R1 = ["e1", "e2", "e3"]
WATCHED = PATIENT | {
    "routers": ["r0", "spy", "r1"],
    "plain": ["spy"],
    "hosts": ["s", *MEMBERS],
    "links": [["s", "r0"], ["r0", "e0"], ["r0", "spy"], ["spy", "r1"], ["r1", *BEHIND_R1]],
}


@contextlib.contextmanager
def esp(lab, *selectors):
    """An IPv6 tunnel from r0 to r1. r0 must send such packets through it, and r1 demands that."""
    state = "state add src {r0} dst {r1} proto esp spi 7 reqid 7 mode tunnel"
    state += f" aead rfc4106(gcm(aes)) {KEY} 128"

    def commands(*directions):
        policies = (f"policy add {s} dir {d} {{tunnel}}" for s in selectors for d in directions)
        return [fill(text, lab, 6) for text in (state, *policies)]

    with (
        policy.ipsec(lab, "r1", 6, *commands("in", "fwd")),
        policy.ipsec(lab, "r0", 6, *commands("out")),
    ):
        yield


def check_protected(net, stream, members):
    first, wire = len(stream.sent_at), Capture(net.lab, "spy", "to-r0")
    with contextlib.closing(wire.socket):
        assert reached(stream, members) == members
        crossed = wire.read()
    secrets = [numbered(number, 200) for number in range(first, len(stream.sent_at))]
    assert not [packet for packet in crossed if packet[-200:] in secrets]
    assert sum(packet[6] == socket.IPPROTO_ESP for packet in crossed) >= 10


@pytest.mark.parametrize("kind", LISTED, scope="module")
def test_a_senders_datagrams_take_the_tunnel_that_its_unicast_takes(make_net):
    net = make_net("xdp", **WATCHED)
    (stream,) = net.open(members=MEMBERS, versions=[6])
    with esp(net.lab, *(f"src {{s}} dst {{{node}}}" for node in BEHIND_R1)):
        policy.wait_until_read(net.lab, "r0", ipsec_policies=3)
        check_protected(net, stream, MEMBERS)
    if net.kind != "source-multicast":  # whose sender has gone over to unicast for those three
        assert net.counts("copies", nodes=["r0"])["kernel_policy"] >= 30


@pytest.mark.parametrize("kind", NATIVE, scope="module")
def test_multicast_takes_the_tunnel_between_two_routers(make_net):
    net = make_net("xdp", **WATCHED)
    (stream,) = net.open(members=MEMBERS, versions=[6])
    net.settle()
    with esp(net.lab, "dst {r1}"):
        policy.wait_until_read(net.lab, "r0", ipsec_policies=1)
        check_protected(net, stream, MEMBERS)


@pytest.mark.parametrize("kind", ["meadcast"], scope="module")
def test_a_list_that_came_through_a_tunnel_is_copied_at_its_end(make_net):
    """r0 is a plain IPsec gateway, so the list itself is encrypted."""
    net = make_net("xdp", **WATCHED | {"plain": ["r0", "spy"]})
    lab = net.lab
    with esp(lab, "src {s} dst {r1}", *(f"src {{s}} dst {{{node}}}" for node in BEHIND_R1)):
        policy.wait_until_read(lab, "r1", ipsec_policies=4)
        (stream,) = net.open(members=BEHIND_R1)
        net.settle()
        routers.ip(lab, "r1", "neighbour flush all nud all")
        with net.replicating():
            net.deliver()
            check_protected(net, stream, BEHIND_R1)

        # The kernel must see e1's copies, but would take them for having come in clear.
        with policy.rule(lab, "r1", 6, fill("to {e1} ipproto udp dport 53 prohibit", lab, 6)):
            policy.wait_until_read(lab, "r1", ipsec_policies=4, routing_rules=1)
            assert reached(stream, BEHIND_R1) == BEHIND_R1
            wait_until(lambda: net.counts("copies")["policy_denied"], "the refusal")
