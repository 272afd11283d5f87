"""Closed by default: who may have copies made, where they may go, and how many."""

import time

import pytest

from fanlab import netns
from fanlab.waiting import wait_until
from support import routers, spec
from support.packets import (
    A1,
    B1,
    BACK,
    FORBIDDEN,
    GOOD,
    GOOD_COPIES,
    PARAMETER_PROBLEM,
    PAYLOAD,
    RA,
    TWO,
    data,
    notice,
    onward,
    plain,
    request,
)
from support.spec import receiver, routed, router
from support.testbed import ROUTER, SENDER

pytestmark = pytest.mark.kernel

REFUSED = {"errors": [PARAMETER_PROBLEM]}
OTHER_SENDER = "2001:db8:5::77"


def burst(bed, packet, count):
    """Sends a packet many times. Returns what was seen, and the seconds that it took at most."""

    def send(frame):
        for _ in range(count):
            bed.captures["s"].socket.send(frame)

    start = time.monotonic()
    return bed.inject(packet, counted=count, send=send), time.monotonic() - start


def test_with_no_allowed_senders_the_router_is_a_plain_one(make_bed, datapath):
    bed = make_bed(datapath, allow={"senders": []})
    bed.check(GOOD, "sender_denied", [], **REFUSED)
    bed.check(request(A1), "sender_denied", [routed(request(A1))])
    bed.check(data(TWO, to=A1), "sender_denied", [])  # and no receiver sees the list


def test_a_reload_changes_who_may_send_at_once(make_bed, datapath):
    bed = make_bed(datapath)
    bed.check(GOOD, "replicated", GOOD_COPIES)
    routers.reconfigure(bed.agent, allow={"senders": ["2001:db8:1::2/127"]})
    bed.check(GOOD, "sender_denied", [], **REFUSED)
    routers.reconfigure(bed.agent, allow={"senders": [SENDER]})
    bed.check(GOOD, "replicated", GOOD_COPIES)


def test_a_protocol_that_is_switched_off_is_left_to_the_kernel(make_bed, datapath):
    bed = make_bed(datapath, protocols=[])
    assert not bed.check(GOOD, None, [], **REFUSED).counted


def test_an_interface_that_is_not_named_is_left_to_the_kernel(make_bed, datapath):
    bed = make_bed(datapath, interfaces=["to-a", "to-b"])
    assert not bed.check(GOOD, None, [], **REFUSED).counted


def test_discovery_for_a_forbidden_receiver_is_not_answered(bed):
    seen = bed.inject(request(FORBIDDEN), 1)
    assert seen.names("packets") == {"receiver_denied": 1}
    assert seen.packets == {"a": [routed(request(FORBIDDEN))]}


def test_an_allowed_router_gets_lists_but_no_datagrams(make_bed, datapath):
    allow = {"receivers": ["2001:db8:b::/48"], "routers": ["2001:db8:a::/48", f"{B1}/128"]}
    bed = make_bed(datapath, allow=allow)
    entries = [*TWO, router(RA, 1), receiver("2001:db8:a::9", 1)]
    expected = [onward(entries, RA, "00010"), notice(entries, "01000"), plain(B1, 5002)]
    bed.check(data(entries), "replicated", expected)


@pytest.mark.parametrize(
    ("mode", "from_elsewhere", "from_nowhere"),
    [
        ("strict", "reverse_path", "reverse_path"),
        ("loose", "replicated", "reverse_path"),
        ("off", "replicated", "replicated"),
    ],
)
def test_reverse_path(make_bed, datapath, mode, from_elsewhere, from_nowhere):
    bed = make_bed(datapath, allow={"reverse_path": mode})
    bed.check(
        GOOD, "replicated", GOOD_COPIES
    )  # a sender known on one port gains nothing on another
    assert bed.inject(GOOD, host="c").names("packets") == {from_elsewhere: 1}
    unrouted = spec.data("2001:db8:dead::1", ROUTER, TWO, PAYLOAD)
    assert bed.inject(unrouted).names("packets") == {from_nowhere: 1}


def test_strict_reverse_path_accepts_any_of_several_equal_routes(make_bed, datapath):
    bed = make_bed(datapath)
    hops = " ".join(f"nexthop via {bed.lab.address(host)}" for host in "sc")
    routers.ip(bed.lab, "r", f"route add 2001:db8:ec::/48 {hops}")
    for number in range(1, 9):
        packet = spec.data(f"2001:db8:ec::{number}", ROUTER, TWO, PAYLOAD)
        outcomes = {host: bed.inject(packet, host=host).names("packets") for host in "scb"}
        assert outcomes == {
            "s": {"replicated": 1},
            "c": {"replicated": 1},
            "b": {"reverse_path": 1},
        }


def test_with_forwarding_off_nothing_is_copied_and_the_cause_is_named(make_bed, datapath):
    bed = make_bed(datapath)
    netns.sysctl(bed.lab.namespace("r"), {"ipv6/conf/all/forwarding": 0})
    note = "IPv6 forwarding is off: sysctl -w net.ipv6.conf.all.forwarding=1"
    wait_until(lambda: note in routers.interface_status(bed.lab, "r", "to-s")["notes"], "the note")
    bed.check(GOOD, "forwarding_off", [], **REFUSED)


def test_one_senders_copies_are_limited_and_anothers_go_on(make_bed, datapath):
    bed = make_bed(datapath, limits={"copies_per_second": 64})
    seen, seconds = burst(bed, GOOD, 2000)
    served = seen.names("packets")["replicated"]
    assert 32 <= served <= 32 * (1 + seconds)
    assert seen.names("packets") == {"replicated": served, "rate_limited": 2000 - served}
    assert seen.names("copies") == {"unicast": 2 * served}

    other = spec.data(OTHER_SENDER, ROUTER, TWO, PAYLOAD)
    assert bed.inject(other).names("packets") == {"replicated": 1}


def test_responses_are_limited_and_requests_still_pass(make_bed, datapath):
    bed = make_bed(datapath, limits={"replies_per_second": 5})
    seen, seconds = burst(bed, request(A1), 200)
    replies = seen.names("copies")["reply"]
    assert 5 <= replies <= 5 * (1 + seconds)
    assert seen.names("copies") == {
        "request": 200,
        "reply": replies,
        "reply_limited": 200 - replies,
    }


def test_reflection_is_limited_and_the_other_copies_go_on(make_bed, datapath):
    bed = make_bed(datapath, limits={"reflections_per_second": 5})
    seen, seconds = burst(bed, data([router(ROUTER), receiver(A1, 1), receiver(BACK, 2)]), 200)
    copies = seen.names("copies")
    assert 5 <= copies["reflected"] <= 5 * (1 + seconds)
    assert copies["reflection_limited"] == 200 - copies["reflected"]
    assert copies["unicast"] == 200


def test_the_code_points_can_be_changed(make_bed, datapath):
    bed = make_bed(datapath, meadcast={"routing_type": 254, "ports_option": 0x7E})
    bed.check(spec.edit(spec.edit(GOOD, 42, 254), 114, 0x7E), "replicated", GOOD_COPIES)
    bed.check(GOOD, None, [], **REFUSED)
