"""CCSM packets in, and exactly these frames out, on both back ends. The tests write the entries."""

import itertools
from ipaddress import ip_address

import pytest
from scapy.layers.inet6 import IPv6

from fancast.wire import layers
from support import cbed, commands, spec, xspec
from support.capture import write_pcap
from support.cbed import FAR, INNER, ORIGIN, ROUTER, UP, A, B, ccsm, native
from support.xbed import IPV6

pytestmark = pytest.mark.kernel

_numbers = itertools.count(1)


@pytest.fixture(scope="module")
def bed(make_module_lab, datapath):
    return cbed.CcsmBed(make_module_lab(datapath=datapath, **cbed.fields()), datapath)


@pytest.fixture
def group(family):
    return str(ip_address(family.group) + next(_numbers))


def check(bed, packet, copies, outcome="replicated"):
    assert bed.check(packet, outcome, copies, host="a").backends() == {bed.datapath}


def test_a_packet_climbs_to_the_parent_and_comes_down_to_the_children(bed):
    mgi = bed.tree(A, B, FAR)
    check(
        bed,
        ccsm(mgi, flags=UP, tos=0xB9),
        [("a", ccsm(mgi, to=A, flags=UP, hop_limit=63, tos=0xB9))],
    )
    check(
        bed,
        ccsm(mgi),
        [("b", ccsm(mgi, to=B, hop_limit=63)), ("c", ccsm(mgi, to=FAR, hop_limit=63))],
    )


def test_the_root_turns_it_round_and_follows_a_prune(bed):
    mgi = bed.tree(None, A, B)
    down = {host: (host, ccsm(mgi, to=to, hop_limit=63)) for host, to in (("a", A), ("b", B))}
    check(bed, ccsm(mgi, flags=UP), down.values())
    bed.tables.write_entry(f"tree/{mgi:016x}", {"parent": None, "children": [B]})
    check(bed, ccsm(mgi, flags=UP), [down["b"]])


@pytest.mark.parametrize("count", [1, 64, 200])
def test_each_receiver_gets_a_frame_of_its_own(bed, family, group, count):
    mgi, macs = bed.tree(A), [bytes([2, 0, 0, 0, 0, n]) for n in range(count)]
    bed.members(group, macs=macs)
    packet, delivered = ccsm(mgi, native(family, group)), native(family, group, hop_limit=63)
    check(bed, packet, [], "no_listeners")  # another group of this tree may have brought it here
    bed.tables.write_entry(f"egress/{group}/{mgi:016x}", {})
    for _ in range(3):
        assert bed.frames(packet, count) == [(mac, delivered) for mac in macs]
    check(bed, ccsm(mgi, native(family, group), origin=ROUTER), [], "no_listeners")


def test_only_a_source_that_has_joined_is_mapped_and_encapsulated(bed, family, group):
    inner, mgis = native(family, group, family.sender), [bed.tree(A), bed.tree(None, B)]

    def sent(expected=0, counted=1, send=bed.send_to_group("s")):  # noqa: B008
        seen = bed.inject(inner, expected, counted=counted, send=send)
        return seen.names("packets"), seen.packets

    bed.join(family, "s", xspec.TO_EX, group)
    assert sent() == ({"not_a_source": 1}, {})
    bed.members(group, [family.sender])
    assert sent() == ({"no_listeners": 1}, {})
    bed.tables.write_entry(f"ingress/{group}", {"mgis": [f"{mgi:016x}" for mgi in mgis]})
    assert spec.without_flow_label(sent(2, 3)[1]) == {
        "a": [ccsm(mgis[0], inner, A, UP, ROUTER, hop_limit=63)],
        "b": [ccsm(mgis[1], inner, B, 0, ROUTER, hop_limit=63)],
    }
    assert sent(send=lambda frame: bed.send_to_group("s")(spec.edit(frame, 11, frame[11] ^ 1))) == (
        {"not_a_source": 1},
        {},
    )


def test_bad_input_is_counted_and_goes_nowhere(bed):
    good = ccsm(mgi := bed.tree(A, B))
    for packet, outcome in (
        (ccsm(2**63), "unknown_session"),
        (ccsm(mgi, flags=2), "bad_header"),
        (spec.edit(good, 41, 2), "bad_length"),
        (spec.cut(good, 50), "truncated"),
        (ccsm(mgi, native(IPV6, B)), "bad_address"),
        (ccsm(mgi, native(IPV6, IPV6.group, IPV6.forbidden)), "sender_denied"),
        (ccsm(mgi, hop_limit=1), "hop_limit"),
    ):
        check(bed, packet, [], outcome)
    bed.check(good, "core_on_access", [], host="s")
    bed.check(ccsm(mgi, to=B), "transit", [("b", spec.routed(ccsm(mgi, to=B)))], host="a")


def test_scapy_and_decode(tmp_path):
    packet = ccsm(0xABC, flags=UP)
    assert (
        bytes(IPv6(src=ORIGIN, dst=ROUTER) / layers.Ccsm(flags="up", mgi=0xABC) / IPv6(INNER))
        == packet
    )
    assert IPv6(packet)[layers.Ccsm].payload.dst == IPV6.group
    line, _ = commands.run(
        "fancast", "decode", write_pcap(tmp_path / "a", [packet])
    ).stdout.splitlines()
    assert line.endswith(
        f"CCSM data for {IPV6.group}, from 2001:db8:a::9, up the tree 0000000000000abc"
    )
