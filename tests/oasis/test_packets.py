"""OASIS packets in, and exactly these packets out, on both back ends."""

import itertools
import random
from ipaddress import ip_address

import pytest

from fanlab.waiting import wait_until
from support import obed, ospec, routers, spec, xspec
from support.capture import Capture, upper
from support.obed import NEIGHBOUR, PEERS, ROUTER, OasisBed, prefix
from support.xbed import IPV4, IPV6

pytestmark = pytest.mark.kernel

ORIGIN = IPV6.at("a", 0x999)[0]
_numbers = itertools.count(1)


@pytest.fixture(scope="module")
def bed(make_module_lab, datapath):
    return OasisBed(make_module_lab(datapath=datapath, **obed.fields()), datapath)


@pytest.fixture
def group(family):
    return str(ip_address(family.group) + next(_numbers))


def native(group, payload=b"hello", source=None, **fields):
    family = IPV6 if ":" in group else IPV4
    return xspec.udp(source or family.at("a", 9)[0], group, 5004, payload, **fields)


INNER = native(IPV6.group)


def arriving(prefixes, inner=INNER, to=ROUTER, **fields):
    return ospec.oasis(ORIGIN, to, prefixes, inner, **fields)


def leaving(host, to, prefixes, inner=INNER, **fields):
    return host, ospec.oasis(ORIGIN, PEERS.get(to, to), prefixes, inner, hop_limit=63, **fields)


def check(bed, packet, copies, *, on_xdp=True, outcome="replicated", host="a"):
    seen = bed.check(packet, outcome, copies, host=host)
    assert seen.backends() == {bed.datapath if on_xdp else "tc"}
    return seen


def test_prefixes_are_grouped_by_next_hop_with_no_state(bed):
    listed = [prefix(bits) for bits in ("0001", "0011", "1000", "0010", "0100", "1100")]
    copies = [
        leaving("a", "0001", [prefix("0001"), prefix("0010")], tos=0xB9),
        leaving("b", "0011", [prefix("0011"), prefix("0100")], tos=0xB9),
        leaving("c", "1000", [prefix("1000")], tos=0xB9),
        leaving("c", IPV6.tunnel_end, [prefix("1100")], tos=0xB9),
    ]
    assert check(bed, arriving(listed, tos=0xB9), copies).names("copies") == {"forwarded": 4}


def test_a_prefix_that_covers_the_router_is_narrowed_by_the_mft(bed, group):
    bed.listen(group, "0001", "0100", "1000")
    inner = native(group)
    near, far = (
        leaving("a", "0001", [prefix("0001")], inner),
        leaving("b", "0100", [prefix("0100", 2)], inner),
    )
    check(bed, arriving([prefix("0100", 1)], inner), [near, far])
    check(bed, arriving([prefix("0010", 2)], inner), [near])
    check(bed, arriving([prefix("0000")], inner), [], outcome="no_listeners")
    bed.tell("a", bed.update("0001", group, ospec.LEAVE))
    check(bed, arriving([prefix("0100", 1)], inner), [far])


def test_listeners_get_native_multicast_only_if_a_prefix_covers_the_router(bed, family, group):
    bed.join(family, "s", xspec.TO_EX, group)
    for payload in (b"", bytes(1200)):
        inner = native(group, payload, hop_limit=99)
        delivered = ("s", native(group, payload, hop_limit=63))
        onward = leaving("b", "0100", [prefix("0100")], inner)
        check(bed, arriving([prefix("0100"), prefix("0000")], inner), [delivered, onward])
        check(bed, arriving([prefix("0000", 80)], inner), [delivered])
        check(bed, arriving([prefix("0100")], inner), [onward])
    own = ospec.oasis(ROUTER, ROUTER, [prefix("0000")], inner)
    check(bed, own, [], outcome="no_listeners")


def test_a_source_starts_with_its_routers_prefix_neighbours(bed, family, group):
    bed.listen(group, "0001", "0100")
    inner = native(group, source=family.sender, hop_limit=9, tos=0x28)
    expected = {"a": ("0001", 4), "b": ("0100", 2)}
    seen = bed.inject(inner, 2, counted=2, send=bed.send_to_group("s"))
    assert spec.without_flow_label(seen.packets) == {
        host: [ospec.oasis(ROUTER, PEERS[bits], [prefix(bits, length)], inner, 8, 0x28)]
        for host, (bits, length) in expected.items()
    }


def test_a_list_that_would_not_fit_is_split(bed):
    inner = native(IPV6.group, bytes(1400 - 40 - 8 - 16 - 48))
    copies = [leaving("b", bits, [prefix(bits)], inner) for bits in ("0011", "0100")]
    check(bed, arriving([prefix("0011"), prefix("0100")], inner), copies)


def test_a_packet_for_a_relay_passes_and_is_narrowed_there(bed, group):
    bed.listen(group, "0100")
    inner = native(group)
    passing = arriving([prefix("0011", 0)], inner, PEERS["0011"], flags=ospec.DIRECT)
    check(bed, passing, [("b", spec.routed(passing))], outcome="transit", on_xdp=False)
    ours = arriving([prefix("0000", 0)], inner, flags=ospec.DIRECT)
    check(bed, ours, [leaving("b", "0100", [prefix("0100", 2)], inner)])


def test_a_detour_goes_to_each_neighbour_once_and_then_back(bed):
    """No route leads to this peer."""
    lost, (a, b), end = [prefix("1110")], NEIGHBOUR.values(), IPV6.tunnel_end

    def goes(trail, host, to, then):
        seen = check(bed, arriving(lost, trail=trail), [leaving(host, to, lost, trail=then)])
        assert seen.names("copies") == {"detoured": 1}

    goes([], "c", end, [ROUTER])
    goes([end], "a", a, [end, ROUTER])
    goes([end, ROUTER, a], "b", b, [end, ROUTER, a])
    goes([a, end, ROUTER, b], "c", end, [a, end, ROUTER, b])
    full = IPV6.at("a", *range(0x20, 0x30))
    for trail, fate in (([ROUTER, a, b, end], "dead_end"), (full, "no_route")):
        assert check(bed, arriving(lost, trail=trail), [], on_xdp=False).names("copies") == {
            fate: 1
        }


def test_a_detour_follows_the_routes_unless_they_lead_back(bed):
    to, (a, b) = [prefix("0011")], NEIGHBOUR.values()
    check(bed, arriving(to, trail=[a]), [leaving("b", "0011", to, trail=[a, ROUTER])])
    check(bed, arriving(to, trail=[b]), [leaving("c", IPV6.tunnel_end, to, trail=[b, ROUTER])])


def test_a_narrowed_prefix_leaves_the_trail_behind(bed, group):
    bed.listen(group, "0001")
    packet = arriving([prefix("0010", 2)], native(group), trail=[NEIGHBOUR["a"]])
    check(bed, packet, [leaving("a", "0001", [prefix("0001")], native(group))])


def test_a_lost_datagram_is_rebuilt_and_its_late_original_dropped(bed, family, group):
    bed.join(family, "s", xspec.TO_EX, group)
    block, payloads = next(_numbers), (b"a longer one", b"short")
    first, second = (native(group, payload) for payload in payloads)
    delivered = [("s", native(group, payload, hop_limit=63)) for payload in payloads]
    coded = ospec.group_key(group) + bytes(
        x ^ y for x, y in itertools.zip_longest(first, second, fillvalue=0)
    )
    here = [prefix("0000")]
    check(bed, arriving(here, first, coding=(block, 1)), delivered[:1], on_xdp=False)
    seen = bed.inject(
        arriving(here, coded, coding=(block, 3), next_header=59), 1, counted=2, host="a"
    )
    assert (seen.names("packets"), seen.packets) == (
        {"to_agent": 1, "replicated": 1},
        {"s": [delivered[1][1]]},
    )
    check(bed, arriving(here, second, coding=(block, 2)), [], outcome="duplicate", on_xdp=False)


ONE = [prefix("0100")]
GOOD = arriving(ONE)
REFUSED = {
    "a prefix twice": (arriving(ONE * 2), "repeated_address"),
    "a prefix within another": (
        arriving([prefix("0010"), *ONE, prefix("0011", 3)]),
        "repeated_address",
    ),
    "a prefix of 81 bits": (arriving([prefix("0100", 81)]), "bad_length"),
    "no prefix": (arriving([]), "bad_length"),
    "33 prefixes": (arriving([ospec.prefix(f"{n}::", ROUTER) for n in range(33)]), "bad_length"),
    "more prefixes than fit": (spec.edit(GOOD, 46, 2), "bad_length"),
    "a trail that is not there": (spec.edit(GOOD, 47, 1), "bad_length"),
    "a trail of 17": (spec.edit(arriving(ONE, trail=[ROUTER]), 47, 17), "bad_length"),
    "an unknown flag": (arriving(ONE, flags=4), "bad_header"),
    "UDP": (arriving(ONE, next_header=17), "bad_header"),
    "nothing, and no coding": (arriving(ONE, next_header=59), "bad_header"),
    "a coded datagram with no group": (
        arriving(ONE, b"short", next_header=59, coding=(1, 1)),
        "truncated",
    ),
    "a cut header": (spec.cut(GOOD, 56), "truncated"),
    "a cut packet inside": (spec.cut(GOOD, 80), "truncated"),
    "a longer packet inside": (spec.cut(GOOD, len(GOOD) - 1), "bad_length"),
    "unicast inside": (arriving(ONE, native(IPV6.at("b", 1)[0])), "bad_address"),
    "a link-local group": (arriving(ONE, native("ff02::1")), "bad_address"),
    "a wrong IPv4 checksum": (arriving(ONE, spec.edit(native(IPV4.group), 8, 1)), "bad_checksum"),
    "a source that is not allowed": (
        arriving(ONE, native(IPV6.group, source=IPV6.forbidden)),
        "sender_denied",
    ),
    "hop limit 1": (arriving(ONE, hop_limit=1), "hop_limit"),
}


@pytest.mark.parametrize(("packet", "outcome"), REFUSED.values(), ids=REFUSED)
def test_bad_input_is_counted_and_goes_nowhere(bed, packet, outcome):
    bed.check(packet, outcome, [], host="a")


def test_a_host_cannot_send_it_and_a_stranger_gets_no_copy(bed):
    bed.check(GOOD, "core_on_access", [], host="s")
    seen = check(bed, arriving([ospec.prefix("f000::", ORIGIN, 4)]), [], on_xdp=False)
    assert seen.names("copies") == {"unknown_router": 1}


def test_no_damage_makes_the_router_deliver_twice(bed):
    rng, group = random.Random(0), "ff15::d"
    bed.join(IPV6, "s", xspec.TO_EX, group)
    whole = arriving(
        [prefix(bits) for bits in ("0000", "0011", "0100")], native(group), trail=[ORIGIN]
    )
    for _ in range(300):
        packet = whole
        for _ in range(rng.randint(1, 3)):
            packet = spec.edit(
                packet,
                rng.choice([40, 41, *range(45, 88)]),
                rng.choice([0, 1, 2, 4, rng.randrange(256)]),
            )
        seen = bed.inject(packet, host="a")
        assert sum(seen.names("packets").values()) == 1
        assert len(seen.packets.get("s", ())) <= 1


def test_a_join_is_flooded_down_its_prefix(bed):
    taps = {
        host: Capture(bed.lab, host, keep=lambda p: upper(p)[1][8:14] == b"fcst\1\x09")
        for host in "ab"
    }
    bed.tell("a", bed.update("1000", "ff15::f", to=prefix("0000", 1)))
    wait_until(lambda: sum(len(tap.read()) for tap in taps.values()) == 3, "the flood")
    bodies = {p[72:-16] for tap in taps.values() for p in tap.read()}
    rest = prefix("1000", 80) + ospec.group_key("ff15::f")
    assert {(body[0] >> 4, body[10], body[12:]) for body in bodies} == {
        (1, 4, rest),
        (2, 3, rest),
        (4, 2, rest),
    }


def test_a_forged_replayed_or_malformed_join_changes_nothing(bed):
    group = "ff15::bad"
    join = bed.update("0100", group)
    bed.tell("a", join)
    bed.tell("a", bed.update("0100", group, ospec.LEAVE))
    for packet, outcome in (
        (join, "replayed"),
        (bed.update("0100", group, key=b"another key"), "bad_signature"),
        (bed.update("0100", group, source=ORIGIN), "router_denied"),
        (bed.update("0100", group, to=prefix("1000")), "bad_address"),
        (bed.update("0100", group, to=prefix("0000", 81)), "bad_length"),
        (bed.update("0100", group, to=b"short"), "bad_length"),
        (bed.update("0100", "ff02::1"), "group_denied"),
        (bed.update("0100", "ff3e:4::1"), "group_denied"),  # 0100 is outside its scope
    ):
        bed.tell("a", packet, outcome)
    bed.check(arriving([prefix("0000", 0)], native(group)), "no_listeners", [], host="a")


def test_a_full_table_refuses_a_new_group(make_lab):
    bed = OasisBed(make_lab(**obed.fields(max_groups=1)), "xdp")
    bed.listen("ff15::1", "0100", "0001")
    bed.tell("a", bed.update("0100", "ff15::2"), "table_full")
    routers.reconfigure(bed.agent, oasis={"max_groups": 2})
    bed.listen("ff15::2", "0100")


def test_the_programs_answer_an_echo_while_the_agent_is_paused(bed):
    tap = Capture(bed.lab, "a", keep=lambda p: upper(p)[1][8:14] == b"fcst\1\x08")
    rest = bytes(18) + b"a nonce!" + bytes(16)
    with routers.paused(bed.agent):
        tap.socket.send(bed.frame(xspec.udp(ORIGIN, ROUTER, 1021, b"fcst\1\7" + rest, 1021), "a"))
        wait_until(tap.read, "the answer")
    assert tap.read() == [xspec.udp(ROUTER, ORIGIN, 1021, b"fcst\1\x08" + rest, 1021)]
