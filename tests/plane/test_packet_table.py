"""Packets in, and every byte that comes out, on both back ends."""

import struct
from typing import NamedTuple

import pytest

from support import spec
from support.packets import (
    A1,
    A2,
    B1,
    B2,
    BACK,
    C1,
    FORBIDDEN,
    GOOD,
    GOOD_COPIES,
    NONCE,
    NOWHERE,
    PARAMETER_PROBLEM,
    RA,
    RA2,
    RB,
    TIME_EXCEEDED,
    TWO,
    UNREACHABLE,
    data,
    notice,
    onward,
    plain,
    request,
    response,
)
from support.spec import REQUEST, RESPONSE, cut, edit, receiver, routed, router
from support.testbed import ODD_FRAMES, ROUTER, ROUTER_PORT_ADDRESS, SENDER

pytestmark = pytest.mark.kernel

EXPEDITED = {"first_word": 0x6B91_2345}  # DSCP 46, ECN 1, and a flow label


class Case(NamedTuple):
    description: str
    packet: bytes
    outcome: str | None
    out: list = []
    errors: tuple = ()
    xdp: bool = True  # does XDP give the outcome itself?


def listing(address):
    return data([router(ROUTER), receiver(A1, 5001), receiver(address, 5002)])


def payload_with_checksum_zero(to, port):
    """Its checksum works out to 0, which UDP over IPv6 must send as 0xffff."""
    return spec.udp(SENDER, to, port, b"\0\0")[6:8]


PORTS, UDP = 40 + 24 + 3 * 16, 40 + 24 + 3 * 16 + 16
FULL = [router(ROUTER)] + [
    receiver(f"2001:db8:{'abc'[n % 3]}::{n:x}", 6000 + n) for n in range(1, 64)
]
PAPER = [router(RA), receiver(A1, 1), receiver(A2, 2), router(RB), receiver(B1, 3), receiver(B2, 4)]
DEEP = [
    *(router(ROUTER, 0), receiver(C1, 9)),
    *(router(RA, 1), receiver(A1, 1), router(RA2, 2), receiver(A2, 2)),
    *(router(RB, 1), receiver(B1, 3), receiver(B2, 4)),
]
BRANCH = [router(RA, 0), router(RA2, 1), receiver(A1, 1), router(ROUTER, 1), receiver(B1, 2)]
BARE_BRANCH = [router(ROUTER, 0), receiver(C1, 9), router(RA, 1), router(RA2, 2), receiver(A2, 2)]
REFLECTED = [router(ROUTER), receiver(A1, 1), receiver(BACK, 2)]
DENIED = [
    router(ROUTER),
    receiver(FORBIDDEN, 1),
    receiver(B1, 2),
    router("2001:db9::2", 1),
    receiver(A1, 3),
]
ZERO_SUM = payload_with_checksum_zero(A1, 5001)

DELIVERY = [
    Case(
        "each receiver gets plain UDP on its own port",
        GOOD,
        "replicated",
        [plain(A1, 5001), plain(B1, 5002)],
    ),
    Case(
        "a full list of 64 entries",
        data(FULL),
        "replicated",
        [plain(address, port) for address, port, _ in FULL[1:]],
    ),
    Case(
        "an empty datagram",
        data(TWO, payload=b""),
        "replicated",
        [plain(A1, 5001, b""), plain(B1, 5002, b"")],
    ),
    Case(
        "a packet as large as the MTU",
        data(TWO, payload=b"x" * 1364),
        "replicated",
        [plain(A1, 5001, b"x" * 1364), plain(B1, 5002, b"x" * 1364)],
    ),
    Case(
        "a checksum of zero is sent as all ones",
        data(TWO[:2], payload=ZERO_SUM),
        "replicated",
        [edit(plain(A1, 5001, ZERO_SUM), 46, b"\xff\xff")],
    ),
    Case(
        "a corrupt payload keeps its wrong checksum",
        edit(data(TWO[:2]), UDP - 24 + 8, b"A"),
        "replicated",
        [edit(plain(A1, 5001), 48, b"A")],
    ),
    Case(
        "an Ethernet trailer is not copied",
        GOOD + b"trailer",
        "replicated",
        [plain(A1, 5001), plain(B1, 5002)],
    ),
    Case(
        "the last hop that the limit allows",
        data(TWO[:2], hop_limit=2),
        "replicated",
        [plain(A1, 5001, hop_limit=1)],
    ),
    Case(
        "any address of the router names it",
        data([router(ROUTER_PORT_ADDRESS), receiver(A1, 1)], to=ROUTER_PORT_ADDRESS),
        "replicated",
        [plain(A1, 1)],
    ),
    Case(
        "one copy per child, with that subtree's bits",
        data(DEEP),
        "replicated",
        [onward(DEEP, RA, "001010000"), onward(DEEP, RB, "000000100"), plain(C1, 9)],
    ),
    Case(
        "DSCP, ECN and the flow label are kept",
        data(DEEP, **EXPEDITED),
        "replicated",
        [
            onward(DEEP, RA, "001010000", **EXPEDITED),
            onward(DEEP, RB, "000000100", **EXPEDITED),
            plain(C1, 9, **EXPEDITED),
        ],
    ),
    Case(
        "a Router Alert stays on lists and leaves unicast",
        data(DEEP, alert=True),
        "replicated",
        [
            onward(DEEP, RA, "001010000", alert=True),
            onward(DEEP, RB, "000000100", alert=True),
            plain(C1, 9),
        ],
    ),
    Case(
        "an unmarked subtree gets nothing",
        data(DEEP, delivery="100000100"),
        "replicated",
        [onward(DEEP, RB, "000000100"), plain(C1, 9)],
    ),
    Case(
        "a router deep in the list serves only its own",
        data(BRANCH, delivery="00010"),
        "replicated",
        [plain(B1, 2)],
    ),
    Case(
        "figure 9: an unlisted router splits the paper's flat list",
        data(PAPER, to=A1),
        "replicated",
        [onward(PAPER, A1, "100000"), onward(PAPER, B1, "000100")],
    ),
    Case(
        "the paper's addressing ends in unicast",
        data(TWO, to=A1),
        "replicated",
        [plain(A1, 5001), plain(B1, 5002)],
    ),
    Case(
        "the paper's addressing finds a receiver below a branching router",
        data(BARE_BRANCH, to=C1),
        "replicated",
        [onward(BARE_BRANCH, A2, "00110"), plain(C1, 9)],
    ),
    Case(
        "a copy with no route is reported, and the others go out",
        data([router(ROUTER), receiver(NOWHERE, 1), receiver(B1, 2)]),
        "replicated",
        [plain(B1, 2)],
        (UNREACHABLE,),
        xdp=False,
    ),
    Case(
        "a reflected copy goes out, and the sender is told",
        data(REFLECTED),
        "replicated",
        [notice(REFLECTED, "001"), plain(A1, 1), plain(BACK, 2)],
        xdp=False,
    ),
    Case(
        "a forbidden receiver or router gets nothing, and the sender is told",
        data(DENIED),
        "replicated",
        [notice(DENIED, "01010"), plain(B1, 2)],
        xdp=False,
    ),
]

KERNELS_WORK = [
    Case(
        "a list for one router further on",
        data(BRANCH, to=RA),
        "transit",
        [routed(data(BRANCH, to=RA))],
    ),
    Case(
        "a spent hop limit draws an error",
        data(TWO, hop_limit=1),
        "hop_limit",
        [],
        (PARAMETER_PROBLEM,),
    ),
    Case(
        "a request is answered and passed on",
        request(A1),
        "discovery",
        [routed(request(A1, 1)), response(A1, 1)],
    ),
    Case(
        "a request counts on from the last router",
        request(B1, 7),
        "discovery",
        [routed(request(B1, 8)), response(B1, 8)],
    ),
    Case(
        "a request with a Router Alert",
        request(A1, alert=True),
        "discovery",
        [routed(request(A1, 1, alert=True)), response(A1, 1, alert=True)],
    ),
    Case(
        "a response leaves the padding out",
        request(A1, padding=1000),
        "discovery",
        [routed(request(A1, 1, padding=1000)), response(A1, 1)],
    ),
    Case(
        "a request for the router itself",
        request(ROUTER, padding=1420),
        "discovery",
        [response(ROUTER, 1)],
    ),
    Case(
        "a request with a spent hop limit",
        request(A1, hop_limit=1),
        "hop_limit",
        [],
        (TIME_EXCEEDED,),
    ),
    Case(
        "a response passes",
        passing := spec.discovery(SENDER, A1, B1, RESPONSE, 2, NONCE),
        "transit",
        [routed(passing)],
    ),
]

MALFORMED = [
    ("the frame ends before the IPv6 length", GOOD[:-1], "truncated"),
    ("cut in the fixed header", cut(GOOD, 56), "truncated"),
    ("cut in the addresses", cut(GOOD, PORTS - 1), "truncated"),
    ("cut in the ports", cut(GOOD, PORTS + 6), "truncated"),
    ("cut in the UDP header", cut(GOOD, UDP + 7), "truncated"),
    ("a length that is not the entries'", edit(GOOD, 41, 6), "bad_length"),
    ("no entries", edit(edit(GOOD, 41, 2), 44, 0), "bad_length"),
    ("65 entries", edit(edit(data(FULL), 41, 132), 44, 65), "bad_length"),
    ("a UDP length that is too long", edit(GOOD, UDP + 4, struct.pack("!H", 999)), "bad_length"),
    ("a UDP length that is too short", edit(GOOD, UDP + 4, struct.pack("!H", 8)), "bad_length"),
    ("unknown flags", edit(GOOD, 45, 0x01), "bad_header"),
    ("a request that is a response too", edit(request(A1), 45, 0xC0), "bad_header"),
    ("a fragment header in place of the ports", edit(GOOD, 40, 44), "bad_header"),
    ("TCP after the ports", edit(GOOD, PORTS, 6), "bad_header"),
    (
        "a request about another address",
        spec.discovery(SENDER, A1, B1, REQUEST, 0, NONCE),
        "bad_header",
    ),
    ("a request whose hop count would wrap", request(A1, 255), "bad_header"),
    ("nothing marked", data(TWO, delivery="000"), "bad_bitmap"),
    ("a marked receiver", data(TWO, delivery="110"), "bad_bitmap"),
    ("a tag beyond the list", edit(GOOD, 56, 0b1001_0000), "bad_bitmap"),
    (
        "a receiver before any router",
        data([receiver(A1, 1), router(ROUTER), receiver(B1, 2)]),
        "bad_bitmap",
    ),
    ("a list that asks for nothing", data(TWO[:1]), "bad_bitmap"),
    ("another option in place of the ports", edit(GOOD, PORTS + 2, 0x1E), "bad_ports"),
    ("too few ports", edit(GOOD, PORTS + 3, 4), "bad_ports"),
    ("an overlong ports header", edit(GOOD, PORTS + 1, 2), "bad_ports"),
    ("port 0", data([router(ROUTER), receiver(A1, 0)]), "bad_ports"),
    ("no UDP checksum", edit(GOOD, UDP + 6, b"\0\0"), "bad_checksum"),
    ("a multicast receiver", listing("ff0e::1"), "bad_address"),
    ("a loopback receiver", listing("::1"), "bad_address"),
    ("an unspecified receiver", listing("::"), "bad_address"),
    ("an IPv4-mapped receiver", listing("::ffff:127.0.0.1"), "bad_address"),
    ("a link-local receiver", listing("fe80::1"), "bad_address"),
    ("the end of the link-local range", listing("febf::1"), "bad_address"),
    ("a multicast router", data([*TWO, router("ff02::2", 1)]), "bad_address"),
    ("a repeated receiver", data([*TWO, TWO[1]]), "repeated_address"),
    ("one host on two ports", listing(A1), "repeated_address"),
    ("a repeated router", data([*TWO, router(ROUTER, 1), receiver(C1, 1)]), "repeated_address"),
    ("a repeat at the far end of a full list", data([*FULL[:63], FULL[1]]), "repeated_address"),
]

OTHER_TRAFFIC = [
    ("plain UDP", plain(A1, 5001, hop_limit=64)),
    ("another routing type", edit(data(TWO, to=A1), 42, 254)),
    ("our routing type with no segments left", edit(data(TWO, to=A1), 43, 0)),
    ("our routing type in another format", edit(data(TWO, to=A1), 47, 1)),
    (
        "a Router Alert before UDP",
        spec.ipv6(SENDER, A1, 0, edit(spec.ROUTER_ALERT, 0, 17) + spec.udp(SENDER, A1, 1, b"x")),
    ),
    ("a fragment", spec.ipv6(SENDER, A1, 44, bytes([43, 0, 0, 1, 0, 0, 0, 1]) + GOOD[40:104])),
    ("a routing header too short to have a type", spec.ipv6(SENDER, A1, 43, b"\x3b\x00")),
]

CASES = [
    *DELIVERY,
    *(case._replace(xdp=False) for case in KERNELS_WORK),
    *(Case(*row) for row in MALFORMED),
    Case("a spent list is not passed on to a receiver", data(TWO, to=A1, hop_limit=1), "hop_limit"),
]


@pytest.mark.parametrize("case", CASES, ids=[case.description for case in CASES])
def test_packet(bed, case):
    seen = bed.check(case.packet, case.outcome, case.out, errors=case.errors)
    assert seen.backends() == {bed.datapath if case.xdp else "tc"}


@pytest.mark.parametrize("packet", [p for _, p in OTHER_TRAFFIC], ids=[d for d, _ in OTHER_TRAFFIC])
def test_other_traffic_is_routed_untouched_and_uncounted(bed, packet):
    assert not bed.check(packet, None, [routed(packet)]).counted


def test_every_copy_is_counted_under_its_fate(bed):
    entries = [*DEEP, router("2001:db9::2", 1), router(NOWHERE, 1), router(BACK, 1)]
    seen = bed.inject(data(entries), 5)
    fates = {"unicast": 1, "forwarded": 2, "denied": 1, "no_route": 1, "reflected": 1, "reply": 1}
    assert seen.names("copies") == fates


@pytest.mark.parametrize("how", ODD_FRAMES)
def test_any_frame_that_the_kernel_takes_is_served(bed, how):
    bed.check(GOOD, "replicated", GOOD_COPIES, send=bed.send_as(**how))


def test_a_broadcast_frame_is_left_alone_if_its_packet_is_for_another_machine(bed):
    def send_both(frame):
        bed.send_as(spec.BROADCAST_MAC)(frame)
        bed.captures["s"].socket.send(bed.frame(GOOD[:-1]))

    assert bed.inject(data(TWO, to=A1), send=send_both).names("packets") == {"truncated": 1}


def test_a_frame_for_another_machine_is_left_alone(bed):
    def send_both(frame):
        bed.captures["s"].socket.send(edit(frame, 0, b"\x02\0\0\0\0\x99"))
        bed.captures["s"].socket.send(bed.frame(GOOD[:-1]))

    assert bed.inject(GOOD, send=send_both).names("packets") == {"truncated": 1}
