"""OASIS's formats against their description, r-redundancy's coder, scapy and `fancast decode`."""

import contextlib
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

from fancast.wire import layers, oasis
from fancast.wire.ipv6 import MalformedError
from fancastd.oasis.coding import FLUSH_AFTER, Datagram, Decoder, Encoder
from support import commands, ospec, spec, xspec
from support.capture import write_pcap

R, Q = "2001:db8:ffff::1", "2001:db8:ffff::2"
LEAF = oasis.leaf(ip_network("2001:638:810::/48"), ip_address(R))
PREFIXES = [ospec.prefix("2001:638:810::/48", R, length) for length in (32, 80, 0)]
INNER = xspec.udp("192.0.2.1", "239.1.1.1", 5004, b"hello")
FULL = ospec.oasis(R, Q, PREFIXES, INNER, flags=ospec.DIRECT, coding=(7, 2), trail=[R, Q])


def test_the_header():
    prefixes = [LEAF._replace(length=length) for length in (32, 80, 0)]
    header = oasis.Header(4, prefixes, True, oasis.Coding(7, 2), (ospec.tag(R), ospec.tag(Q)))
    assert header.pack() + INNER == FULL[40:]
    assert oasis.Header.unpack(FULL[40:]) == header


@pytest.mark.parametrize(
    ("group", "scope"),
    [
        ("ff3e:20:2001:638::1", "2001:638::/32"),
        ("ff3e:30:3ffe:ffff:1::1", "3ffe:ffff:1::/48"),  # the example of RFC 3306
        ("ff3e::8000:1", "::/0"),
        ("ff1e:20:2001:638::1", "::/0"),
        ("239.32.1.1", "::/0"),
    ],
)
def test_a_groups_scope(group, scope):
    assert str(oasis.scope(ip_address(group))) == scope


@given(st.binary(max_size=80), st.integers(0, 95), st.integers(0, 255))
def test_damage_is_refused_or_read_and_never_crashes(message, offset, value):
    for codec in (oasis.Update, oasis.Question, oasis.Answer):
        with contextlib.suppress(MalformedError):
            assert len(codec.unpack(message).pack()) == len(message)
    with contextlib.suppress(MalformedError):
        assert oasis.Header.unpack(spec.edit(FULL[40:], offset, value)).prefixes


@given(st.lists(st.binary(max_size=40), min_size=1, max_size=15), st.randoms(), st.booleans())
def test_any_one_packet_of_a_block_is_rebuilt_in_any_order(payloads, rng, is_slow):
    block = [
        Datagram(ip_address(R), b"g", oasis.Coding(1, 1 << n), xspec.udp(R, Q, 9, p), 9, 0, 2)
        for n, p in enumerate(payloads)
    ]
    encoder, decoder = Encoder(), Decoder()
    made = [encoder.add(each, len(block) + is_slow, 0) for each in block] + encoder.poll(
        FLUSH_AFTER
    )
    (coded,) = filter(None, made)
    lost = block.pop(rng.randrange(len(block)))
    arrivals = rng.sample([coded, *block], len(block) + 1)
    assert [r for each in arrivals for r in decoder.add(each, is_coded=each is coded)] == [lost]


def test_scapy_builds_and_dissects_it():
    prefixes = [layers.OasisPrefix(each) for each in PREFIXES]
    fields = {"flags": "direct+coded", "block": 7, "mask": 2, "trail": [ospec.tag(R), ospec.tag(Q)]}
    assert bytes(IPv6(src=R, dst=Q) / layers.Oasis(prefixes=prefixes, **fields) / IP(INNER)) == FULL
    found = IPv6(FULL)
    assert [prefix.length for prefix in found[layers.Oasis].prefixes] == [32, 80, 0]
    assert (found[layers.Oasis].trail, found[IP].dst) == (fields["trail"], "239.1.1.1")


def test_decode(tmp_path):
    coded = ospec.oasis(
        R, Q, PREFIXES[:1], ospec.group_key("ff15::1"), next_header=59, coding=(7, 3)
    )
    join = xspec.message(b"key", ospec.JOIN, b"", R, Q)
    path = write_pcap(tmp_path / "a", [FULL, coded, spec.edit(FULL, 46, 9), join])
    assert commands.run("fancast", "decode", path).stdout.splitlines() == [
        f"1  {R} > {Q}  OASIS data for 239.1.1.1, from 192.0.2.1, to a relay, block 7, mask 10, "
        "on a detour by d247 d244",
        "     2001:638::/32",
        "     2001:638:810:0:d247::/80",
        "     ::/0",
        f"2  {R} > {Q}  OASIS coded datagram for ff15::1, block 7, mask 11",
        "     2001:638::/32",
        f"3  {R} > {Q}  OASIS, malformed: the counts do not agree with the header's length",
        f"4  {R} > {Q}  agents' join",
        "4 of 4 packets are fancast's",
    ]
