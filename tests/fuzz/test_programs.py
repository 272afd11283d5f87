"""Damaged packets through BPF_PROG_TEST_RUN, on both hooks, against the Python models.

A test run on TC sends its copies for real, so they are compared byte for byte. One on XDP stops at
the verdict, so there only the outcome is.
"""

import contextlib
import itertools
import random
import socket
import struct
import time
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from fancast import Endpoint, FancastError
from fancast.wire import oasis as wire
from fancastd.ccsm import model as ccsm
from fancastd.kernel import syscall
from fancastd.meadcast import model as meadcast
from fancastd.model import Hop, NotModelledError, Verdict
from fancastd.oasis import model as oasis
from fancastd.source_multicast import model as sm
from fancastd.xcast import model as xcast
from fanlab.traffic import one_core
from fanlab.waiting import wait_until
from support import cbed, corpus, models, obed, routers, sbed, spec, testbed, xbed, xspec
from support.capture import is_data, is_icmp
from support.xbed import FAMILIES, IPV4, IPV6

pytestmark = pytest.mark.kernel

SHORT_RUN = 2500
TC_ACT_REDIRECT = 7
UNLIMITED = dict.fromkeys(
    (f"{name}_per_second" for name in ("copies", "replies", "reflections", "messages")), 10**9
)
ROUTER = ip_address(IPV6.router)


def is_copy(packet):
    """And not what the router's stack or its agent says."""
    is_operation = packet[6:7] + packet[40:41] + packet[42:43] == bytes([43, 59, 4])
    return is_data(packet) and not is_icmp(packet) and not is_operation


class Fuzzer:
    """`predict` takes a packet and the host that sends it."""

    def __init__(self, bed, predict, *, compares_bytes=True):
        routers.reconfigure(bed.agent, limits=UNLIMITED)
        self.bed, self.predict, self.compares_bytes = bed, predict, compares_bytes
        self.objects = bed.generation.objects
        self.outcomes = self.objects.image.names("outcome", "OUTCOME_")
        self.compared = Counter()
        with bed.lab.inside("r"):
            self.ports = {host: socket.if_nametoindex(f"to-{host}") for host in "sa"}

    def run(self, seeds, config):
        """Each seed is a packet, with the host that sends it."""
        rng, seconds = (
            random.Random(config.getoption("fuzz_seed")),
            config.getoption("fuzz_seconds"),
        )
        deadline = time.monotonic() + (seconds or 0)
        with self.bed.lab.inside("r"), one_core():
            for runs in itertools.count():
                if time.monotonic() > deadline if seconds else runs == SHORT_RUN:
                    break
                packet, host = rng.choice(seeds)
                self.check(corpus.damage(packet, rng), host)
        print(f"{runs:,} packets: {dict(self.compared)}")
        assert self.compared["not modelled"] < runs / 2
        assert self.compared["replicated"] > runs / 20
        assert len(self.compared) >= 8

    def check(self, packet, host):
        try:
            expected = self.predict(packet, host)
        except NotModelledError:
            expected = None
        self.compared[expected.outcome if expected else "not modelled"] += 1
        frame, port = self.bed.frame(packet, host), self.ports[host]
        for capture in self.bed.captures.values():
            capture.clear()

        context = struct.pack("4xI4xI8x", len(frame), port)
        on_xdp, _ = self.test_run("xdp", frame, context)
        on_tc, left = self.test_run("tc", frame, struct.pack("36xII", port, port))
        assert "internal_error" not in (on_tc, on_xdp), packet.hex()
        assert on_xdp in (None, on_tc), packet.hex()  # or it left the packet to TC
        assert on_tc or left == frame, packet.hex()
        if expected and expected.outcome:
            assert on_tc == expected.outcome, packet.hex()
            self.compare_copies(packet, expected)

    def test_run(self, hook, frame, context):
        """The packet's outcome, if it got one, and the frame afterwards."""
        before = self.counts(hook)
        action, left = syscall.test_run(self.objects.programs[f"fancast_{hook}"], frame, context)
        if hook == "tc" and action == TC_ACT_REDIRECT:  # which a test run does not carry out
            (capture,) = (each for each in self.bed.captures.values() if each.mac == left[:6])
            capture.frames.append(left)
        counted = list((self.counts(hook) - before).elements())
        assert len(counted) <= 1, frame.hex()
        return (counted or [None])[0], left

    def counts(self, hook):
        """Only the protocols' own, since the agent's messages come at any time."""
        found, table = Counter(), self.objects.maps["counters"]
        for protocol in range(self.objects.image.enumerations["protocol"]["PROTOCOL_EDGE"]):
            for cpu in table.per_cpu(2 * protocol + (hook == "xdp")):
                words = memoryview(cpu.packets).cast("B").cast("Q")[::2]
                found.update({self.outcomes[n]: count for n, count in enumerate(words) if count})
        return found

    def compare_copies(self, packet, expected):
        def seen():
            captures = self.bed.captures.items()
            return [(host, p) for host, each in captures for p in each.read() if is_copy(p)]

        wanted = [copy for copy in expected.packets if is_copy(copy[1])]
        with contextlib.suppress(FancastError):  # the assertion says more
            wait_until(lambda: len(seen()) >= len(wanted), "the copies", 2)
        if self.compares_bytes:
            assert sorted(seen()) == sorted(wanted), packet.hex()
        else:
            assert sorted(host for host, _ in seen()) == sorted(h for h, _ in wanted), packet.hex()


def test_meadcast(make_lab, pytestconfig):
    def predict(packet, _):
        verdict = meadcast.forward(packet, models.MEADCAST)
        ways = [spec.destination_of(copy) for copy in verdict.packets]
        if any(to in ip_network(IPV6.prefix("tunnel")) for to in ways):  # this bed has none
            raise NotModelledError
        hosts = ["s" if str(to) == IPV6.sender else models.route(to).neighbour for to in ways]
        return Verdict(verdict.outcome, list(zip(hosts, verdict.packets, strict=True)))

    bed = testbed.Testbed(make_lab(**testbed.TOPOLOGY), "xdp")
    Fuzzer(bed, predict).run([(packet, "s") for packet in corpus.meadcast()], pytestconfig)


def test_xcast(make_xbed, pytestconfig):
    """The model does not keep reserved bits and padding."""

    def predict(packet, host):
        return xcast.forward(packet, models.xcast_router(IPV4 if packet[0] < 0x50 else IPV6), host)

    bed = make_xbed("xdp")
    for family, host in itertools.product(FAMILIES, "ac"):
        bed.join(family, host, xspec.TO_EX, family.group)
    fuzzer = Fuzzer(bed, predict, compares_bytes=False)
    fuzzer.run([(packet, "s") for packet in corpus.xcast()], pytestconfig)


def test_source_multicast(make_lab, pytestconfig):
    bed = sbed.SmBed(make_lab(**sbed.fields({"lifetime": 86400})), "xdp")
    sessions = bed.as_scr(), bed.as_acr(IPV6.at("c", 1, 2))
    at_scr, at_acr = map(ip_address, sessions)
    members = [(Endpoint(ip_address(address), 5004), 1) for address in IPV6.at("c", 1, 2)]
    sender, far = ip_address(sbed.SENDER), ip_address(sbed.FAR_SENDER)
    router = sm.Router(
        ROUTER,
        models.route,
        {1: ROUTER} | {number: ip_address(address) for number, address in sbed.BFRS.items()},
        {at_scr: sm.ScrTuple(sender, 1 | 2 | 1 << 63)},
        {at_scr: sm.AcrTuple(sender, members[:1]), at_acr: sm.AcrTuple(far, members)},
    )
    fuzzer = Fuzzer(bed, lambda packet, host: sm.forward(packet, router, from_core=host == "a"))
    fuzzer.run(list(zip(corpus.source_multicast(*sessions), "saa", strict=True)), pytestconfig)


def test_ccsm(make_lab, pytestconfig):
    bed = cbed.CcsmBed(make_lab(**cbed.fields()), "xdp")
    a, b, far = map(ip_address, (cbed.A, cbed.B, cbed.FAR))
    trees = {
        bed.tree(cbed.A, cbed.B, cbed.FAR): ccsm.Entry(a, [b, far]),
        bed.tree(None, cbed.A): ccsm.Entry(None, [a]),
    }
    groups = [ip_address(family.group) for family in FAMILIES]
    for group, mgi in itertools.product(groups, trees):
        bed.members(group, macs=[bed.captures["s"].mac])
        bed.tables.write_entry(f"egress/{group}/{mgi:016x}", {})
    router = ccsm.Router(
        ROUTER,
        lambda address: Hop({a: "a", b: "b", far: "c"}[address]),
        trees,
        lambda msi, _: ["s"] * (msi in groups),
        models.allows,
    )
    fuzzer = Fuzzer(bed, lambda packet, _: ccsm.forward(packet, router))
    fuzzer.run([(packet, "a") for packet in corpus.ccsm(trees)], pytestconfig)


def test_oasis(make_lab, pytestconfig):
    bed = obed.OasisBed(make_lab(**obed.fields()), "xdp")
    leaves = {
        bits: wire.leaf(ip_network(obed.locator(bits)), ip_address(address))
        for bits, address in obed.PEERS.items()
    }
    for family in FAMILIES:
        bed.listen(family.group, "0001", "0100")
        bed.join(family, "s", xspec.TO_EX, family.group)
    neighbours = [leaves["0001"]._replace(length=4), leaves["0100"]._replace(length=2)]
    mfts = {ip_address(f.group): oasis.Mft(neighbours, leaves["0000"], ["s"]) for f in FAMILIES}
    router = oasis.Router(
        ROUTER,
        [leaves["0000"]],
        {leaf.id: ip_address(obed.PEERS[bits]) for bits, leaf in leaves.items()},
        models.route,
        lambda group: mfts.get(group, oasis.Mft()),
        models.allows,
        xbed.NARROW,
    )
    fuzzer = Fuzzer(bed, lambda packet, _: oasis.forward(packet, router))
    fuzzer.run([(packet, "a") for packet in corpus.oasis()], pytestconfig)
