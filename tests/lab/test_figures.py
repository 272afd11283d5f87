"""The MEADcast paper's figures, on real routers, by what crosses each link."""

import pytest

from fancast.wire.meadcast import Header, Kind, marked
from fanlab.waiting import wait_until
from support import commands, routers, spec
from support.capture import Capture
from support.streams import Stream

pytestmark = pytest.mark.kernel

HOSTS = ["e1", "e2", "e3", "e4"]


class Taps:
    """What arrives at some nodes, in the paper's notation. XDP would hide it, so use TC."""

    def __init__(self, lab, **interfaces):
        self.names = {lab.address(name): name for name in lab.nodes}
        self.captures = {node: Capture(lab, node, name) for node, name in interfaces.items()}

    def _headers(self, node, kind):
        for packet in self.captures[node].read():
            if packet[6] == 43 and (header := Header.unpack(packet[40:])).kind is kind:
                yield packet, header, [self.names[address] for address in header.addresses]

    def requests(self, node):
        return sorted(
            (n[0], h.hop_count) for _, h, n in self._headers(node, Kind.REQUEST) if n[0] in HOSTS
        )

    def responses(self):
        found = self._headers("s", Kind.RESPONSE)
        return sorted(
            (n[0], h.hop_count, self._name(p[8:24])) for p, h, n in found if n[0] in HOSTS
        )

    def data(self, node):
        """Destination, list, delivery bitmap and router tag bitmap."""
        return [
            (self._name(p[24:40]), " ".join(n), _bits(h.delivery, n), _bits(h.router_tags, n))
            for p, h, n in self._headers(node, Kind.DATA)
        ]

    def unicast(self, node):
        return [
            self._name(packet[24:40]) for packet in self.captures[node].read() if packet[6] == 17
        ]

    def _name(self, packed):
        return next(name for address, name in self.names.items() if address.packed == packed)


def _bits(bitmap, entries):
    return "".join("01"[index in marked(bitmap)] for index in range(len(entries)))


def tap_tree(lab):
    # Neighbours are resolved first, or a router's tap would also see what it gives its kernel.
    Stream(lab).close()
    return Taps(lab, s=None, r0="to-s", r1="to-r0", r2="to-r0", **dict.fromkeys(HOSTS))


def test_figures_8_and_9_every_router_is_capable(make_lab):
    lab = make_lab("meadcast-figure-8", "tc")
    taps = tap_tree(lab)
    with Stream(lab) as stream:
        assert taps.requests("r0") == [(host, 0) for host in HOSTS]
        assert taps.requests("r1") + taps.requests("r2") == [(host, 1) for host in HOSTS]
        assert [taps.requests(host) for host in HOSTS] == [[(host, 2)] for host in HOSTS]
        assert taps.responses() == [
            *(("e1", 1, "r0"), ("e1", 2, "r1"), ("e2", 1, "r0"), ("e2", 2, "r1")),
            *(("e3", 1, "r0"), ("e3", 2, "r2"), ("e4", 1, "r0"), ("e4", 2, "r2")),
        ]
        assert stream.packets_for_one() == (1, 0)
    listed = "r0 r1 e1 e2 r2 e3 e4"
    assert taps.data("r0") == [("r0", listed, "1100100", "1100100")]
    assert taps.data("r1") == [("r1", listed, "0100000", "1100100")]
    assert taps.data("r2") == [("r2", listed, "0000100", "1100100")]
    assert [(taps.unicast(host), taps.data(host)) for host in HOSTS] == [
        ([host], []) for host in HOSTS
    ]


def test_figure_9_with_the_papers_own_packet(make_lab):
    lab = make_lab("meadcast-figure-8", "tc")
    taps, listed = tap_tree(lab), "r1 e1 e2 r2 e3 e4"
    with Stream(lab) as stream:
        ports = {receiver.node: receiver.endpoint.port for receiver in stream.audience}
        entries = [
            (lab.address(name), ports.get(name, 0), name not in ports) for name in listed.split()
        ]
        stream.sent.append(b"the paper")
        packet = spec.data(lab.address("s"), lab.address("e1"), entries, b"the paper")
        taps.captures["s"].socket.send(
            taps.captures["r0"].mac + taps.captures["s"].mac + b"\x86\xdd" + packet
        )
        stream.check()
    assert taps.data("r1") == [("e1", listed, "100000", "100100")]
    assert taps.data("r2") == [("e3", listed, "000100", "100100")]


@pytest.mark.parametrize(("addressing", "destination"), [("receiver", "e3"), ("router", "r2")])
def test_figures_10_and_11_only_r2_is_capable(make_lab, addressing, destination):
    lab = make_lab("meadcast-figure-10", "tc")
    taps = tap_tree(lab)
    with Stream(lab, addressing=addressing) as stream:
        assert [taps.requests(host) for host in HOSTS] == [
            [("e1", 0)],
            [("e2", 0)],
            [("e3", 1)],
            [("e4", 1)],
        ]
        assert taps.responses() == [("e3", 1, "r2"), ("e4", 1, "r2")]
        assert stream.packets_for_one() == (1, 2)
    assert taps.unicast("r0") == taps.unicast("r1") == ["e1", "e2"]
    assert taps.data("r0") == taps.data("r2") == [(destination, "r2 e3 e4", "100", "100")]


def test_figure_18_distances_conflict(make_lab, datapath):
    lab = make_lab("meadcast-figure-18", datapath)
    hosts = {"e1": None, "e2": None}
    short = {"r1@1": {"r2@2": {"r3@3": hosts}}}
    long = {"r1@1": {"r2@2": {"r4@3": {"r3@4": hosts}}}}
    for strategy, order, expected in (
        ("shortest", ["e1", "e2"], short),
        ("longest", ["e2", "e1"], long),
        ("most-frequent", ["e1", "e2"], short),
        ("first", ["e1", "e2"], long),
        ("first", ["e2", "e1"], short),
    ):
        with Stream(lab, order, ready=False, distance=strategy) as stream:
            first, second = (receiver.endpoint for receiver in stream.audience)
            stream.sender.remove(*second)
            assert stream.sender.wait_ready(10)
            stream.sender.add(*second)
            assert stream.sender.wait_ready(10)
            assert stream.tree() == expected, (strategy, first)
            assert stream.packets_for_one() == (1, 0)
    assert "replicated" not in routers.counts(lab, "r4", "packets")


def test_figure_19_greedy_unicast(make_lab):
    lab = make_lab("meadcast-figure-19", "tc")
    for least, at_r0, at_r1, at_r2, packets in (
        (2, [("r0", "r0 e1 e2", "100", "100")], [], [], (1, 1)),
        (
            1,
            [("r0", "r0 e1 r1 e2", "1010", "1010")],
            [("r1", "r0 e1 r1 e2", "0010", "1010")],
            [("r2", "r2 e3", "10", "10")],
            (2, 0),
        ),
    ):
        taps = Taps(lab, r0="lan1", r1="to-r0", r2="lan1")
        with Stream(lab, min_receivers=least) as stream:
            assert stream.packets_for_one() == packets
        assert [taps.data(name) for name in ("r0", "r1", "r2")] == [at_r0, at_r1, at_r2]
        assert taps.unicast("r1") + taps.unicast("r2") == (["e2", "e3"] if least == 2 else [])


def test_the_figures_deliver_on_xdp_too(make_lab):
    for figure, packets, copier in (
        ("8", (1, 0), "r0"),
        ("10", (1, 2), "r2"),
        ("19", (1, 1), "r0"),
    ):
        lab = make_lab(f"meadcast-figure-{figure}", "xdp")
        with Stream(lab) as stream:

            def on_xdp(lab=lab, stream=stream, packets=packets, copier=copier):
                assert stream.packets_for_one() == packets
                return routers.counts(lab, copier, "copies", "xdp")

            wait_until(on_xdp, "XDP")


def test_trace_draws_the_tree(make_lab):
    lab = make_lab("meadcast-figure-10")
    e1, _, e3, e4, r2 = (str(lab.address(name)) for name in (*HOSTS, "r2"))
    with lab.inside("s"):
        tree, cost, reasons = commands.run("fancast", "trace", e1, e3, e4).stdout.split("\n\n")
        assert cost == "512 bytes go by meadcast, in 2 packets"
        assert f"{e1}  meadcast: no router answers for it" in reasons
        assert tree + "\n" == (
            f"sender\n├─ {e1}  (unicast)\n└─ {r2}  (router, distance 1)\n   ├─ {e3}\n   └─ {e4}\n"
        )
        branch = {"router": r2, "distance": 1, "receivers": [e3], "branches": []}
        report = commands.report("fancast", "trace", "--protocol=meadcast", e1, e3)
        assert (report["receivers"], report["branches"]) == ([e1], [branch])
        assert set(report["unicast"]) == {e1, e3}
