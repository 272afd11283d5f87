"""CCSM packets in, and exactly these frames out, on both back ends. The tests write the entries."""

import itertools
import socket
import struct
from ipaddress import ip_address

import pytest
from scapy.layers.inet6 import IPv6

from fancast.wire import layers
from fancastd.ccsm.members import Place
from fancastd.ccsm.tables import Tables
from support import commands, spec, xbed, xspec
from support.capture import write_pcap
from support.xbed import IPV6

pytestmark = pytest.mark.kernel

ROUTER, ORIGIN = IPV6.router, IPV6.at("a", 0x999)[0]
A, B, FAR = IPV6.host("a"), IPV6.host("b"), IPV6.tunnel_end
UP = 1
_numbers = itertools.count(1)


class CcsmBed(xbed.XcastBed):
    roles = 64

    def __init__(self, lab, datapath):
        super().__init__(lab, datapath)
        self.tables = Tables(self.generation.objects)
        with lab.inside("r"):
            self.edge_port = socket.if_nametoindex("to-s")

    def tree(self, parent, *children):
        mgi = next(_numbers)
        self.tables.write_entry(f"tree/{mgi:016x}", {"parent": parent, "children": children})
        return mgi

    def members(self, group, sources=(), macs=()):
        here = [Place(ip_address(aid), self.edge_port, self.captures["s"].mac) for aid in sources]
        self.tables.write_members(
            ip_address(group), here, [Place(None, self.edge_port, mac) for mac in macs]
        )

    def frames(self, packet, count):
        """The Ethernet destinations and the packets that s's link gets."""
        self.inject(packet, count, host="a")
        return sorted((frame[:6], frame[14:]) for frame in self.captures["s"].frames)


@pytest.fixture(scope="module")
def bed(make_module_lab, datapath):
    agent = {
        "protocols": ["ccsm"],
        "domain": {"core": ["to-a", "to-b", "to-c"]},
        "edge": {"interfaces": ["to-s"]},
    }
    return CcsmBed(make_module_lab(datapath=datapath, **xbed.fields(**agent)), datapath)


@pytest.fixture
def group(family):
    return str(ip_address(family.group) + next(_numbers))


def native(family, group, source=None, **fields):
    return xspec.udp(source or family.at("a", 9)[0], group, 5004, b"hello", **fields)


INNER = native(IPV6, IPV6.group)


def ccsm(mgi, inner=INNER, to=ROUTER, flags=0, origin=ORIGIN, **fields):
    header = struct.pack("!6B2xQ", 4 if inner[0] >> 4 == 4 else 41, 1, 254, 1, 0x30, flags, mgi)
    return spec.ip(origin, to, 43, header + inner, **fields)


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
    assert sent(2, 3)[1] == {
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
