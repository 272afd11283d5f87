"""The Lua dissector, under tshark, on packets that are written out from the specification."""

import json
import random
import subprocess
from pathlib import Path

import pytest

from support import cbed, corpus, obed, ospec, spec, sspec, xspec
from support.capture import write_pcap
from support.testbed import ROUTER, SENDER
from support.xbed import IPV4, IPV6

SCRIPT = Path(__file__).parents[2] / "deploy/wireshark/fancast.lua"
A, B, C = IPV6.at("a", 1, 2, 3)
A4, B4 = IPV4.at("a", 1, 2)
ENTRIES = [spec.router(ROUTER), spec.receiver(A, 5001), spec.router(B, 1), spec.receiver(C, 5002)]
LISTED = {"router6": [ROUTER, B], "receiver6": [A, C], "marked": [1, 0, 0, 0], "kind": [0]}
IDENTIFIER, KEY = "200:0:1:fa0:138c::", bytes(32)
IN_UDP = spec.in_udp([spec.router(A4), spec.receiver(B4, 7)], b"data")
RESPONSE = spec.in_udp([spec.receiver(A, 0)], flags=spec.RESPONSE, hops=2, words=(0xABC, 1400))
TO_ADD = (
    sspec.ms_header(sspec.ADDITION, 3, 0x77, mtu=1500),
    spec.packed(IDENTIFIER),
    sspec.al_header(sspec.HYBRID, 3, 258),
    sspec.block(sspec.IPV4, [A4, B4], [1, 2]) + sspec.block(sspec.IPV6_PREFIX, [A], 9, 120),
    sspec.results(5, 128),
)

CASES = {
    "meadcast": [
        (
            spec.data(SENDER, ROUTER, ENTRIES, b"x", "1"),
            LISTED | {"port": [5001, 5002], "depth": [0, 1]},
        ),
        (spec.data(SENDER, ROUTER, ENTRIES, b"x", "1", alert=True), LISTED),
        (spec.discovery(SENDER, A, A, spec.REQUEST, 3, 9), {"target6": [A], "hop_count": [3]}),
        (
            spec.ipv6(SENDER, A, 43, spec.lmu([ROUTER, A, B, C], 0, "1", "101") + bytes(8)),
            LISTED | {"format": ["LMU"]},
        ),
        (
            xspec.udp(IPV4.sender, A4, 1022, IN_UDP),
            {"router4": [A4], "receiver4": [B4], "port": [7], "source_port": [4000]},
        ),
        (xspec.udp(ROUTER, SENDER, 50000, RESPONSE, 1022), {"mtu": [1400], "target6": [A]}),
    ],
    "xcast": [
        (
            xspec.xcast(IPV4.sender, [A4, B4], b"x", "01", ports=[1, 2], dscps=[46, 8]),
            {"destination4": [A4, B4], "marked": [0, 1], "port": [1, 2], "dscp": [46, 8]},
        ),
        (
            xspec.xcast(SENDER, [A, B, C], b"x", "101", ports=[1, 2, 3], flags=xspec.A),
            {"destination6": [A, B, C], "marked": [1, 0, 1], "port": [1, 2, 3], "anonymous": [1]},
        ),
        (xspec.tunnelled(ROUTER, A, xspec.xcast(SENDER, [B, C], b"x")), {"destination6": [B, C]}),
    ],
    "smcast": [
        (sspec.to_scr(SENDER, ROUTER, IDENTIFIER, b"x"), {"identifier": [IDENTIFIER]}),
        (sspec.in_core(SENDER, IDENTIFIER, [1, 64, 127], b"x"), {"bfr_id": [1, 64, 127]}),
        (
            sspec.signed(KEY, ROUTER, IDENTIFIER, *TO_ADD, route=[2]),
            {"operation": [2], "serial": [3], "bfr_id": [2], "address4": [A4, B4], "address6": [A]}
            | {"port": [1, 2, 9], "prefix_length": [120], "result": [5, 128], "total": [258]},
        ),
    ],
    "ccsm": [(cbed.ccsm(0xABC, flags=1), {"up": [1], "mgi": ["0x0000000000000abc"]})],
    "oasis": [
        (
            ospec.oasis(
                A,
                B,
                [obed.prefix("0001"), obed.prefix("1000", 1)],
                cbed.INNER,
                coding=(7, 3),
                trail=[A],
            ),
            {"length": [4, 1], "block": [7], "mask": ["0x0003"], "trail": [f"{ospec.tag(A):#06x}"]},
        )
    ],
    "fcst": [
        (
            xspec.message(KEY, xspec.HELLO, xspec.hello(1, 3.5, bytes(6), A4), A4, B4),
            {"kind": [1], "hold": [3500], "router4": [A4]},
        ),
        (
            xspec.message(KEY, xspec.REQUEST, xspec.registration(A, 60, (C, IPV6.group)), A, B),
            {"lifetime": [60], "router6": [A], "group6": [IPV6.group], "source6": [C]},
        ),
    ],
}


def tshark(folder, packets, *arguments):
    write_pcap(folder / "packets.pcap", packets)
    command = ["tshark", "-n", "-X", f"lua_script:{SCRIPT}", "-r", "packets.pcap", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    assert "Lua" not in done.stdout + done.stderr, done.stderr
    return done.stdout


@pytest.mark.parametrize("protocol", CASES)
def test_each_header_is_read(tmp_path, protocol):
    packets, expected = zip(*CASES[protocol], strict=True)
    names = {f"{protocol}.{name}" for fields in expected for name in fields}
    asked = [word for name in (*names, "fancast.malformed") for word in ("-e", name)]
    frames = json.loads(tshark(tmp_path, packets, "-T", "json", *asked))
    for frame, fields in zip(frames, expected, strict=True):
        found = frame["_source"]["layers"]
        assert "fancast.malformed" not in found
        for name, values in fields.items():
            shown = [{"True": "1", "False": "0"}.get(v, v) for v in found[f"{protocol}.{name}"]]
            assert shown == list(map(str, values)), name


def test_others_packets_are_left_alone_and_a_code_point_can_be_changed(tmp_path):
    ours = spec.edit(spec.data(SENDER, ROUTER, ENTRIES, b"x"), 42, 200)
    srv6 = spec.ipv6(SENDER, A, 43, sspec.srh(spec.packed(A), spec.packed(B)))
    packets, shown = (
        [ours, srv6, xspec.udp(SENDER, A, 1022, b"other")],
        "meadcast or smcast or fcst",
    )
    assert tshark(tmp_path, packets, "-Y", shown) == ""
    (line,) = tshark(tmp_path, packets, "-Y", shown, "-o", "fancast.meadcast_type:200").splitlines()
    assert "MEADcast" in line
    assert line.endswith("data, 4 listed")


def test_damaged_packets_are_marked_and_raise_no_error(tmp_path):
    rng, seeds = random.Random(1), corpus.everything()
    packets = [corpus.damage(rng.choice(seeds), rng) for _ in range(2000)]
    assert "A fancast header is cut short" in tshark(tmp_path, packets, "-V")
