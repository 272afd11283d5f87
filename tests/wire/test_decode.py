"""The scapy layers, and `fancast decode` on top of them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrRouting

from fancast import capture
from fancast.wire.layers import Meadcast, Ports
from support import commands, spec
from support.capture import CAPTURES, write_pcap

S, R0, R1, E1, E2 = (f"2001:db8::{n}" for n in ("5", "100", "101", "1", "2"))
ENTRIES = [spec.router(R0), spec.receiver(E1, 5001), spec.router(R1, 1), spec.receiver(E2, 5002)]
DATA = spec.data(S, R0, ENTRIES, b"payload")


@pytest.mark.parametrize("alert", [False, True])
def test_scapy_dissects_a_data_packet(alert):
    packet = IPv6(spec.data(S, R0, ENTRIES, b"payload", alert=alert))
    assert packet[Meadcast].addresses == [R0, E1, R1, E2]
    assert packet[Meadcast].router_tags == spec.bits("1010")
    assert packet[IPv6ExtHdrDestOpt].options[0].ports == [0, 5001, 1, 5002]
    assert bytes(packet[UDP].payload) == b"payload"


def test_scapy_builds_a_data_packet():
    marks = spec.bits("1010")
    packet = (
        IPv6(src=S, dst=R0)
        / Meadcast(delivery=marks, router_tags=marks, addresses=[R0, E1, R1, E2])
        / IPv6ExtHdrDestOpt(options=[Ports(ports=[0, 5001, 1, 5002])])
        / UDP(sport=4000, dport=0)
        / b"payload"
    )
    assert bytes(packet) == DATA


def test_other_routing_headers_keep_their_layer():
    assert type(IPv6(spec.edit(DATA, 42, 0)).payload) is IPv6ExtHdrRouting


def test_decode_explains_each_kind_of_packet(tmp_path):
    packets = [
        spec.unicast(S, E1, 5001, b"not ours"),
        spec.discovery(S, E1, E1, spec.REQUEST, 0, 0xABC),
        spec.discovery(R0, S, E1, spec.RESPONSE, 1, 0xABC),
        spec.data(S, R1, ENTRIES, b"payload", delivery="0010"),
        spec.ipv6(R0, S, 58, spec.icmp_error(4, spec.discovery(S, E1, E1, spec.REQUEST, 1, 1))),
        DATA[:70],
    ]
    assert commands.run("fancast", "decode", write_pcap(tmp_path / "a.pcap", packets)).stdout == (
        f"2  {S} > {E1}  MEADcast request for {E1}, hop count 0, nonce 0000000000000abc\n"
        f"3  {R0} > {S}  MEADcast response for {E1}, hop count 1, nonce 0000000000000abc\n"
        f"4  {S} > {R1}  MEADcast data, 7 bytes\n"
        f"     router {R0}\n"
        f"       [{E1}]:5001\n"
        f"   *   router {R1}\n"
        f"         [{E2}]:5002\n"
        f"5  {R0} > {S}  ICMPv6 parameter problem, about MEADcast request for {E1}, hop count 1, "
        "nonce 0000000000000001\n"
        f"6  {S} > {R0}  MEADcast, malformed: the address list is cut short\n"
        "5 of 6 packets are fancast's\n"
    )


def test_decode_reports_json_and_takes_another_routing_type(tmp_path):
    path = write_pcap(tmp_path / "a.pcap", [spec.edit(DATA, 42, 200)])
    assert commands.report("fancast", "decode", path) == {"total": 1, "packets": []}
    (packet,) = commands.report("fancast", "decode", path, "--routing-type", "200")["packets"]
    assert packet["entries"][1] == {"address": E1, "router": False, "marked": False, "port": 5001}
    assert (packet["source_port"], packet["payload_bytes"]) == (4000, 7)


@given(
    st.lists(st.tuples(st.integers(0, 230), st.integers(0, 255)), max_size=3),
    st.integers(1, 231),
    st.booleans(),
)
def test_no_damaged_packet_stops_decoding(tmp_path_factory, edits, length, quoted):
    packet = spec.ipv6(R0, S, 58, spec.icmp_error(4, DATA)) if quoted else DATA
    for offset, value in edits:
        packet = spec.edit(packet, offset, value)
    path = write_pcap(tmp_path_factory.mktemp("damaged") / "a.pcap", [packet[:length], DATA])
    _, last = capture.explain(str(path), 253)
    assert last["kind"] == "data"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file or directory"),
        (b"", "is not a pcap"),
        (b"plain text\n" * 9, "is not a pcap"),
    ],
)
def test_decode_refuses_what_is_no_capture(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.pcap").write_bytes(content)
    assert message in commands.error("fancast", "decode", tmp_path / "a.pcap")


@pytest.mark.skipif(not CAPTURES.is_dir(), reason="tcpdump's sample captures are not here")
def test_real_routing_headers_are_not_taken_for_ours():
    reports = [r for path in CAPTURES.glob("*.pcap") for r in capture.explain(str(path), 253)]
    assert reports
    assert not any(reports)
