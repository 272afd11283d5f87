"""Never an amplifier: each abuse is bounded, while a legitimate stream goes on exactly.

The abuser is the host x, on a port of its own at the source's router.
"""

import contextlib
import os
import socket
import time
from ipaddress import ip_address

import pytest

from fancast.wire import ip
from fanlab.streams import open_stream
from fanlab.traffic import link_bytes, one_core
from fanlab.waiting import wait_until
from support import ospec, promises, routers, spec, sspec, xspec
from support.capture import Capture
from support.promises import MEMBERS

pytestmark = pytest.mark.kernel

RATE, FLOOD = 200, 3000
LIMITS = {"replies_per_second": RATE, "messages_per_second": RATE}


@pytest.fixture(scope="module")
def lab(make_module_lab, kind, datapath):
    agent = {"limits": LIMITS, "source_multicast": {"ports_per_address": 4}}
    return make_module_lab(datapath=datapath, **promises.fields(kind, agent=agent))


@pytest.fixture
def net(lab, kind):
    """The legitimate stream runs through each test."""
    with promises.Net(lab, kind) as made:
        made.open(versions=[6])
        made.settle()
        with made.flowing(), made.replicating():
            yield made
        made.check_in_any_order()


def inject(lab, node, router, packets):
    """As frames for the router, or for their group."""
    with contextlib.closing(Capture(lab, router, f"to-{node}").socket) as near:
        mac = near.getsockname()[4]
    with lab.inside(node), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sock, one_core():
        for packet in packets:
            ethertype = ip.ETHERTYPE[packet[0] >> 4]
            sock.sendto(packet, (f"to-{router}", ethertype, 0, 0, spec.group_mac(packet) or mac))


def overhear(lab, node, towards, is_wanted=lambda packet: len(packet) > 240):
    """The next data packet that a node sends to a neighbour."""
    with lab.inside(node), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sock:
        sock.bind((f"to-{towards}", 3))
        sock.settimeout(5)
        while True:
            packet, (_, _, direction, *_) = sock.recvfrom(2048)
            if direction == socket.PACKET_OUTGOING and is_wanted(packet) and is_stream(packet):
                return packet


def is_stream(packet):
    return packet[-200:] == packet[-4:] * 50 and any(packet[-4:])


def refusals(net, *names):
    counts = net.counts("packets")
    return sum(counts[name] for name in names)


def test_a_spoofed_source_has_no_copy_made(net):
    """A replay that was copied would show as a doubled datagram."""
    packet, names = overhear(net.lab, "s", "r0"), ("reverse_path", "not_a_source")
    before = refusals(net, *names)
    inject(net.lab, "x", "r0", [packet] * 100)
    wait_until(lambda: refusals(net, *names) == before + 100, "the refusals")


def test_a_sender_that_is_not_allowed_has_no_copy_made(net):
    lab, stranger = net.lab, "2001:db9::1"
    packet = spec.edit(overhear(lab, "s", "r0"), 8, ip_address(stranger).packed)
    names = ("sender_denied", "not_a_source")
    routers.ip(lab, "r0", f"route replace {stranger} via {lab.address('x')}")
    before = refusals(net, *names)
    with contextlib.closing((capture := Capture(lab, "e4")).socket):
        inject(lab, "x", "r0", [packet] * 100)
        wait_until(lambda: refusals(net, *names) == before + 100, "the refusals")
        net.wait_for_more()
        assert stranger not in {str(spec.source_of(each)) for each in capture.read()}


def test_a_host_that_is_named_many_times_gets_few_copies(net):
    lab, payload = net.lab, b"for the victim"
    source, victim = str(lab.address("x")), str(lab.address("e4"))
    with contextlib.ExitStack() as stack:
        capture = Capture(lab, "e4")
        stack.callback(capture.socket.close)
        before = net.counts("packets")["repeated_address"]
        if net.kind == "meadcast":
            entries = [spec.router(lab.address("r2"))]
            entries += [spec.receiver(victim, 6000 + n) for n in range(50)]
            inject(lab, "x", "r0", [spec.data(source, lab.address("r2"), entries, payload)])
        elif net.kind in ("xcast", "xcast+"):
            ports = list(range(6000, 6050))
            inject(lab, "x", "r0", [xspec.xcast(source, [victim] * 50, payload, ports=ports)])
        elif net.kind == "oasis":  # from the core, as a host's would not be read at all
            leaf = ospec.prefix(str(lab.blueprint.networks(5)[0]), lab.address("r2"))
            inner = xspec.udp(source, str(net.streams[0].group), 6000, payload)
            inject(lab, "r1", "r2", [ospec.oasis(lab.address("r1"), victim, [leaf] * 32, inner)])
        elif net.kind == "ccsm":  # a token's holder joins again and again
            stream = net.streams[0]
            for _ in range(5):
                stack.enter_context(stream.authorise("e4", "receiver"))
            return  # the stream's account shows any second copy
        else:
            stream = stack.enter_context(open_stream(lab, net.kind, "x", ["e4"]))
            for port in range(6000, 6050):
                stream.sender.add(victim, port)
            assert stream.sender.wait_ready(10)
            unicast = stream.sender.statistics.unicast_packets
            stream.sender.send(payload)
            assert stream.sender.statistics.unicast_packets - unicast == 51 - 4
            return
        wait_until(lambda: net.counts("packets")["repeated_address"] == before + 1, "the refusal")
        net.wait_for_more()
        assert not any(packet.endswith(payload) for packet in capture.read())


def test_a_flood_of_requests_or_messages_is_cut_to_its_rate(net):
    """Meanwhile, another host can still join."""
    lab, key = net.lab, os.urandom(32)
    source, router, target = (str(lab.address(node)) for node in ("x", "r0", "e4"))
    nonsense = sspec.ms_header(sspec.DISCOVERY, 1, 1), spec.packed("200::1")
    floods = {
        "meadcast": [spec.discovery(source, target, target, spec.REQUEST, 0, 1)],
        "xcast": [xspec.xcast(source, [source], b"ping")],
        "source-multicast": [sspec.alone(source, target, *nonsense)],
    }
    floods = floods.get(net.kind, [xspec.report("fe80::9", (xspec.TO_IN, "ff18::9"))])
    if net.kind != "meadcast":
        floods.append(xspec.message(key, xspec.PROBE, bytes(100), source, router))

    def taken():
        """The answers that the programs gave, and the messages that the agent had to read."""
        counts = routers.report(lab, "r0")
        rows = [row for row in counts["copies"] if row["outcome"] == "reply"]
        rows += [row for row in counts["packets"] if row["outcome"] == "to_agent"]
        return sum(row["packets"] for row in rows)

    def limited():
        copies = net.counts("copies", nodes=["r0"])
        return refusals(net, "rate_limited") + copies["reply_limited"]

    for packet in floods:
        before, start = (taken(), limited()), time.monotonic()
        inject(lab, "x", "r0", [packet] * FLOOD)
        wait_until(lambda b=before: taken() + limited() >= sum(b) + FLOOD, "the flood's count")
        allowed = RATE * (1 + time.monotonic() - start)  # a second's burst, and the rate since
        assert FLOOD - (limited() - before[1]) <= allowed < FLOOD / 2
    with open_stream(lab, net.kind, "s", ["e3", "e4"]) as another:
        another.send(5)
        assert not another.accounts()


def test_a_routing_loop_costs_one_hop_limit_at_most(make_net, datapath):
    """Behind r1, the plain router p sends back all that is for r2 and its hosts."""
    net = make_net(
        datapath,
        routers=["r0", "r1", "p", "r2"],
        plain=["p"],
        hosts=["s", *MEMBERS],
        links=[
            *(["s", "r0"], ["r0", "r1"], ["r1", "p"], ["p", "r2"]),
            *(["r2", "e1", "e2"], ["r1", "e3", "e4"]),
        ],
        agent={"allow": {"reverse_path": "loose"}},
    )
    lab, plan = net.lab, net.lab.blueprint
    (stream,) = net.open(versions=[6])
    net.settle()
    back = plan.nodes["r1"].interfaces[2].addresses[0].ip
    routers.ip(lab, "p", *(f"route replace {plan.networks(to)[0]} via {back}" for to in ("r2", 4)))

    before = link_bytes(lab, plan)[2]
    for _ in range(10):
        stream.send(1, 1000)
        net.check("e3", "e4")
    crossings = (link_bytes(lab, plan)[2] - before) / 10 / 1000
    assert 1.5 < crossings < 2 * 64 * 1.3  # unicast to e1 and e2 would cost 128, with headers
    assert not any(
        stream.members[node].take()[-1] >= len(stream.sent_at) - 10 for node in ("e1", "e2")
    )
