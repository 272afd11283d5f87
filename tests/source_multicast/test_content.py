"""Content in, and exactly these packets out, for the SCR, the TR and the ACR on both back ends."""

import random
import time

import pytest

from fanlab.waiting import wait_until
from support import policy, routers, spec, sspec, xspec
from support.sbed import (
    BEHIND,
    BFRS,
    FAR_SENDER,
    ROUTER,
    SENDER,
    SmBed,
    copy,
    fields,
    new_identifier,
    request,
)
from support.spec import packed
from support.xbed import IPV4, IPV6

pytestmark = pytest.mark.kernel

PAYLOAD = b"an odd number of bytes."
ID = "200:0:2:fa0:138c:1:2:3"


def core(bfr_ids, identifier=ID, payload=PAYLOAD, source=FAR_SENDER, **more):
    return sspec.in_core(source, identifier, bfr_ids, payload, **more)


def onward(bfr_ids, *args, **more):
    return core(bfr_ids, *args, hop_limit=63, **more)


def check(bed, packet, copies, *, on_xdp=True, outcome="replicated", host="a", **how):
    seen = bed.check(packet, outcome, copies, host=host, **how)
    assert seen.backends() == {bed.datapath if on_xdp else "tc"}
    return seen


def test_a_tr_sends_each_neighbour_its_own_bits(sbed):
    copies = [("a", onward([2, 63])), ("b", onward([64, 65, 120]))]
    assert check(sbed, core([2, 63, 64, 65, 120]), copies).names("copies") == {"forwarded": 2}


def test_one_copy_keeps_its_bits_its_class_and_its_tag(sbed):
    fields = {"tos": 0xB9, "tag": 777}
    check(sbed, core([64, 120], **fields), [("b", onward([64, 120], **fields))])


@pytest.mark.parametrize("identifier", ["ff02::1", "fe80::1", "::1", "::", ROUTER])
def test_an_identifier_may_look_like_any_address(sbed, identifier):
    check(sbed, core([64], identifier), [("b", onward([64], identifier))])


def test_tunnels_cross_plain_routers(sbed):
    """One is configured, and shared. A BFER that it does not lead to gets its own."""
    ends = {IPV6.tunnel_end: [121, 123], BFRS[124]: [124], BFRS[125]: [125]}
    copies = [("c", xspec.tunnelled(ROUTER, end, onward(ids))) for end, ids in ends.items()]
    seen = check(sbed, core([121, 123, 124, 125]), copies)
    assert seen.names("copies") == {"tunnelled": 3}


def test_a_tunnel_ends_here(sbed):
    check(sbed, xspec.tunnelled(BFRS[2], ROUTER, core([64])), [("b", onward([64]))])


def test_all_127_bits(sbed):
    identifier = sbed.as_acr(IPV6.at("c", 1))
    ends = {IPV6.tunnel_end: BEHIND["tunnel"], BFRS[124]: [124], BFRS[125]: [125]}
    copies = [(host, onward(BEHIND[host], identifier)) for host in "ab"]
    copies += [("c", xspec.tunnelled(ROUTER, e, onward(i, identifier))) for e, i in ends.items()]
    copies += [copy(FAR_SENDER, IPV6.at("c", 1)[0], PAYLOAD)]
    seen = check(sbed, core(range(1, 128), identifier), copies, on_xdp=False)
    sent = {"forwarded": 2, "tunnelled": 3, "unicast": 1}
    assert seen.names("copies") == sent | {"no_route": 1, "unknown_router": 1}


@pytest.mark.parametrize("seed", range(8))
def test_random_bit_strings_are_partitioned_as_section_6_5_says(sbed, seed):
    rng = random.Random(seed)
    bits = rng.sample(range(2, 121), rng.choice([1, 2, 5, 60]))
    payload = rng.randbytes(rng.choice([0, 1, 500, 1200]))
    shares = {host: [n for n in bits if n in BEHIND[host]] for host in "ab"}
    copies = [(host, onward(ids, ID, payload)) for host, ids in shares.items() if ids]
    check(sbed, core(bits, ID, payload), copies)


def test_the_bift_follows_the_routes(sbed):
    def behind_b():
        bift = sbed.report()["source_multicast"]["bift"]
        return [entry["bfr_ids"] for entry in bift if entry["interface"] == "to-b"]

    check(sbed, core([2, 3, 64]), [("a", onward([2, 3])), ("b", onward([64]))])
    routers.ip(sbed.lab, "r", f"route add {BFRS[3]} via {IPV6.host('b')}")
    try:
        moved = {"a": [onward([2])], "b": [onward([3, 64])]}
        wait_until(lambda: sbed.inject(core([2, 3, 64]), 2, host="a").packets == moved, "the BIFT")
        routers.hang_up(sbed.agent, "reloaded")  # it writes its status
        wait_until(lambda: behind_b() == [[3, *BEHIND["b"]]], "the status")
    finally:
        routers.ip(sbed.lab, "r", f"route del {BFRS[3]}")
        routers.hang_up(sbed.agent, "reloaded")


def test_an_acr_makes_plain_udp_with_each_receivers_port(sbed):
    to, ports = IPV6.at("c", 1, 2, 2) + IPV6.at("back", 9), [1, 5004, 65535, 7]
    packet = core([1], sbed.as_acr(to, ports), tos=0xB8)
    copies = [copy(FAR_SENDER, a, PAYLOAD, p, tos=0xB8) for a, p in zip(to, ports, strict=True)]
    assert check(sbed, packet, copies).names("copies") == {"unicast": 4}


def test_an_acr_delivers_and_forwards_the_rest(sbed):
    identifier = sbed.as_acr(to := IPV6.at("c", 1))
    copies = [copy(FAR_SENDER, to[0], PAYLOAD), ("b", onward([64], identifier))]
    check(sbed, core([1, 64], identifier), copies)


def test_without_a_tuple_it_still_forwards_the_rest(sbed):
    seen = check(sbed, core([1, 64]), [("b", onward([64]))], on_xdp=False)
    assert seen.names("copies") == {"forwarded": 1, "no_tuple": 1}


def test_ipv4_receivers_get_ipv4_from_the_senders_ipv4_address(sbed):
    identifier = sbed.as_acr(IPV6.at("c", 1))
    sbed.exchange("a", sbed.order(identifier, sspec.ADDITION, 2, IPV4.at("c", 5, 6)), answers="a")
    seen = sbed.inject(core([1], identifier, tag=2), 3, host="a")
    ipv6, *ipv4 = seen.packets["c"]
    assert ipv6 == copy(FAR_SENDER, IPV6.at("c", 1)[0], PAYLOAD)
    source = IPV4.at("a", 94)[0]
    for packet, to in zip(ipv4, IPV4.at("c", 5, 6), strict=True):
        expected = spec.ipv4(source, to, 17, spec.udp(source, to, 5004, PAYLOAD), 63, flags=0)
        assert spec.internet_sum(packet[:20]) == 0xFFFF
        assert spec.edit(spec.edit(packet, 4, bytes(2)), 10, expected[10:12]) == expected


@pytest.mark.parametrize("count", [128, 129, 400])
def test_a_long_dfib(sbed, count):
    to = IPV6.at("c", *range(1, count + 1))
    identifier = sbed.as_acr(to)
    copies = [copy(FAR_SENDER, address, PAYLOAD) for address in to]
    seen = sbed.check(core([1], identifier, tag=99), "replicated", copies, host="a")
    assert seen.names("copies") == {"unicast": count}


def test_a_receiver_is_served_from_its_operations_tag_until_it_is_deleted(sbed):
    first, second = IPV6.at("c", 1, 2)
    identifier = sbed.as_acr([first])
    sbed.exchange("a", sbed.order(identifier, sspec.ADDITION, 2, [second]), answers="a")

    def served(tag, *to):
        check(sbed, core([1], identifier, tag=tag), [copy(FAR_SENDER, a, PAYLOAD) for a in to])

    served(1, first)
    served(2, first, second)
    sbed.exchange("a", sbed.order(identifier, sspec.DELETION, 3, [first]), answers="a")
    served(2, second)


def test_the_scr_inserts_the_bit_string(sbed):
    identifier = sbed.as_scr()
    copies = [(h, onward([n], identifier, source=SENDER)) for h, n in (("a", 2), ("b", 64))]
    copies += [copy(SENDER, IPV6.at("c", 1)[0], PAYLOAD)]
    check(sbed, sspec.to_scr(SENDER, ROUTER, identifier, PAYLOAD), copies, host="s")


def test_an_scr_with_an_ipv4_receiver_of_its_own_pays_for_its_bier_copies(make_lab):
    bed = SmBed(make_lab(datapath="tc", **fields(limits={"copies_per_second": 64})), "tc")
    identifier = bed.as_scr(IPV4)
    packet = sspec.to_scr(SENDER, ROUTER, identifier, PAYLOAD)
    start = time.monotonic()
    seen = bed.inject(
        packet, counted=500, send=lambda f: [bed.captures["s"].socket.send(f) for _ in range(500)]
    )
    copies = seen.names("copies")
    assert 0 < copies["forwarded"] + copies["unicast"] <= 64 * (1 + time.monotonic() - start)
    assert seen.names("packets")["rate_limited"] == 500 - copies["forwarded"] // 2


def test_a_rule_about_the_sender_steers_its_bier_copies(sbed):
    with policy.rule(sbed.lab, "r", 6, f"from {FAR_SENDER} lookup 7"):
        policy.run_ip(sbed.lab, "r", 6, f"route replace {BFRS[3]} via {IPV6.host('b')} table 7")
        routers.hang_up(sbed.agent, "reloaded")  # by then it has heard of both
        (other,) = IPV6.at("a", 0x5F)
        check(sbed, core([3]), [("b", onward([3]))])
        check(sbed, core([3], source=other), [("a", onward([3], source=other))])
    routers.hang_up(sbed.agent, "reloaded")


def test_an_operation_rides_with_content_as_far_as_the_scr(sbed):
    identifier = new_identifier()
    first, second = IPV6.at("c", 1, 2)
    sbed.ask(identifier, sspec.NOTIFICATION, 1, [first])
    sids = request(identifier, sspec.ADDITION, 2, [second])
    packet = sspec.content(SENDER, ROUTER, identifier, *sids, payload=PAYLOAD)
    seen = sbed.inject(packet, 2)
    assert seen.packets["c"] == [copy(SENDER, first, PAYLOAD)]
    assert sspec.sids_of(seen.packets["s"][0])[0][:2] == bytes([1, sspec.ACK])
    both = [copy(SENDER, address, PAYLOAD) for address in (first, second)]
    check(sbed, sspec.to_scr(SENDER, ROUTER, identifier, PAYLOAD, tag=2), both, host="s")


def test_another_host_cannot_use_a_live_identifier(sbed):
    other = IPV6.at("back", 66)[0]
    sbed.check(sspec.to_scr(other, ROUTER, sbed.as_scr(), PAYLOAD), "wrong_sender", [])
    identifier = sbed.as_acr(IPV6.at("c", 1))
    sbed.check(core([1], identifier, source=other), "wrong_sender", [], host="a")


def test_content_for_no_session_draws_an_error_for_its_sender(sbed):
    seen = sbed.inject(sspec.to_scr(SENDER, ROUTER, ID, PAYLOAD), 1)
    assert seen.names("packets") == {"unknown_session": 1}
    (answer,) = seen.packets.pop("s")
    assert sspec.sids_of(answer) == [sspec.ms_header(sspec.ACK, 0, 0, status=1), packed(ID)]
    assert not seen.packets


GOOD = core([64])
REFUSED = {
    "core format on an access link": ("s", core([64], source=SENDER), "core_on_access"),
    "and in a tunnel": ("c", xspec.tunnelled(BFRS[124], ROUTER, GOOD), "core_on_access"),
    "a sender that is not allowed": (
        "a",
        sspec.to_scr(IPV6.forbidden, ROUTER, ID, PAYLOAD),
        "sender_denied",
    ),
    "a forged source": ("c", sspec.to_scr(SENDER, ROUTER, ID, PAYLOAD), "reverse_path"),
    "no tuple at the ACR": ("a", core([1]), "unknown_session"),
    "hop limit 1": ("a", core([64], hop_limit=1), "hop_limit"),
    "no bit": ("a", core([]), "bad_bitmap"),
    "a destination that is not the identifier": ("a", spec.edit(GOOD, 39, 9), "bad_header"),
    "TCP": ("a", spec.edit(GOOD, 40, 6), "bad_header"),
    "no payload": ("a", spec.edit(GOOD, 40, 59), "bad_header"),
    "a header shorter than its segments": ("a", spec.edit(GOOD, 41, 4), "bad_length"),
    "a header longer than the packet": ("a", spec.edit(GOOD, 41, 200), "truncated"),
    "a wrong last entry": ("a", spec.edit(GOOD, 44, 3), "bad_length"),
    "a packet longer than its frame": ("a", GOOD[:-1], "truncated"),
    "half a UDP header": ("a", spec.cut(GOOD, 100), "truncated"),
    "a wrong UDP length": ("a", spec.edit(GOOD, 101, 9), "bad_length"),
    "no MS.Header": ("s", sspec.alone(SENDER, ROUTER, bytes(16), packed(ID)), "bad_header"),
}


@pytest.mark.parametrize(("host", "packet", "outcome"), REFUSED.values(), ids=REFUSED)
def test_bad_input_is_counted_and_goes_nowhere(sbed, host, packet, outcome):
    seen = sbed.inject(packet, host=host)
    assert (seen.names("packets"), seen.packets) == ({outcome: 1}, {})


def test_other_srv6_traffic_passes_untouched(sbed):
    to, then = IPV6.at("b", 1, 2)
    datagram = spec.udp(SENDER, then, 5004, PAYLOAD)
    for sids in ([to, then], [to, sspec.START, then], [sspec.START]):
        header = sspec.srh(*map(packed, sids), next_header=17)
        packet = spec.ipv6(SENDER, to, 43, header + datagram)
        sbed.check(packet, None, [spec.routed(packet)])


def test_content_for_another_scr_passes(sbed):
    packet = sspec.to_scr(SENDER, BFRS[2], ID, PAYLOAD)
    sbed.check(packet, "transit", [spec.routed(packet)])
