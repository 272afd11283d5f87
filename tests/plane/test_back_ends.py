"""XDP serves what it can serve exactly, and TC the rest."""

import struct

import pytest

from fancast import sockets
from fancast.endpoint import receiver as endpoint
from fanlab import netns
from fanlab.waiting import wait_until
from support import routers, spec
from support.packets import (
    A1,
    A2,
    B1,
    GOOD,
    GOOD_COPIES,
    PAYLOAD,
    RA,
    TOO_BIG,
    TWO,
    data,
    onward,
    plain,
)
from support.spec import receiver, router
from support.testbed import ROUTER, SENDER

pytestmark = pytest.mark.kernel

NEEDS_CHECKSUM, GSO_UDP = 1, 5


def left_to_the_hardware(packet, payload_len, segment=0):
    """The offload header and the packet, as a stack hands them to a NIC that makes checksums."""
    start = len(packet) - payload_len - 8
    partial = spec.internet_sum(spec.pseudo_header(SENDER, ROUTER, payload_len + 8))
    gso = (GSO_UDP, 14 + start + 8, segment) if segment else (0, 0, 0)
    header = struct.pack("=BBHHHH", NEEDS_CHECKSUM, *gso, 14 + start, 6)
    return header, spec.edit(packet, start + 6, struct.pack("!H", partial))


def listen(bed, host, port=5004):
    with bed.lab.inside(host):
        sock = sockets.bound_udp(endpoint(bed.lab.address(host), port))
    sock.settimeout(5)
    return sock


def to_hosts(bed, hosts, payload):
    return data(
        [router(ROUTER), *(receiver(bed.lab.address(h), 5004) for h in hosts)], payload=payload
    )


def test_a_new_shape_starts_on_tc_and_moves_to_xdp(make_bed):
    bed = make_bed("xdp")
    first = bed.inject(GOOD, 2)
    assert (first.backends(), first.names("handovers")) == ({"tc"}, {"new_shape": 1})
    assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {"xdp"}


def test_a_port_that_stops_taking_xdp_frames_is_served_by_tc(make_bed):
    bed = make_bed("xdp")
    bed.check(GOOD, "replicated", GOOD_COPIES)

    netns.set_gro(bed.lab.namespace("b"), "to-r", False)
    status = routers.wait_for_interface(bed.lab, "r", "to-b", egress="tc")
    assert status["notes"] == ["it does not take XDP frames: switch GRO on at its peer"]
    assert bed.check(GOOD, "replicated", GOOD_COPIES).names("handovers") == {"port": 1}
    assert bed.check(data(TWO[:2]), "replicated", GOOD_COPIES[:1]).backends() == {"xdp"}

    netns.set_gro(bed.lab.namespace("b"), "to-r", True)
    routers.wait_for_interface(bed.lab, "r", "to-b", egress="xdp")
    assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {"xdp"}


def test_copies_that_the_kernel_skips_on_xdp_are_counted(make_bed):
    bed = make_bed("xdp")
    bed.check(GOOD, "replicated", GOOD_COPIES)
    bed.agent.kill()  # so that no one notices the change
    netns.set_gro(bed.lab.namespace("b"), "to-r", False)
    for _ in range(600):  # every plan of every CPU that we may run on is reused
        assert bed.inject(GOOD, 1).packets == {"a": GOOD_COPIES[:1]}
    assert bed.counters()["copies", "xdp", "send_failed"] > 0


def test_a_shaped_port_is_served_by_tc(make_bed):
    bed = make_bed("xdp")
    with bed.lab.inside("r"):
        routers.run("tc qdisc add dev to-b root tbf rate 1gbit burst 64k limit 1m")
    routers.hang_up(bed.agent, "reloaded")
    status = routers.wait_for_interface(bed.lab, "r", "to-b", egress="tc")
    assert status["notes"] == ["XDP would bypass its tbf qdisc"]
    assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {"tc"}


def test_a_checksum_left_to_the_hardware_is_valid_at_every_receiver(make_bed, datapath):
    bed = make_bed(datapath)
    with bed.lab.inside("r"):  # so that it must be finished, and cannot be taken on trust
        routers.run("ethtool -K to-a tx off", "ethtool -K to-b tx off")
    bed.check(GOOD, "replicated", GOOD_COPIES)
    header, packet = left_to_the_hardware(GOOD, len(PAYLOAD))
    with bed.offloading_socket() as sock:
        seen = bed.check(
            packet, "replicated", GOOD_COPIES, send=lambda frame: sock.send(header + frame)
        )
    assert seen.names("handovers") == ({"checksum": 1} if datapath == "xdp" else {})


def test_a_finished_checksum_that_looks_unfinished_stays_valid(bed):
    wanted = spec.internet_sum(spec.pseudo_header(SENDER, ROUTER, 10))
    for_zeroes = int.from_bytes(data(TWO, payload=b"\0\0")[-4:-2])
    payload = ((for_zeroes - wanted) % 0xFFFF).to_bytes(2)
    packet = data(TWO, payload=payload)
    assert int.from_bytes(packet[-4:-2]) == wanted
    bed.check(packet, "replicated", [plain(A1, 5001, payload), plain(B1, 5002, payload)])


def test_merged_datagrams_arrive_separate_and_whole(make_bed):
    bed = make_bed("tc")
    parts = [bytes([number]) * 1000 for number in range(3)] + [b"short"]
    header, packet = left_to_the_hardware(to_hosts(bed, "ab", b"".join(parts)), 3005, segment=1000)
    with listen(bed, "a") as a, listen(bed, "b") as b, bed.offloading_socket() as sock:
        sock.send(header + bed.frame(packet))
        assert [[each.recv(9000) for _ in parts] for each in (a, b)] == [parts, parts]


def test_a_copy_above_the_mtu_is_reported_and_the_others_go_out(make_bed, datapath):
    bed = make_bed(datapath)
    routers.ip(bed.lab, "r", f"route add {A1} via {bed.lab.address('a')} mtu lock 1280")
    fits, too_big = b"x" * 1232, b"x" * 1233
    bed.check(data(TWO, payload=fits), "replicated", [plain(A1, 5001, fits), plain(B1, 5002, fits)])
    seen = bed.check(
        data(TWO, payload=too_big), "replicated", [plain(B1, 5002, too_big)], errors=[TOO_BIG]
    )
    assert seen.names("copies") == {"unicast": 1, "too_big": 1}


def test_a_list_that_is_longer_than_one_ports_mtu_loses_no_copy(make_bed):
    bed, payload = make_bed("xdp"), bytes(1232)
    routers.ip(bed.lab, "r", "link set to-b mtu 1280")
    entries = [*TWO, router(RA, 1), receiver(A2, 1)]
    copies = [
        plain(A1, 5001, payload),
        plain(B1, 5002, payload),
        onward(entries, RA, "0001", payload=payload),
    ]
    routers.hang_up(bed.agent, "reloaded")  # by then it has heard
    assert bed.check(data(entries, payload=payload), "replicated", copies).backends() == {"tc"}


def test_the_first_datagram_to_an_unresolved_neighbour_is_not_lost(make_bed, datapath):
    bed = make_bed(datapath)
    routers.ip(bed.lab, "r", f"neighbour del {bed.lab.address('b')} dev to-b")
    assert bed.check(GOOD, "replicated", GOOD_COPIES).names("packets") == {"replicated": 1}
    assert routers.counts(bed.lab, "r", "copies")["via_kernel"] == 1
    assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {datapath}


def test_a_receiver_on_the_router_itself_is_served(bed):
    own = "2001:db8:2::1"
    with bed.lab.inside("r"), sockets.bound_udp(endpoint(own, 5004)) as sock:
        sock.settimeout(5)
        seen = bed.check(data([*TWO, receiver(own, 5004)]), "replicated", GOOD_COPIES)
        assert sock.recv(100) == PAYLOAD
    assert seen.names("copies") == {"unicast": 2, "via_kernel": 1}


def test_a_copy_leaves_by_a_port_that_is_not_ethernet(make_bed, datapath):
    bed = make_bed(datapath)
    with routers.tunnel(bed.lab, "r", "tun0") as tunnel:
        routers.ip(bed.lab, "r", "link set tun0 up", f"route add {A1} dev tun0")
        bed.check(GOOD, "replicated", GOOD_COPIES[1:])
        wait_until(lambda: tunnel.read(2000) == GOOD_COPIES[0], "the copy in the tunnel")


def test_xdp_keeps_order_and_plans_apart_in_a_large_batch(make_bed):
    """Every copy is rewritten after the last packet was planned."""
    bed = make_bed("xdp")
    with listen(bed, "a") as a, listen(bed, "b") as b, listen(bed, "c") as c:
        shapes = ["ab", "ac", "a", "abc"]
        for hosts in shapes[:3]:  # the last shape is new, so TC must serve it in mid-batch
            wait_until(
                lambda h=hosts: bed.inject(to_hosts(bed, h, b"")).backends() == {"xdp"}, "XDP"
            )
        for sock in (a, b, c):
            sock.setblocking(False)
            routers.drain(sock)
            sock.settimeout(5)

        order = [shapes[n % 3] for n in range(50)] + ["abc"] + [shapes[n % 3] for n in range(6)]
        frames = [bed.frame(to_hosts(bed, hosts, bytes([n]))) for n, hosts in enumerate(order)]
        before = bed.counters()
        with routers.held_back(bed.lab, "r", "to-s"):
            for frame in frames:
                bed.captures["s"].socket.send(frame)
        for host, sock in zip("abc", (a, b, c), strict=True):
            expected = [bytes([n]) for n, hosts in enumerate(order) if host in hosts]
            assert [sock.recv(10) for _ in expected] == expected
    counted = bed.counters() - before
    assert counted["packets", "xdp", "replicated"] == 50
    assert counted["handovers", "xdp", "order"] == 6
