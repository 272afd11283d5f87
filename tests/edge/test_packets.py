"""Native multicast in and out of one real router, and messages that must change nothing."""

import itertools
import re
import struct
from ipaddress import ip_address

import pytest

from fanlab.waiting import wait_until
from support import commands, routers, spec, xspec
from support.capture import Capture, upper
from support.metrics import scrape
from support.xbed import IPV4, IPV6
from support.xspec import ALLOW, TO_EX, TO_IN

pytestmark = pytest.mark.kernel

PAYLOAD = b"an odd number of bytes."
_numbers = itertools.count(1)


@pytest.fixture
def group(family):
    """One that no other test has used."""
    return str(ip_address(family.group) + next(_numbers))


def native(f, group, payload=PAYLOAD, **more):
    return xspec.udp(f.sender, group, 5004, payload, **more)


def carried(f, routers, packet, marks=None, **more):
    channel = int(spec.destination_of(packet))
    kind = xspec.ip_in_ip(f.sender)
    return xspec.xcast(f.sender, routers, packet, marks, payload_type=kind, channel=channel, **more)


def send_native(bed, packet, outcome, copies):
    return bed.check(packet, outcome, copies, send=bed.send_to_group("s"))


def test_m2x_lists_the_registered_routers_in_order_and_copies_to_local_listeners(
    xbed, family, group
):
    f = family
    listed = f.at("a", 1, 2) + f.at("c", 1) + f.at("tunnel", 1, 2)
    for number, router in enumerate(reversed(listed)):
        xbed.register(f, router, f.sender if number % 2 else None, group)
    for host in "sb":
        xbed.join(f, host, TO_EX, group)
    packet, hop = native(f, group, tos=46 << 2), {"hop_limit": 63, "tos": 46 << 2}
    inside = carried(f, listed, packet, "00011", **hop)
    copies = [
        ("a", carried(f, listed, packet, "11000", **hop)),
        ("c", xspec.tunnelled(f.sender, listed[2], packet, **hop)),
        ("c", xspec.tunnelled(f.router, f.tunnel_end, inside, tos=46 << 2)),
        ("b", native(f, group, **hop)),
    ]
    send_native(xbed, packet, "replicated", copies)


def test_x2m_delivers_on_ports_with_listeners_and_passes_the_rest_on(xbed, family, group):
    f, listed = family, [family.router, *family.at("a", 1, 2)]
    xbed.join(f, "b", TO_EX, group)
    xbed.join(f, "c", ALLOW, group, f.sender)
    xbed.join(f, "a", TO_EX, group, f.sender)
    packet, out = native(f, group), native(f, group, hop_limit=9)
    copies = [("b", out), ("c", out)]
    onward = ("a", carried(f, listed, packet, "011", hop_limit=9))
    for arriving, more in (
        (carried(f, listed, packet, hop_limit=10), [onward]),
        (xspec.tunnelled(f.sender, f.router, packet, hop_limit=10), []),
    ):
        assert xbed.check(arriving, "replicated", copies + more).backends() == {xbed.datapath}


def test_congestion_on_the_way_shows_in_the_native_packet(xbed, family, group):
    xbed.join(family, "a", TO_EX, group)
    for inner, expected in ((2, 3), (0, 0)):
        packet = carried(family, [family.router], native(family, group, tos=inner), tos=3)
        xbed.check(packet, "replicated", [("a", native(family, group, hop_limit=63, tos=expected))])


def test_what_no_one_listens_to_is_counted(xbed, family, group):
    send_native(xbed, native(family, group), "no_listeners", [])
    xbed.check(carried(family, [family.router], native(family, group)), "no_listeners", [])


def test_a_carried_packet_must_be_its_senders_and_may_not_be_link_local(xbed, family, group):
    f = family
    xbed.join(f, "a", TO_EX, group)
    forged = xspec.udp(f.at("back", 1)[0], group, 5004, PAYLOAD)
    local = native(f, "224.0.0.5" if f.version == 4 else "ff02::5")
    for inner in (forged, local, native(f, f.host("a"))):
        packet = xspec.xcast(f.sender, [f.router], inner, payload_type=xspec.ip_in_ip(f.sender))
        xbed.check(packet, "bad_address", [])
    xbed.check(carried(f, f.at("a", *range(1, 66)), native(f, group)), "bad_length", [])


def test_only_a_host_of_the_link_is_taken_as_a_source(xbed, family, group):
    xbed.join(family, "a", TO_EX, group)
    strangers = {family.at("back", 1)[0]: "reverse_path", family.host("c"): "reverse_path"}
    for source, outcome in (strangers | {family.forbidden: "sender_denied"}).items():
        send_native(xbed, xspec.udp(source, group, 5004, PAYLOAD), outcome, [])
    send_native(xbed, native(family, group)[:-1], "truncated", [])


def reassemble(fragments):
    """The offsets and flags must be those of one datagram's fragments, in order."""
    data, identities = b"", set()
    for number, packet in enumerate(fragments, start=1):
        if packet[0] >> 4 == 4:
            assert spec.internet_sum(packet[:20]) == 0xFFFF
            identity, field = struct.unpack_from("!HH", packet, 4)
            offset, more, piece = (field & 0x5FFF) * 8, field & 0x2000, packet[20:]
        else:
            protocol, field, identity = struct.unpack_from("!BxHI", packet, 40)
            assert (packet[6], protocol) == (44, 17)
            offset, more, piece = field & ~7, field & 1, packet[48:]
        assert (offset, bool(more)) == (len(data), number < len(fragments))
        data, identities = data + piece, identities | {identity}
    assert len(identities) == 1
    return data


def test_a_packet_too_big_for_a_listeners_link_is_cut_into_fragments(xbed, family, group):
    xbed.join(family, "b", TO_EX, group)
    packet = native(family, group, bytes(range(256)) * 5 + bytes(171))
    seen = xbed.inject(packet, 2, send=xbed.send_to_group("s"))
    assert seen.names("packets") == {"fragmented": 1}
    assert reassemble(seen.packets["b"]) == upper(packet)[1]


def test_a_packet_that_cannot_be_cut_is_counted(xbed):
    xbed.join(IPV6, "b", TO_EX, IPV6.group)
    routing = bytes([17, 0, 200, 0, 0, 0, 0, 0])
    datagram = spec.udp(IPV6.sender, IPV6.group, 5004, bytes(1420))
    send_native(xbed, spec.ipv6(IPV6.sender, IPV6.group, 43, routing + datagram), "too_big", [])


def test_only_the_first_fragment_has_the_ipv4_options_that_are_not_to_be_copied(xbed):
    group = str(ip_address(IPV4.group) + next(_numbers))
    xbed.join(IPV4, "b", TO_EX, group)
    record_route, alert = bytes([7, 7, 4, 0, 0, 0, 0]), bytes.fromhex("94040000")
    datagram = spec.udp(IPV4.sender, group, 5004, bytes(range(240)) * 6)
    packet = spec.ipv4(IPV4.sender, group, 17, datagram, options=record_route + alert + b"\0")
    first, second = xbed.inject(packet, 2, send=xbed.send_to_group("s")).packets["b"]
    assert (first[20:32], second[20:32]) == (packet[20:32], b"\1" * 7 + alert + b"\0")
    assert [spec.internet_sum(piece[:32]) for piece in (first, second)] == [0xFFFF] * 2
    assert upper(first)[1] + upper(second)[1] == datagram


def test_cut_and_whole_packets_of_one_batch_stay_in_order(make_xbed):
    bed, f = make_xbed("xdp"), IPV6
    bed.join(f, "b", TO_EX, f.group)
    sizes = [1440, 10, 1440, 1440, 10, 10, 1440] * 5
    bed.captures["b"].clear()
    with routers.held_back(bed.lab, "r", "to-s"):
        for number, size in enumerate(sizes):
            bed.send_to_group("s")(bed.frame(native(f, f.group, bytes([number]) * size)))
    expected = [number for number, size in enumerate(sizes) for _ in range(1 + (size > 10))]
    wait_until(lambda: len(bed.captures["b"].read()) == len(expected), "the packets")
    assert [packet[-1] for packet in bed.captures["b"].read()] == expected


def test_more_routers_than_a_list_holds_take_several_packets(make_xbed, family):
    bed, f = make_xbed(xcast={"policy": 20}), family
    listed = f.at("a", *range(1, 51))
    for router in listed:
        bed.register(f, router, None, f.group)
    packet = native(f, f.group)
    lists = [("a", carried(f, listed[at : at + 20], packet, hop_limit=63)) for at in (0, 20, 40)]
    send_native(bed, packet, "replicated", lists)


def report(f, group, **how):
    return xspec.report(f.link_address("a"), (TO_EX, group), **how)


def stranger(f):
    return f.host("b") if f.version == 4 else f.host("a")


BAD_MEMBERSHIP = {
    "a wrong checksum": ("bad_checksum", lambda f, g: report(f, g)[:-1] + b"\xee"),
    "shorter than its IP length": ("truncated", lambda f, g: report(f, g)[:-1]),
    "a record that is not there": (
        "truncated",
        lambda f, g: xspec.membership(
            f.link_address("a"),
            g,
            bytes([0x22 if f.version == 4 else 143, 0, 0, 0, 0, 0, 0, 2, TO_EX, 0, 0, 0])
            + spec.packed(g),
        ),
    ),
    "a hop limit of 2": ("off_link", lambda f, g: report(f, g, hop_limit=2)),
    "a source from elsewhere": ("off_link", lambda f, g: xspec.report(stranger(f), (TO_EX, g))),
    "a query from elsewhere": (
        "off_link",
        lambda f, g: xspec.query("10.0.0.1" if f.version == 4 else stranger(f)),
    ),
    "a unicast group": (
        "bad_address",
        lambda f, g: xspec.report(f.link_address("a"), (TO_EX, g), (TO_EX, f.sender)),
    ),
    "a multicast source": (
        "bad_address",
        lambda f, g: xspec.report(f.link_address("a"), (ALLOW, g, g)),
    ),
}


@pytest.mark.parametrize("name", BAD_MEMBERSHIP)
def test_a_malformed_or_forged_membership_message_is_counted_and_changes_nothing(
    xbed, family, group, name
):
    outcome, make = BAD_MEMBERSHIP[name]
    xbed.tell("a", make(family, group), outcome)
    assert ("to-a", ip_address(group)) not in xbed.groups()
    assert all(link["is_querier"] for link in xbed.report()["edge"])
    send_native(xbed, native(family, group), "no_listeners", [])


def test_mld_needs_a_router_alert_and_igmp_does_not(xbed, family, group):
    is_igmp = family.version == 4
    xbed.tell("a", report(family, group, alert=False), "accepted" if is_igmp else "bad_header")
    assert (("to-a", ip_address(group)) in xbed.groups()) == is_igmp


def test_a_port_holds_only_so_many_groups_and_sources(make_xbed, family):
    bed, f = make_xbed(edge={"groups_per_port": 1, "sources_per_port": 2}), family
    host, other = f.link_address("a"), str(ip_address(f.group) + 1)
    bed.join(f, "a", ALLOW, f.group, f.sender)
    bed.tell("a", xspec.report(host, (TO_EX, other)), "group_limit")
    bed.tell("a", xspec.report(host, (ALLOW, f.group, *f.at("c", 1, 2))), "source_limit")
    bed.join(f, "b", TO_EX, other)
    assert bed.groups() == {
        ("to-a", ip_address(f.group)): ("include", f.sender),
        ("to-b", ip_address(other)): ("exclude",),
    }


def test_a_flood_of_reports_is_bounded_and_spares_other_ports(make_xbed):
    bed = make_xbed(limits={"messages_per_second": 20})
    frame, send = bed.frame(report(IPV4, IPV4.group), "a"), bed.send_to_group("a")
    for _ in range(2000):
        send(frame)
    assert routers.counts(bed.lab, "r", "packets")["rate_limited"] > 1000
    bed.join(IPV4, "b", TO_EX, IPV4.group)
    wait_until(lambda: ("to-b", ip_address(IPV4.group)) in bed.groups(), "the other port's join")


def test_fast_leave(make_xbed, family):
    bed = make_xbed(edge={"fast_leave": ["to-a"], "last_member_interval": 25})
    for host in "ab":
        bed.join(family, host, TO_EX, family.group)
        bed.join(family, host, TO_IN, family.group)
    send_native(
        bed,
        native(family, family.group),
        "replicated",
        [("b", native(family, family.group, hop_limit=63))],
    )


def test_we_query_yield_to_a_lower_address_and_take_over_when_it_vanishes(make_xbed):
    bed = make_xbed(edge={"query_interval": 1, "response_interval": 0.2})
    tap = Capture(
        bed.lab, "s", keep=lambda packet: upper(packet)[1][:1] == b"\x11" and upper(packet)[0] == 2
    )

    def querier():
        return next(
            k["querier"]
            for k in bed.report()["edge"]
            if (k["interface"], k["protocol"]) == ("to-s", "igmp")
        )

    wait_until(tap.read, "a query")
    assert tap.read()[0] == xspec.query("198.18.0.2", code=2, interval=1)

    def has_yielded():
        """The other querier repeats itself, since the agent forgets it after two seconds."""
        bed.tell("s", xspec.query(IPV4.sender, code=2, interval=1))
        return querier() == IPV4.sender

    wait_until(has_yielded, "the other querier to win")
    tap.clear()
    wait_until(tap.read, "our next query")
    wait_until(lambda: querier() == "198.18.0.2", "the election")


def test_show_and_the_metrics_report_the_edge(make_xbed):
    bed, f = make_xbed(), IPV4
    bed.join(f, "a", TO_EX, f.group, f.host("c"))
    bed.join(f, "a", ALLOW, f.ssm_group, *f.at("c", 1))
    bed.register(f, f.at("a", 1)[0], f.sender, f.group)
    with bed.lab.inside("r"):
        text = commands.run("fancastd", "show").stdout
    for line in (
        r"address +2001:db8:ffff::1, 198.19.224.1",
        r"198.18.0.6 +to-a +198.18.0.6 +xcast",
        r"198.19.12.200 +up",
        r"to-a +IGMP +this router +this router",
        r"239.129.2.3 +to-a +IGMPv3 +all but 198.18.0.14",
        r"\(198.19.12.1, 232.1.2.3\) +waiting +198.19.12.1",
        r"\(198.18.0.1, 239.129.2.3\) +198.19.10.1",
        r"accepted +igmp +2",
    ):
        assert re.search(f"^{line}$", text, re.MULTILINE), text

    metrics, link = scrape(bed.lab), (("interface", "to-a"), ("protocol", "igmp"))
    assert [
        metrics[f"fancast_edge_{name}", *link]
        for name in ("groups", "sources", "querier", "designated")
    ] == [2, 2, 1, 1]
    assert metrics["fancast_messages_total", ("kind", "igmp"), ("outcome", "accepted")] == 2
    assert metrics["fancast_neighbours", ("interface", "to-a")] == 2
    assert metrics["fancast_tunnel_up", ("to", f.tunnel_end)] == 1
    assert metrics["fancast_xcast_requests", ("state", "waiting")] == 1
    assert metrics["fancast_xcast_registered",] == 1
