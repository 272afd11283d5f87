"""IGMP and MLD messages."""

from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fancast.wire import ip, membership
from fancast.wire.ipv6 import MalformedError
from fancast.wire.membership import Kind, Query, Record, Report
from support import spec, xspec

HOST = {4: "192.0.2.1", 6: "fe80::1"}
GROUP = {4: "239.1.1.1", 6: "ff15::1"}
SOURCE = {4: "198.51.100.1", 6: "2001:db8::1"}


def unpack(packet):
    return membership.unpack(ip.Packet.unpack(packet))


def pack(message, version, mtu=1500):
    return [packet.pack() for packet in membership.pack(message, ip_address(HOST[version]), mtu)]


def examples(version):
    host, group, source = HOST[version], GROUP[version], SOURCE[version]
    g, s, tick = ip_address(group), frozenset({ip_address(source)}), 0.1 if version == 4 else 0.001
    records = (Record(Kind.TO_EX, g), Record(Kind.BLOCK, g, s))
    return [
        (
            Report(3, records),
            xspec.report(host, (xspec.TO_EX, group), (xspec.BLOCK, group, source)),
        ),
        (Report(2, (Record(Kind.IS_EX, g),)), xspec.old_report(host, group)),
        (Report(2, (Record(Kind.TO_IN, g),)), xspec.leave(host, group)),
        (Query(3, 100 * tick, robustness=2, interval=125), xspec.query(host)),
        (Query(3, 100 * tick, g, s, True, 7, 125), xspec.query(host, group, source, flags=0xF)),
        (Query(2, 100 * tick, g), xspec.query(host, group, old=True)),
    ]


def test_messages_are_as_the_rfcs_draw_them(version):
    for message, packet in examples(version):
        assert unpack(packet) == message
        assert pack(message, version) == [packet]


def test_igmpv1():
    report = Report(1, (Record(Kind.IS_EX, ip_address(GROUP[4])),))
    assert unpack(xspec.old_report(HOST[4], GROUP[4], igmp_type=0x12)) == report
    query = xspec.query(HOST[4], code=0, old=True)
    assert (unpack(query), pack(Query(1, 10), 4)) == (Query(1, 10), [query])


@pytest.mark.parametrize(
    ("version", "code", "seconds"),
    [
        (4, 127, 12.7),
        (4, 0x80, 12.8),
        (4, 0xFE, 3072),
        (4, 0xFF, 3174.4),
        (6, 0x8000, 32.768),
        (6, 0xFFFF, 8387.584),
    ],
)
def test_long_times_have_an_exponent(version, code, seconds):
    packet = xspec.query(HOST[version], code=code, interval=0xFF)
    assert unpack(packet) == Query(3, seconds, robustness=2, interval=31744)
    assert pack(unpack(packet), version) == [packet]


def test_long_lists_are_split_to_fit_but_exclusions_are_cut(version):
    group = ip_address(GROUP[version])
    sources = frozenset(ip_address(SOURCE[version]) + number for number in range(1000))
    for message in (Report(3, (Record(Kind.ALLOW, group, sources),)), Query(3, 1, group, sources)):
        packets = pack(message, version, 1280)
        assert 1260 < max(map(len, packets)) <= 1280
        parts = [unpack(packet) for packet in packets]
        lists = [
            part.sources if isinstance(part, Query) else part.records[0].sources for part in parts
        ]
        assert (frozenset().union(*lists), sum(map(len, lists))) == (sources, 1000)
    assert len(pack(Report(3, (Record(Kind.TO_EX, group, sources),)), version)) == 1


def test_auxiliary_data_and_unknown_records_are_skipped():
    group = spec.packed(GROUP[4])
    records = (
        bytes([9, 0, 0, 0])
        + group
        + bytes([4, 1, 0, 0])
        + group
        + b"aux!"
        + bytes([3, 0, 0, 0])
        + group
    )
    packet = xspec.membership(HOST[4], "224.0.0.22", bytes.fromhex("2200000000000003") + records)
    assert [record.kind for record in unpack(packet).records] == [Kind.TO_EX, Kind.TO_IN]


@given(
    st.sampled_from([4, 6]),
    st.sampled_from([0x11, 0x12, 0x16, 0x17, 0x22, 130, 131, 132, 143]),
    st.binary(min_size=1, max_size=80),
)
def test_any_bytes_give_a_message_or_a_named_fault(version, kind, rest):
    message = bytes([kind, rest[0], 0, 0]) + rest[1:]
    try:
        result = unpack(xspec.membership(HOST[version], GROUP[version], message))
    except MalformedError as error:
        result = error.reason
    faults = ("truncated", "bad_length", "bad_address", "bad_header")
    assert result is None or isinstance(result, Query | Report) or result in faults
