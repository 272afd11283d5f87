"""The SIDs against their description, the scapy layers, and `fancast decode`."""

import contextlib
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet6 import IPv6, IPv6ExtHdrSegmentRouting

from fancast import Endpoint
from fancast.wire import address_list, sid_layers
from fancast.wire import source_multicast as wire
from fancast.wire.ipv6 import MalformedError
from fancast.wire.source_multicast import Message, Operation
from support import commands, spec, sspec, xspec
from support.capture import write_pcap
from support.spec import packed

S, R, ID = "2001:db8::5", "2001:db8::100", "200:0:1:fa0:138c:6b27:5a39:d5dc"
V6, V4 = [f"2001:db8::{n}" for n in range(4, 8)], [f"192.0.2.{n}" for n in range(4, 8)]
HEAD = sspec.ms_header(sspec.ADDITION, 3, 99) + packed(ID)
LISTS = {
    "IPv6": (V6[:2], [7, 7], sspec.al_header(1, 1, 2) + sspec.block(1, V6[:2], 7)),
    "IPv4": (V4[:3], [7] * 3, sspec.al_header(2, 1, 3) + sspec.block(2, V4[:3], 7)),
    "IPv6 prefix": (V6, [7] * 4, sspec.al_header(3, 1, 4) + sspec.block(3, V6[:1], 7, 126)),
    "IPv4 prefix": (V4, [7] * 4, sspec.al_header(4, 1, 4) + sspec.block(4, V4[:1], 7, 30)),
    "hybrid": (
        V4[:1] + V6[:1],
        [7, 8],
        sspec.al_header(5, 2, 2) + sspec.block(2, V4[:1], 7) + sspec.block(1, V6[:1], 8),
    ),
    "own ports": (V6, [1, 2, 3, 4], sspec.al_header(1, 1, 4) + sspec.block(1, V6, [1, 2, 3, 4])),
}
HYBRID = sspec.srh(packed(sspec.START), HEAD, LISTS["hybrid"][2])


@pytest.mark.parametrize(("addresses", "ports", "sids"), LISTS.values(), ids=LISTS)
def test_each_address_type(addresses, ports, sids):
    members = list(map(Endpoint, map(ip_address, addresses), ports))
    (part,) = address_list.cut(members)
    message = Message(ip_address(ID), Operation.ADDITION, 3, mark=99, addresses=part)
    assert message.pack() == sspec.srh(packed(sspec.START), HEAD, sids)
    assert Message.unpack(message.pack()) == message
    assert part.members() == members


def test_the_identifier():
    made = wire.identifier(bytes.fromhex("020000000001"), 4000, 5004, 0x6B275A39, 0xD5DC)
    assert made == ip_address(ID)


members = st.builds(
    lambda base, number, port: Endpoint(ip_address(base) + number, port),
    st.sampled_from(["10.0.0.0", "2001:db8::"]),
    st.integers(0, 600),
    st.sampled_from([1, 1, 1, 65535]),
)


@given(st.sets(members, max_size=300), st.integers(0, 700))
def test_any_list_survives_being_cut(scattered, run):
    listed = scattered | {Endpoint(ip_address("10.0.0.3") + n, 1) for n in range(run)}
    found = []
    for part in address_list.cut(listed):
        packet = Message(ip_address(ID), Operation.ADDITION, addresses=part).pack()
        found += Message.unpack(packet).addresses.members()
        assert (part.end, part.total) == (len(found), len(listed))
    assert (len(found), set(found)) == (len(listed), listed)


@given(
    st.lists(st.tuples(st.integers(0, len(HYBRID) - 1), st.integers(0, 255))), st.integers(0, 20)
)
def test_a_damaged_header_is_read_or_refused_and_never_crashes(edits, cut):
    data = HYBRID
    for offset, value in edits:
        data = spec.edit(data, offset, value)
    with contextlib.suppress(MalformedError):
        message = Message.unpack(data[: len(data) - cut])
        assert Message.unpack(message.pack()).identifier == message.identifier


def test_scapy_builds_and_dissects_the_sids():
    layers = [
        sid_layers.BrBitString(bits=0b101),
        sid_layers.MsHeader(operation="addition", seq=3, serial=3, verification_mark=99),
        sid_layers.SmIdentifier(
            mac="02:00:00:00:00:01", sport=4000, dport=5004, seconds=0x6B275A39, random=0xD5DC
        ),
        sid_layers.AlHeader(address_number=4, end_address_number=4),
        sid_layers.AlHeaderAb(count=4),
        sspec.block(1, V6, [1, 2, 3, 4])[16:],
    ]
    expected = sspec.alone(S, R, sspec.bit_string(1, 3), HEAD, LISTS["own ports"][2])
    assert bytes(IPv6(src=S, dst=R) / sid_layers.segment_routing(*layers)) == expected
    found = list(sid_layers.sids(IPv6(expected)[IPv6ExtHdrSegmentRouting]))
    assert [type(sid) for sid in found[:5]] == [type(sid) for sid in layers[:5]]
    assert list(map(bytes, found)) == list(map(bytes, layers))


def test_decode(tmp_path):
    mapped = sspec.al_header(1, 2, 2) + sspec.block(1, V6[:2], 7) + sspec.results(3, 0)
    packets = [
        sspec.to_scr(S, R, ID, b"hello"),
        xspec.tunnelled(R, V6[0], sspec.in_core(S, ID, [1, 127], b"hello")),
        sspec.signed(b"key", R, ID, HEAD, mapped, route=[3]),
        sspec.alone(R, S, sspec.ms_header(sspec.ACK, 3, 99, status=4), packed(ID)),
        sspec.alone(S, R, HEAD, sspec.al_header(1, 1, 1)),
        spec.ipv6(S, R, 43, sspec.srh(packed(R), packed(V6[0]))),
    ]
    assert commands.run("fancast", "decode", write_pcap(tmp_path / "a", packets)).stdout == (
        f"1  {S} > {R}  source-multicast content of {ID}, tag 1, 5 bytes\n"
        f"2  {S} > {ID}  source-multicast content of {ID}, tag 1, BFR-ids 1 127, 5 bytes, "
        f"in a tunnel from {R} to {V6[0]}\n"
        f"3  {R} > {ID}  source-multicast addition of {ID}, serial 3, BFR-ids 3\n"
        f"     {V6[0]}, port 7, ACR 3\n"
        f"     {V6[1]}, port 7, ACR no_acr\n"
        f"4  {R} > {S}  source-multicast acknowledgement of {ID}, serial 3, status table_full\n"
        f"5  {S} > {R}  source-multicast, malformed: an address block is cut short\n"
        "5 of 6 packets are fancast's\n"
    )
