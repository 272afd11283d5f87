"""The Xcast headers, their scapy layers, and `fancast decode` on them."""

from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt

from fancast import capture
from fancast.wire import ip, xcast
from fancast.wire.ipv6 import MalformedError, ones_complement_sum
from fancast.wire.layers import AgentMessage, Ports, Xcast4, Xcast6
from support import commands, spec, xspec
from support.capture import write_pcap

HOSTS = {
    4: ["192.0.2.1", "192.0.2.2", "192.0.2.3"],
    6: ["2001:db8::1", "2001:db8::2", "2001:db8::3"],
}
SENDER = {4: "198.51.100.1", 6: "2001:db8:5::1"}


def addresses(texts):
    return tuple(map(ip_address, texts))


def test_the_ipv4_header_is_figures_4_and_5():
    header = xcast.Header(
        addresses(HOSTS[4]), frozenset({0, 2}), (1, 2, 3), channel=7, anonymous=True
    )
    assert header.pack().hex(" ", -4) == (
        "1903efdd 00000007 11090000 a0000000 c0000201 c0000202 c0000203 00010002 00030000"
    )


def test_the_ipv6_header_is_figures_6_and_7():
    header = xcast.Header(
        addresses(HOSTS[6][:1]), frozenset({0}), (5004,), (46 << 2,), 7, end_to_end=True
    )
    assert header.pack().hex(" ", -8) == (
        "3c06fe0016014a35 0000000000000000 0000000000000007 8000000000000000 "
        "20010db800000000 0000000000000001 b800000000000000 11005e02138c0100"
    )


@st.composite
def headers(draw):
    version = draw(st.sampled_from([4, 6]))
    count = draw(st.integers(1, 118))

    def each(values):
        return st.lists(values, min_size=count, max_size=count)

    to = [str(address) for address in draw(each(st.ip_addresses(v=version)))]
    return (
        version,
        to,
        draw(each(st.booleans())),
        {
            "ports": draw(st.none() | each(st.integers(0, 65535))),
            "dscps": draw(st.none() | each(st.integers(0, 63))),
            "flags": draw(st.sampled_from([0, xspec.A, xspec.X, xspec.A | xspec.X])),
            "channel": draw(st.integers(0, 2**32 - 1)),
        },
    )


@given(headers())
def test_every_header_packs_and_unpacks_as_the_rfc_draws_it(case):
    version, to, marks, fields = case
    expected = xspec.header(to, "".join("01"[mark] for mark in marks), **fields)
    header = xcast.Header(
        addresses(to),
        frozenset(index for index, mark in enumerate(marks) if mark),
        fields["ports"] and tuple(fields["ports"]),
        fields["dscps"] and tuple(dscp << 2 for dscp in fields["dscps"]),
        fields["channel"],
        bool(fields["flags"] & xspec.A),
        bool(fields["flags"] & xspec.X),
    )
    assert header.pack() == expected
    unpacked = xcast.Header.unpack(expected + b"payload", version)
    assert (unpacked, unpacked.size) == (header, len(expected))


@pytest.mark.parametrize(("version", "most"), [(4, 127), (6, 125)])
def test_the_longest_list(version, most):
    hosts = tuple(ip_address(HOSTS[version][0]) + number for number in range(most + 1))
    assert xcast.Header.unpack(xcast.Header(hosts[:most], frozenset({0})).pack(), version)
    with pytest.raises(ValueError, match=f"cannot hold {most + 1} destinations"):
        xcast.Header(hosts, frozenset({0})).pack()


@given(st.sampled_from([4, 6]), st.binary(max_size=1500))
def test_a_template_makes_the_same_packet_as_the_specification(version, payload):
    source, to = SENDER[version], xspec.ALL_XCAST[version]
    outer = ip.header(*addresses([source, to]), xcast.DEFAULTS.next_header(version), 64)
    template = ip.udp_template(outer, xspec.header(HOSTS[version]), (4000, 5004))
    made = template.fill(payload, ones_complement_sum(payload))
    assert made == xspec.xcast(source, HOSTS[version], payload)


@pytest.mark.parametrize("version", [4, 6])
def test_no_prefix_of_a_header_unpacks(version):
    header = xspec.header(HOSTS[version], ports=[1, 2, 3], dscps=[1, 2, 3])
    for length in range(len(header) - 6):  # the rest is padding
        with pytest.raises(MalformedError, match="cut short"):
            xcast.Header.unpack(header[:length], version)


def test_scapy_builds_and_dissects_xcast4():
    expected = xspec.xcast(SENDER[4], HOSTS[4], b"payload", ports=[1, 2, 3], dscps=[0, 1, 46])
    header = Xcast4(
        addresses=HOSTS[4], has_ports=1, ports=[1, 2, 3], has_dscps=1, dscps=[0, 4, 184]
    )
    outer = IP(src=SENDER[4], dst="224.0.0.254", id=0, flags="DF")
    assert bytes(outer / header / UDP(sport=4000, dport=0) / b"payload") == expected
    packet = IP(expected)
    assert (packet[Xcast4].addresses, packet[Xcast4].ports) == (HOSTS[4], [1, 2, 3])
    assert bytes(packet[UDP].payload) == b"payload"


def test_scapy_builds_and_dissects_xcast6():
    expected = xspec.xcast(SENDER[6], HOSTS[6], b"payload", "101", ports=[1, 2, 3], flags=xspec.A)
    packet = (
        IPv6(src=SENDER[6], dst="ff02::114")
        / Xcast6(addresses=HOSTS[6], anonymous=1, bitmap=b"\xa0" + bytes(7))
        / IPv6ExtHdrDestOpt(options=[Ports(ports=[1, 2, 3])])
        / UDP(sport=4000, dport=0)
        / b"payload"
    )
    assert bytes(packet) == expected
    assert IPv6(expected)[Xcast6].addresses == HOSTS[6]
    assert bytes(IPv6(expected)[UDP].payload) == b"payload"


def test_scapy_dissects_an_agents_message_and_no_other_on_its_port():
    message = xspec.message(b"key", xspec.REQUEST, b"body", *HOSTS[4][:2], stamp=5)
    assert (IP(message)[AgentMessage].kind, IP(message)[AgentMessage].stamp) == (4, 5)
    assert AgentMessage not in IP(xspec.udp(*HOSTS[4][:2], 1021, bytes(60)))


def sample_packets():
    s4, s6 = SENDER[4], SENDER[6]
    native = xspec.udp(s6, "ff15::1", 5004, b"payload")
    return [
        xspec.xcast(s4, HOSTS[4], b"payload", "101", dscps=[0, 1, 46], flags=xspec.X),
        xspec.tunnelled(*HOSTS[6][:2], xspec.xcast(s6, HOSTS[6][2:], native, payload_type=41)),
        xspec.xcast(s4, [s4], b""),
        xspec.notice(HOSTS[6][0], s6, HOSTS[6][1:], b"", "01", mtu=1280),
        xspec.message(b"key", xspec.HELLO, b"", HOSTS[4][0], "224.0.0.2"),
        spec.edit(xspec.xcast(s4, HOSTS[4], b""), 27, 1),
        xspec.report(s4, (xspec.TO_EX, "239.1.1.1")),
    ]


def test_decode_explains_each_kind_of_packet(tmp_path):
    path = write_pcap(tmp_path / "a.pcap", sample_packets())
    assert commands.run("fancast", "decode", path).stdout.splitlines() == [
        "1  198.51.100.1 > 224.0.0.254  Xcast data, 7 bytes, end_to_end",
        "   * 192.0.2.1, port 5004, dscp 0",
        "     192.0.2.2, port 5004, dscp 1",
        "   * 192.0.2.3, port 5004, dscp 46",
        "2  2001:db8:5::1 > ff02::114  Xcast data, to the group ff15::1, "
        "in a tunnel from 2001:db8::1 to 2001:db8::2",
        "   * 2001:db8::3",
        "3  198.51.100.1 > 224.0.0.254  Xcast ping, 0 bytes",
        "   * 198.51.100.1, port 5004",
        "4  2001:db8::1 > 2001:db8:5::1  Xcast notice, MTU 1280, 0 bytes",
        "     2001:db8::2",
        "   * 2001:db8::3",
        "5  192.0.2.1 > 224.0.0.2  agents' hello",
        "6  198.51.100.1 > 224.0.0.254  Xcast, malformed: the Xcast header's checksum is wrong",
        "6 of 7 packets are fancast's",
    ]


@given(
    st.integers(0, 6),
    st.lists(st.tuples(st.integers(0, 130), st.integers(0, 255)), max_size=3),
    st.integers(1, 231),
)
def test_no_damaged_packet_stops_decoding(tmp_path_factory, number, edits, length):
    packet, good = sample_packets()[number], sample_packets()[0]
    for offset, value in edits:
        packet = spec.edit(packet, offset, value)
    path = write_pcap(tmp_path_factory.mktemp("damaged") / "a.pcap", [packet[:length], good])
    _, last = capture.explain(str(path), 253)
    assert last["kind"] == "data"
