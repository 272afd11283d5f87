"""The reverse-path check judges every kind of route as the kernel's rp_filter does."""

import pytest

from support import reverse_path, routers, xspec
from support.reverse_path import CASES, believed, routed
from support.xbed import IPV4, IPV6

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("case", CASES)
def test_a_sender_is_believed_only_where_the_best_route_back_leads(xbed, family, case):
    reverse_path.check(xbed, family, case)


def test_a_forged_neighbour_gets_no_copies_by_way_of_the_default_route(xbed, family):
    with routed(xbed, family, ["route add default via {c}"]):
        assert believed(xbed, family, family.sender) == "s"
        assert believed(xbed, family, family.router) == ""


def test_an_ipv4_route_may_lead_to_an_ipv6_neighbour(xbed):
    with routed(xbed, IPV4, [f"route add {{net}} via inet6 {IPV6.host('b')} dev to-b"]):
        assert believed(xbed, IPV4, *IPV4.at("nowhere", 1)) == "b"


def test_an_ipv4_route_that_encapsulates_leads_back_by_its_own_port(xbed):
    route = "route add {net} encap ip id 1 dst 192.0.2.1 via {b}"
    with routed(xbed, IPV4, ["route add default via {c}", route]):
        assert believed(xbed, IPV4, *IPV4.at("nowhere", 1)) == "b"


def test_a_loose_check_asks_only_for_a_route_that_delivers(xbed, family):
    (sender,) = family.at("nowhere", 1)
    routers.reconfigure(xbed.agent, allow={"reverse_path": "loose"})
    try:
        for route, expected in (
            ("{net} via {s}", "sbc"),
            ("{net} encap ip id 1 dst 192.0.2.1 via {b}", "sbc"),
            ("blackhole {net}", ""),
            ("local {net} dev lo", ""),
        ):
            with routed(xbed, family, ["route add default via {c}", f"route add {route}"]):
                assert believed(xbed, family, sender) == expected, route
    finally:
        routers.reconfigure(xbed.agent, allow={"reverse_path": "strict"})


@pytest.mark.parametrize("how", ["rule", "route"])
def test_a_copy_follows_a_choice_by_its_type_of_service(xbed, how):
    f, (to,) = IPV4, IPV4.at("nowhere", 1)
    special = {
        "rule": ["route add {net} via {b} table 7", "rule add tos 0x10 lookup 7"],
        "route": ["route add {net} tos 0x10 via {b}"],
    }
    with routed(xbed, f, ["route add {net} via {c}", *special[how]]):
        for service, port in ((0, "c"), (0x10, "b"), (0, "c")):
            unicast = xspec.udp(f.sender, to, 5004, b"payload", tos=service)
            expected = xbed.inject(unicast, 1, counted=0).packets
            listed = xspec.xcast(f.sender, [to], b"payload", tos=service)
            assert list(expected) == [port]
            assert xbed.inject(listed, 1).packets == expected
