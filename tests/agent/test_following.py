"""The forwarding plane follows links, addresses, routes and neighbours."""

from collections import Counter

import pytest

from fancastd.kernel import machine
from fanlab import netns
from fanlab.waiting import wait_until
from support import routers, spec
from support.packets import A1, GOOD, GOOD_COPIES, TWO, data, request
from support.testbed import ROUTER

pytestmark = pytest.mark.kernel


def epoch(bed):
    return bed.generation.objects.maps["settings"].get(0).epoch


def change(bed, command):
    """Changes the router. The agent must void the caches, and not leave them to expire."""
    before = epoch(bed)
    with bed.lab.inside("r"):
        routers.run(f"ip -6 {command}")
    wait_until(lambda: epoch(bed) != before, "the agent to notice")


def wait_for_copies(bed, expected):
    wait_until(lambda: bed.inject(GOOD, 2).packets == expected, "the copies to move")


MOVED = {"c": GOOD_COPIES[:1], "b": GOOD_COPIES[1:]}


def test_a_route_change_moves_the_copies(make_bed, datapath):
    bed = make_bed(datapath)
    bed.check(GOOD, "replicated", GOOD_COPIES)
    change(bed, f"route add {A1} via {bed.lab.address('c')}")
    wait_for_copies(bed, MOVED)


def test_a_route_change_is_followed_with_no_agent_too(make_bed, datapath):
    bed = make_bed(datapath)
    bed.check(GOOD, "replicated", GOOD_COPIES)
    bed.agent.kill()
    routers.ip(bed.lab, "r", f"route add {A1} via {bed.lab.address('c')}")
    wait_for_copies(bed, MOVED)


def test_a_policy_rule_is_obeyed(make_bed, datapath):
    bed = make_bed(datapath)
    bed.check(GOOD, "replicated", GOOD_COPIES)
    change(bed, f"route add {A1} via {bed.lab.address('c')} table 7")
    change(bed, "rule add from 2001:db8:1::1 lookup 7")
    wait_for_copies(bed, MOVED)


def test_a_neighbours_new_ethernet_address_is_used(make_bed, datapath):
    bed = make_bed(datapath)
    bed.check(GOOD, "replicated", GOOD_COPIES)
    change(bed, f"neighbour replace {bed.lab.address('a')} lladdr 02:00:00:00:00:42 dev to-a")

    def sent_to():
        bed.inject(GOOD, 2)
        return bed.captures["a"].frames[0][:6].hex(":")

    wait_until(lambda: sent_to() == "02:00:00:00:00:42", "the new address")


def test_a_stale_neighbour_in_use_is_probed_and_a_permanent_one_stays(make_bed):
    bed = make_bed("xdp")
    a, b = (bed.lab.address(host) for host in "ab")
    netns.sysctl(bed.lab.namespace("r"), {"ipv6/neigh/to-a/delay_first_probe_time": 0})
    mac = bed.captures["a"].mac.hex(":")
    routers.ip(bed.lab, "r", f"neighbour replace {a} lladdr {mac} dev to-a nud stale")
    bed.check(data(TWO), "replicated", GOOD_COPIES)
    wait_until(lambda: "REACHABLE" in routers.ip(bed.lab, "r", f"neighbour show {a}"), "a probe")
    assert "PERMANENT" in routers.ip(bed.lab, "r", f"neighbour show {b}")


def test_an_interface_that_appears_or_is_renamed_is_served_with_no_restart(make_bed):
    bed = make_bed("xdp", interfaces=["to-*", "late"])
    assert routers.interface_status(bed.lab, "r", "late")["ingress"] == "off"
    for _ in range(2):
        routers.ip(bed.lab, "r", "link add name late type veth peer name other")
        routers.wait_for_interface(bed.lab, "r", "late", ingress="xdp")
        routers.ip(bed.lab, "r", "link set dev late name gone")
        routers.wait_for_interface(bed.lab, "r", "late", ingress="off")
        assert "xdp" not in routers.ip(bed.lab, "r", "link show dev gone")
        routers.ip(bed.lab, "r", "link del dev gone")
    assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {"xdp"}


def test_ports_beyond_the_xdp_slots_are_served_by_tc_until_a_slot_is_free(make_bed):
    bed = make_bed("xdp", interfaces=["to-*"])
    pairs = [f"link add name to-x{n} up type veth peer name to-y{n}" for n in range(31)]
    routers.ip(bed.lab, "r", *pairs, *(f"link set dev to-y{n} up" for n in range(31)))

    def egress():
        return Counter(port["egress"] for port in bed.agent.state.read_status()["interfaces"])

    wait_until(lambda: egress() == {"xdp": 64, "tc": 2}, "the slots to fill")
    assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {"xdp"}
    routers.ip(bed.lab, "r", "link del dev to-x0")
    wait_until(lambda: egress() == {"xdp": 64}, "the slots to be reused")


def test_a_storm_of_links_and_a_name_that_is_not_utf_8_are_survived(make_bed):
    bed = make_bed("tc", interfaces=["to-*"])
    pid = bed.agent.pid()
    with bed.lab.inside("r"):
        routers.run("ip link add name to-\udcff type bridge")
    routers.ip(bed.lab, "r", *(f"link add name to-{n} type bridge" for n in range(300)))
    routers.wait_for_interface(bed.lab, "r", "to-299", ingress="tc")
    assert routers.interface_status(bed.lab, "r", "to-\\xff")["ingress"] == "tc"
    assert bed.agent.pid() == pid


def test_interfaces_that_cannot_be_served_say_why(make_bed):
    bed = make_bed("xdp", interfaces=["to-*", "tun0", "br0"])
    with routers.tunnel(bed.lab, "r", "tun0"):
        routers.ip(bed.lab, "r", "link add name br0 up type bridge", "link set dev to-c master br0")
        member = routers.wait_for_interface(bed.lab, "r", "to-c", ingress="off")
        assert member["notes"] == ["a member of br0: name that interface instead"]
        assert routers.interface_status(bed.lab, "r", "br0")["ingress"] == "tc"
        tun = routers.interface_status(bed.lab, "r", "tun0")
        assert (tun["ingress"], tun["notes"][-1]) == ("tc", "XDP does not serve a tun device")


def test_the_router_answers_from_a_port_when_its_loopback_address_goes(make_bed):
    bed = make_bed("tc")
    routers.ip(bed.lab, "r", f"address del {ROUTER}/128 dev lo")
    wait_until(lambda: bed.agent.state.read_status()["address"] == "2001:db8:1::2", "a new address")
    (response,) = bed.inject(request(A1), 2).packets["s"]
    assert response[8:24] == spec.packed("2001:db8:1::2")


def test_a_configured_address_that_is_absent_is_reported(make_bed):
    bed = make_bed("tc", address="2001:db8:ffff::99")
    warning = "address 2001:db8:ffff::99 is on no interface, so senders cannot use it"
    assert bed.agent.state.read_status()["warnings"] == [warning]


def test_a_flood_of_route_changes_leaves_the_last_one_in_force(make_bed):
    bed = make_bed("xdp", interfaces=["to-*"])
    bed.check(GOOD, "replicated", GOOD_COPIES)
    via = bed.lab.address("c")
    flood = [f"route add 2001:db8:f:{n:x}::/64 via {via}" for n in range(20_000)]
    with routers.paused(bed.agent):  # so that its netlink socket overruns
        routers.ip(bed.lab, "r", *flood, f"route add {A1} via {via}", "link add to-z type veth")
    routers.wait_for_interface(bed.lab, "r", "to-z", ingress="xdp")
    assert bed.inject(GOOD, 2).packets == MOVED


def test_an_old_kernel_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(machine, "OLDEST_KERNEL", (99, 0))
    with pytest.raises(machine.FancastError, match=r"is too old: fancast needs 99\.0 or later"):
        machine.require_kernel()
