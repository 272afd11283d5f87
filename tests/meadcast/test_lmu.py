"""The LMU dialect: packets as its sender makes them, and answers as it expects them."""

import socket

import pytest

from fanlab.traffic import Audience
from fanlab.waiting import wait_until
from support import commands, spec
from support.capture import write_pcap
from support.testbed import ROUTER, SENDER, TOPOLOGY, Testbed
from support.topologies import TWO_LANS
from support.xbed import IPV6

pytestmark = pytest.mark.kernel

PAYLOAD, DISCOVERY, RESPONSE = b"an odd number of bytes.", 0x01, 0x02
(A, A1, A2), (B, B1), (C1, C2) = IPV6.at("a", 1, 2, 3), IPV6.at("b", 1, 2), IPV6.at("c", 1, 2)
LIST, TAGS = [ROUTER, C1, C2, A, A1, A2, B, B1], "10010010"
LMU = {"meadcast": {"lmu": True}}


@pytest.fixture(scope="module")
def bed(make_module_lab, datapath):
    return Testbed(make_module_lab(datapath=datapath, agent=LMU, **TOPOLOGY), datapath)


def data(to, delivery, addresses=LIST, tags=TAGS, **fields):
    body = spec.lmu(addresses, 0, delivery, tags) + spec.udp(SENDER, to, 5004, PAYLOAD)
    return spec.ipv6(SENDER, to, 43, body, **fields)


def discovery(source, to, byte_5, **fields):
    return spec.ipv6(source, to, 43, spec.lmu([A1], byte_5, "", "", 59), **fields)


def test_each_other_router_gets_a_copy_addressed_to_its_first_receiver(bed):
    expected = [data(A1, "0001", hop_limit=63), data(B1, "0000001", hop_limit=63)]
    expected += [spec.unicast(SENDER, to, 5004, PAYLOAD, hop_limit=63) for to in (C1, C2)]
    assert bed.check(data(C1, TAGS), "replicated", expected).backends() == {bed.datapath}
    bed.check(data(A1, "0001"), "transit", [data(A1, "0001", hop_limit=63)])


def test_a_list_may_have_32_entries(bed):
    to = IPV6.at("c", *range(1, 33))
    expected = [spec.unicast(SENDER, each, 5004, PAYLOAD, hop_limit=63) for each in to[:31]]
    bed.check(data(C1, "1", [ROUTER, *to[:31]], "1"), "replicated", expected)
    bed.check(data(C1, "1", [ROUTER, *to], "1"), "bad_length", [])


def test_a_request_is_counted_passed_on_and_returned(bed):
    onward = discovery(SENDER, A1, 5 << 2 | DISCOVERY, hop_limit=63)
    back = discovery(ROUTER, SENDER, 5 << 2 | DISCOVERY | RESPONSE)
    bed.check(discovery(SENDER, A1, 4 << 2 | DISCOVERY), "discovery", [onward, back])
    bed.check(discovery(SENDER, A1, 63 << 2 | DISCOVERY), "bad_header", [])


def test_bad_input_is_counted(bed):
    good = data(C1, TAGS)
    bed.check(spec.edit(good, 41, 18), "bad_length", [])
    bed.check(spec.edit(good, 40, 6), "bad_header", [])
    bed.check(data(C1, "01"), "bad_bitmap", [])
    bed.check(data(C1, "1", [ROUTER, C1, C1], "1"), "repeated_address", [])


def test_a_router_that_is_not_set_to_only_routes_it(make_bed):
    make_bed("tc").check(data(C1, TAGS), None, [data(C1, TAGS, hop_limit=63)])


def test_a_sender_that_works_as_lmus_does_reaches_its_receivers(make_lab, datapath):
    """It has a raw socket of protocol 43, and gives each receiver to its farthest router."""
    lab = make_lab(datapath=datapath, agent=LMU, **TWO_LANS)
    with lab.inside("s"):
        raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, 43)
    with raw, Audience(lab, ["e1"]) as first, Audience(lab, ["e2"]) as second:
        raw.settimeout(5)
        others = [Audience(lab, [node]) for node in ("e5", "e6")]
        audience, behind = [each[0] for each in (first, second, *others)], {}
        for to in (str(member.endpoint.address) for member in audience):
            raw.sendto(spec.lmu([to], DISCOVERY, "", "", 59), (to, 0))
            answers = [raw.recvfrom(99) for _ in range(2)]
            assert sorted(header[5] for header, _ in answers) == [1 << 2 | 3, 2 << 2 | 3]
            behind.setdefault(max(answers)[1][0], []).append(to)

        addresses = [each for name, hosts in behind.items() for each in (name, *hosts)]
        udp = spec.udp(lab.address("s"), addresses[1], 5004, PAYLOAD)
        raw.sendto(spec.lmu(addresses, 0, "100100", "100100") + udp, (addresses[1], 0))
        wait_until(lambda: all(member.read() for member in audience), "the datagram")
        assert [member.read() for member in audience] == [[PAYLOAD]] * 4


def test_decode(tmp_path):
    packets = [data(C1, TAGS), discovery(ROUTER, SENDER, 2 << 2 | 3)]
    first, second = commands.report("fancast", "decode", write_pcap(tmp_path / "a", packets))[
        "packets"
    ]
    assert [entry["address"] for entry in first["entries"] if entry["marked"]] == [ROUTER, A, B]
    assert (first["format"], first["entries"][1]["port"]) == ("lmu", 5004)
    assert (second["kind"], second["hop_count"], second["target"]) == ("response", 2, A1)
