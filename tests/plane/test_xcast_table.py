"""Xcast packets in, and exactly these packets out, on both back ends and in both IP versions."""

import struct

import pytest

from fanlab.waiting import wait_until
from support import spec, xspec
from support.testbed import ODD_FRAMES
from support.xbed import IPV4, IPV6, NARROW, XcastBed, fields
from support.xspec import A, X

pytestmark = pytest.mark.kernel

PAYLOAD = b"an odd number of bytes."


def sent(f, addresses, marks=None, payload=PAYLOAD, **more):
    return xspec.xcast(f.sender, addresses, payload, marks, **more)


def onward(f, addresses, marks, **more):
    return sent(f, addresses, marks, hop_limit=63, **more)


def plain(f, to, port=5004, payload=PAYLOAD, **more):
    return xspec.udp(f.sender, to, port, payload, hop_limit=63, **more)


def notice(f, addresses, marks, payload=PAYLOAD, **more):
    return ("s", xspec.notice(f.router, f.sender, addresses, payload, marks, **more))


def hidden(f, addresses, marks):
    none = "0.0.0.0" if f.version == 4 else "::"
    return [
        address if mark == "1" else none for address, mark in zip(addresses, marks, strict=True)
    ]


def check(bed, packet, copies, *, on_xdp=True, outcome="replicated", **how):
    seen = bed.check(packet, outcome, copies, **how)
    assert seen.backends() == {bed.datapath if on_xdp else "tc"}
    return seen


def test_destinations_are_partitioned_by_next_hop(xbed, family):
    f = family
    a1, a2, b1, b2 = *f.at("a", 1, 2), *f.at("b", 1, 2)
    to = [a1, b1, a2, b2]
    copies = [("a", onward(f, to, "1010", channel=77)), ("b", onward(f, to, "0101", channel=77))]
    assert check(xbed, sent(f, to, channel=77), copies).names("copies") == {"forwarded": 2}


def test_one_destination_left_gets_plain_udp(xbed, family):
    f = family
    to = f.at("a", 1, 2) + f.at("b", 1, 2)
    check(xbed, sent(f, to, "1101"), [("a", onward(f, to, "1100")), ("b", plain(f, to[3]))])


def test_behind_a_plain_neighbour_x2u_comes_early(xbed, family):
    to = family.at("c", 1, 2, 3)
    check(xbed, sent(family, to), [("c", plain(family, address)) for address in to])


def test_each_destination_gets_its_own_port(xbed, family):
    f, ports = family, [1, 2, 3, 65535, 5]
    to = f.at("c", 1, 2) + f.at("a", 1, 2, 3)
    copies = [("c", plain(f, to[0], 1)), ("c", plain(f, to[1], 2))]
    check(xbed, sent(f, to, ports=ports), [*copies, ("a", onward(f, to, "00111", ports=ports))])


def test_a_tunnel_crosses_plain_routers(xbed, family):
    f = family
    to = f.at("tunnel", 1, 2) + f.at("c", 1) + f.at("a", 1, 2)
    inside = xspec.tunnelled(f.router, f.tunnel_end, onward(f, to, "11000"))
    copies = [("c", inside), ("c", plain(f, to[2])), ("a", onward(f, to, "00011"))]
    seen = check(xbed, sent(f, to), copies)
    assert seen.names("copies") == {"tunnelled": 1, "unicast": 1, "forwarded": 1}


def test_a_list_comes_out_of_a_tunnel(xbed, family):
    f = family
    to = f.at("a", 1, 2) + f.at("c", 1) + f.at("tunnel", 1, 2)
    packet = xspec.tunnelled(f.at("back", 1)[0], f.router, sent(f, to))
    again = xspec.tunnelled(f.router, f.tunnel_end, onward(f, to, "00011"))
    check(xbed, packet, [("a", onward(f, to, "11000")), ("c", plain(f, to[2])), ("c", again)])


def test_the_a_bit_hides_the_other_branches(xbed, family):
    f = family
    to = f.at("a", 1, 2) + f.at("b", 1, 2) + f.at("tunnel", 1, 2) + f.at("c", 1)

    def copy(marks):
        return onward(f, hidden(f, to, marks), marks, flags=A)

    inside = xspec.tunnelled(f.router, f.tunnel_end, copy("0000110"))
    copies = [("a", copy("1100000")), ("b", copy("0011000")), ("c", inside), ("c", plain(f, to[6]))]
    check(xbed, sent(f, to, flags=A), copies, on_xdp=False)


def test_addresses_that_the_a_bit_has_zeroed_are_no_fault(xbed, family):
    to = family.at("c", 1, 2, 3, 4)
    packet = sent(family, hidden(family, to, "0101"), "0101", flags=A)
    check(xbed, packet, [("c", plain(family, to[1])), ("c", plain(family, to[3]))])


def test_the_x_bit_keeps_the_list_to_the_end(xbed, family):
    f = family
    to = [*f.at("a", 1), f.host("c"), *f.at("c", 1)]
    to_the_host = xspec.tunnelled(f.router, to[2], onward(f, to, "001", flags=X))
    copies = [("a", onward(f, to, "100", flags=X)), ("c", onward(f, to, "010", flags=X))]
    check(xbed, sent(f, to, flags=X), [*copies, ("c", to_the_host)])


def test_with_the_x_bit_any_payload_is_carried(xbed, family):
    to, esp = family.at("a", 1), {"flags": X, "payload_type": 50}
    check(xbed, sent(family, to, **esp), [("a", onward(family, to, "1", **esp))])


def test_the_d_bit_gives_each_copy_its_dscp_and_keeps_ecn(xbed, family):
    f, dscps = family, [10, 34, 46, 0, 8]
    to = f.at("a", 1, 2) + f.at("c", 1, 2) + f.at("a", 3)
    copies = [
        ("a", onward(f, to, "11001", dscps=dscps, tos=34 << 2 | 1)),
        ("c", plain(f, to[2], tos=46 << 2 | 1)),
        ("c", plain(f, to[3], tos=1)),
    ]
    check(xbed, sent(f, to, dscps=dscps, tos=46 << 2 | 1), copies)


def test_the_longest_list_is_copied_to_everyone(make_lab, datapath, family):
    wide = {"mtus": [{"link": ["s", "r"], "mtu": 3000}, {"link": ["r", "a"], "mtu": 3000}]}
    bed = XcastBed(make_lab(datapath=datapath, **fields() | wide), datapath)
    count = 127 if family.version == 4 else 125
    to, ports = family.at("c", *range(1, count + 1)), list(range(1, count + 1))
    copies = [("c", plain(family, *each)) for each in zip(to, ports, strict=True)]
    check(bed, sent(family, to, ports=ports), copies)

    to[::2] = family.at("a", *range(1, len(to[::2]) + 1))
    marks = ("10" * count)[:count]
    copies = [("a", onward(family, to, marks, ports=ports)), *copies[1::2]]
    # In IPv6 the list is longer than the MTU towards c.
    check(bed, sent(family, to, ports=ports), copies, on_xdp=family.version == 4)


def test_a_list_is_never_fragmented_and_its_sender_hears_the_mtu(xbed, family):
    f = family
    to = f.at("b", 1, 2) + f.at("a", 1, 2)
    fits = bytes(NARROW - len(sent(f, to, payload=b"")))
    copies = [
        (host, onward(f, to, marks, payload=fits)) for host, marks in (("b", "1100"), ("a", "0011"))
    ]
    check(xbed, sent(f, to, payload=fits), copies)

    big = fits + b"!"
    copies = [("b", plain(f, address, payload=big)) for address in to[:2]]
    copies += [("a", onward(f, to, "0011", payload=big)), notice(f, to, "1100", big, mtu=NARROW)]
    check(xbed, sent(f, to, payload=big), copies, on_xdp=False)


def test_a_unicast_copy_that_is_too_big_draws_the_usual_error(xbed, family):
    big, to = bytes(NARROW - 20), family.at("b", 1)
    too_big = 3 if family.version == 4 else 2
    seen = xbed.check(sent(family, to, payload=big), "replicated", [], errors=[too_big])
    assert seen.names("copies") == {"too_big": 1}


@pytest.mark.parametrize("ports", [None, [1, 2, 3]])
def test_the_sender_is_told_of_forbidden_and_reflected_destinations(xbed, family, ports):
    f = family
    to = [f.forbidden, *f.at("c", 1), *f.at("back", 1)]
    c_port, s_port = ports[1:] if ports else (5004, 5004)
    copies = [("c", plain(f, to[1], c_port)), ("s", plain(f, to[2], s_port))]
    seen = check(
        xbed, sent(f, to, ports=ports), [*copies, notice(f, to, "101", ports=ports)], on_xdp=False
    )
    assert seen.names("copies") == {"denied": 1, "unicast": 1, "reflected": 1, "reply": 1}


def test_a_ping_is_answered(xbed, family):
    to = [family.sender]
    answer = notice(family, to, "0", channel=9)
    check(xbed, sent(family, to, channel=9), [answer], outcome="discovery", on_xdp=False)


def test_a_probe_goes_as_far_as_a_list_can_and_reaches_no_host(xbed, family):
    f, probe = family, {"source_port": 0}
    to = f.at("a", 1) + f.at("c", 1, 2) + f.at("b", 1)
    copies = [("a", onward(f, to, "1000", **probe)), ("b", onward(f, to, "0001", **probe))]
    seen = check(xbed, sent(f, to, **probe), copies, outcome="discovery", on_xdp=False)
    assert seen.names("copies") == {"request": 2}

    full = bytes(1500 - len(sent(f, to, payload=b"")))
    copies = [("a", onward(f, to, "1000", payload=full, **probe))]
    copies += [notice(f, to, "0001", full, mtu=NARROW, **probe)]
    check(xbed, sent(f, to, payload=full, **probe), copies, outcome="discovery", on_xdp=False)


def test_a_refused_sender_is_told_and_nothing_is_copied(xbed, family):
    f, to = family, family.at("c", 1, 2)
    check(xbed, sent(f, to, hop_limit=1), [notice(f, to, "11")], outcome="hop_limit", on_xdp=False)
    for source, outcome in ((f.forbidden, "sender_denied"), (f.at("a", 9)[0], "reverse_path")):
        answer = ("s", xspec.notice(f.router, source, to, PAYLOAD, "11"))
        check(xbed, xspec.xcast(source, to, PAYLOAD), [answer], outcome=outcome, on_xdp=False)


def test_a_frame_for_the_groups_ethernet_address_is_taken_too(xbed, family):
    mac = bytes.fromhex("01005e0000fe" if family.version == 4 else "333300000114")
    to, send = family.at("c", 1, 2), xbed.captures["s"].socket.send
    copies = [("c", plain(family, address)) for address in to]
    check(xbed, sent(family, to), copies, send=lambda frame: send(mac + frame[6:]))


@pytest.mark.parametrize("how", ODD_FRAMES)
def test_any_frame_that_the_kernel_takes_is_served(xbed, family, how):
    to = family.at("c", 1, 2)
    copies = [("c", plain(family, address)) for address in to]
    xbed.check(sent(family, to), "replicated", copies, send=xbed.send_as(**how))


def test_an_ethernet_trailer_is_not_copied(xbed, family):
    to = family.at("a", 1, 2) + family.at("c", 1)
    copies = [("a", onward(family, to, "110")), ("c", plain(family, to[2]))]
    check(xbed, sent(family, to) + b"trailer", copies)


def test_ipv4_may_go_without_a_udp_checksum(xbed):
    def without(packet):
        return spec.edit(packet, len(packet) - len(PAYLOAD) - 2, bytes(2))

    to = IPV4.at("c", 1)
    check(xbed, without(sent(IPV4, to)), [("c", without(plain(IPV4, to[0])))])


def test_ipv6_may_have_a_hop_by_hop_header(xbed):
    def alerted(packet):
        return spec.ipv6(IPV6.sender, "ff02::114", 0, spec.ROUTER_ALERT + packet[40:], packet[7])

    to = IPV6.at("a", 1, 2) + IPV6.at("c", 1)
    copies = [("a", alerted(onward(IPV6, to, "110"))), ("c", plain(IPV6, to[2]))]
    check(xbed, alerted(sent(IPV6, to)), copies)


def edited(f, packet, offset, value):
    """A byte of the Xcast header changed, with a checksum to match."""
    start, at = (20, 2) if f.version == 4 else (40, 6)
    length = packet[29] * 4 if f.version == 4 else packet[41] * 8 + 8
    header = spec.edit(spec.edit(packet[start : start + length], offset, value), at, bytes(2))
    return spec.edit(packet, start, spec.with_checksum(header, at))


def shortened(f, packet, length):
    body = packet[20 if f.version == 4 else 40 :][:length]
    return spec.ip(f.sender, xspec.ALL_XCAST[f.version], 253 if f.version == 4 else 43, body)


def good(f):
    return sent(f, f.at("c", 1, 2))


def with_address(ipv4, ipv6):
    return lambda f: sent(f, [*f.at("c", 1), ipv4 if f.version == 4 else ipv6])


def core(f):
    return 0 if f.version == 4 else 4


MALFORMED = {
    "shorter than its IP length": ("truncated", lambda f: good(f)[:-1]),
    "cut in the fixed part": ("truncated", lambda f: shortened(f, good(f), 10)),
    "cut in the list": ("truncated", lambda f: shortened(f, good(f), 20 if f.version == 4 else 40)),
    "version 2": ("bad_header", lambda f: edited(f, good(f), core(f), 0x20)),
    "no destinations": ("bad_length", lambda f: edited(f, good(f), core(f) + 1, 0)),
    "more destinations than room": ("bad_length", lambda f: edited(f, good(f), core(f) + 1, 3)),
    "a D bit with no DSCPs": ("bad_length", lambda f: edited(f, good(f), core(f), 0x12)),
    "a changed channel": (
        "bad_checksum",
        lambda f: spec.edit(good(f), 26 if f.version == 4 else 50, 1),
    ),
    "an empty bitmap": ("bad_bitmap", lambda f: sent(f, f.at("c", 1, 2), "00")),
    "a bit beyond the list": ("bad_bitmap", lambda f: sent(f, f.at("c", 1, 2), "111")),
    "port 0 in the list": ("bad_ports", lambda f: sent(f, f.at("c", 1, 2), ports=[1, 0])),
    "port 0 and no list": ("bad_ports", lambda f: sent(f, f.at("c", 1, 2), port=0)),
    "a wrong UDP length": (
        "bad_length",
        lambda f: spec.edit(good(f), len(good(f)) - len(PAYLOAD) - 3, 9),
    ),
    "TCP without the X bit": ("bad_header", lambda f: sent(f, f.at("c", 1), payload_type=6)),
    "one host twice": ("repeated_address", lambda f: sent(f, f.at("c", 1, 2, 1), ports=[1, 2, 3])),
    "a group": ("bad_address", with_address("239.1.1.1", "ff0e::1")),
    "loopback": ("bad_address", with_address("127.0.0.1", "::1")),
    "link-local": ("bad_address", with_address("169.254.1.1", "fe80::1")),
    "unspecified": ("bad_address", with_address("0.0.0.0", "::")),
    "broadcast or mapped": ("bad_address", with_address("255.255.255.255", "::ffff:198.19.12.2")),
}


@pytest.mark.parametrize("name", MALFORMED)
def test_a_malformed_packet_is_counted_and_dropped(xbed, family, name):
    outcome, make = MALFORMED[name]
    check(xbed, make(family), [], outcome=outcome)


@pytest.mark.parametrize(
    ("outcome", "header"),
    [
        ("bad_header", {"flags": 0x2000}),
        ("bad_header", {"flags": 0x0010}),
        ("bad_header", {"options": bytes([1, 1, 1, 0])}),
    ],
)
def test_ipv4_fragments_and_options_are_refused(xbed, outcome, header):
    packet = spec.ipv4(IPV4.sender, "224.0.0.254", 253, good(IPV4)[20:], **header)
    check(xbed, packet, [], outcome=outcome)


def test_a_wrong_ipv4_header_checksum_is_refused(xbed):
    check(xbed, spec.edit(good(IPV4), 4, struct.pack("!H", 1)), [], outcome="bad_checksum")


def test_an_ipv6_source_cannot_pass_for_a_known_ipv4_sender(xbed):
    check(xbed, good(IPV4), [("c", plain(IPV4, address)) for address in IPV4.at("c", 1, 2)])
    packet = xspec.xcast(f"::ffff:{IPV4.sender}", IPV6.at("c", 1, 2), PAYLOAD)
    check(xbed, packet, [], outcome="sender_denied", on_xdp=False)


def test_other_traffic_is_routed_untouched(xbed, family):
    f, to = family, family.at("c", 1)[0]
    in_transit = xspec.tunnelled(f.sender, to, good(f))
    xbed.check(in_transit, None, [("c", xspec.tunnelled(f.sender, to, good(f), hop_limit=63))])
    xbed.check(xspec.udp(f.sender, to, 5004, PAYLOAD), None, [("c", plain(f, to))])


def test_allowing_all_of_ipv6_does_not_allow_ipv4(make_xbed):
    bed = make_xbed(allow={"senders": ["::/0"]})
    assert bed.inject(good(IPV4)).names("packets") == {"sender_denied": 1}
    assert bed.inject(good(IPV6), 2).names("packets") == {"replicated": 1}


def test_a_loose_check_takes_any_route_back_and_needs_one(make_xbed, family):
    bed, to = make_xbed(allow={"reverse_path": "loose"}), family.at("c", 1)
    for network, outcome in (("a", "replicated"), ("nowhere", "reverse_path")):
        packet = xspec.xcast(family.at(network, 9)[0], to, PAYLOAD)
        assert bed.inject(packet).names("packets") == {outcome: 1}


def test_a_sender_over_its_limit_is_told(make_xbed, datapath, family):
    bed, to = make_xbed(datapath, limits={"copies_per_second": 64}), family.at("c", *range(1, 66))
    bed.check(sent(family, to), "rate_limited", [notice(family, to, "1" * 65)])


def test_a_neighbour_is_used_only_while_its_hello_holds(make_xbed, datapath, family):
    bed, to = make_xbed(datapath), family.at("c", 1, 2)
    bed.announce(family, "c")
    bed.check(sent(family, to), "replicated", [("c", onward(family, to, "11"))])
    bed.announce(family, "c", hold=1)
    bed.agent.kill()  # so it is the program that sees the time
    wait_until(lambda: "unicast" in bed.inject(sent(family, to), 1).names("copies"), "X2U")
