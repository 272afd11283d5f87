from ipaddress import IPv6Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fancast.meadcast.lists import Entry
from fancast.meadcast.options import Options
from fancast.meadcast.packets import InRoutingHeader
from fancast.scheme import Host
from fancast.wire import ipv6, meadcast, ports
from fancast.wire.ipv6 import MalformedError
from support import spec

addresses = st.ip_addresses(v=6)
port_numbers = st.integers(0, 0xFFFF)
bitmaps = st.integers(0, 2**64 - 1)
octets = st.integers(0, 255)
headers = st.builds(
    meadcast.Header,
    st.sampled_from(meadcast.Kind),
    st.lists(addresses, min_size=1, max_size=64).map(tuple),
    bitmaps,
    bitmaps,
    octets,
    octets,
)


def test_a_data_packet_byte_for_byte():
    router, receiver = IPv6Address("2001:db8::1"), IPv6Address("2001:db8::2")
    packets = InRoutingHeader(Host(0x1234, route=None, traffic_class=0xB8), Options())
    shared = packets.data(
        IPv6Address("2001:db8::3"), [Entry(router, True, 0), Entry(receiver, False, 5004)]
    )
    assert shared.template.fill(b"hi", ipv6.ones_complement_sum(b"hi")) == bytes.fromhex(
        "6b800000 004a 2b 40 20010db8000000000000000000000003 20010db8000000000000000000000001"
        "3c 06 fd 01 02 00 00 00 8000000000000000 8000000000000000"
        "20010db8000000000000000000000001 20010db8000000000000000000000002"
        "11 00 5e 04 0000 138c"
        "1234 0000 000a 29c7 6869"
    )


@given(headers)
def test_a_header_is_written_as_specified_and_read_back(header):
    fields = (
        header.next_header,
        header.kind,
        header.hop_count,
        header.delivery,
        header.router_tags,
    )
    assert header.pack() == spec.routing_header(header.addresses, *fields)
    assert meadcast.Header.unpack(header.pack() + b"more") == header


@given(headers, st.data())
def test_a_header_that_is_cut_short_is_malformed(header, data):
    with pytest.raises(MalformedError, match="cut short"):
        meadcast.Header.unpack(header.pack()[: data.draw(st.integers(0, header.size - 1))])


@given(headers, st.integers(0, 7), octets)
def test_a_damaged_header_is_malformed_or_means_what_it_says(header, offset, value):
    damaged = spec.edit(header.pack(), offset, value)
    try:
        repacked = meadcast.Header.unpack(damaged).pack()
    except MalformedError:
        assert offset not in (0, 6)  # any next header and any hop count is well formed
    else:
        assert repacked == damaged


@given(st.lists(port_numbers, min_size=1, max_size=64))
def test_ports_are_written_as_specified_and_read_back(slots):
    assert ports.pack(slots) == spec.ports_header(slots)
    assert ports.unpack(ports.pack(slots), len(slots)) == tuple(slots)


@given(addresses, addresses, port_numbers, port_numbers, st.binary(max_size=3000))
def test_udp_packets_have_the_checksum_of_rfc_1071(source, to, source_port, port, payload):
    template = ipv6.UdpTemplate(ipv6.Header(source, to, ipv6.UDP, 0), b"", (source_port, port))
    packet = template.fill(payload, ipv6.ones_complement_sum(payload))
    assert packet == spec.unicast(source, to, port, payload, source_port)


@given(
    st.builds(
        ipv6.Header,
        addresses,
        addresses,
        octets,
        port_numbers,
        octets,
        octets,
        st.integers(0, 0xFFFFF),
    )
)
def test_an_ipv6_header_is_read_back(header):
    assert ipv6.Header.unpack(header.pack()) == header


@given(st.integers(1280, 9000), st.integers(0, 9000), st.booleans())
def test_capacity_is_the_longest_list_that_fits(mtu, size, alert):
    def length(count):
        return len(spec.data("::1", "::1", [spec.router("::1")] * count, bytes(size), alert=alert))

    count = meadcast.capacity(mtu, size, alert)
    assert count == 0 or length(count) <= mtu
    assert count == 64 or length(count + 1) > mtu


def test_a_video_datagram_leaves_room_for_six_entries_or_five_with_a_router_alert():
    assert [meadcast.capacity(1500, 1316, alert) for alert in (False, True)] == [6, 5]


@pytest.mark.parametrize("count", [0, 65])
def test_a_list_of_the_wrong_size_is_the_callers_error(count):
    with pytest.raises(ValueError, match=f"a list holds 1 to 64 entries, not {count}"):
        meadcast.Header(meadcast.Kind.DATA, (IPv6Address(1),) * count, 0).pack()
