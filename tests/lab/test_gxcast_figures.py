"""The GXcast paper's figures, on real routers, by what crosses each link."""

import pytest

from fancast.wire import xcast
from fanlab.waiting import wait_until
from support import multicast, routers, spec
from support.capture import Capture, upper
from support.multicast import SSM_GROUPS
from support.streams import Stream

pytestmark = pytest.mark.kernel

# Each node, and its interface towards the source.
TAPS = {"r1": "s", "r2": "r1", "r3": "r2", "r4": "r3", "r5": "r3", "r6": "r5", "r7": "r6"}
TAPS |= {
    "r8": "r7",
    "r9": "r7",
    "d1": "r4",
    "d2": "r4",
    "d3": "r8",
    "d4": "r8",
    "d5": "r8",
    "d6": "r9",
}
HOSTS = ["d1", "d2", "d3", "d4", "d5", "d6"]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    """XDP would hide the packets from the taps."""
    return make_module_lab("gxcast-figure-1", "tc", agent={"edge": {"last_member_interval": 0.1}})


def watch(lab, version, action):
    """What arrives at each node: a list's marked destinations, or a packet's one."""
    names = {lab.ip(node, version): node for node in lab.nodes}

    def describe(packet):
        if offset := xcast.find_header(packet):
            header = xcast.Header.unpack(packet[offset:], version)
            return "(" + " ".join(names[header.addresses[i]] for i in sorted(header.marked)) + ")"
        return names.get(spec.destination_of(packet), "G")

    def is_data(packet):
        return len(packet) > 200 and upper(packet)[1][2:4] != (1021).to_bytes(2)

    taps = {node: Capture(lab, node, f"to-{up}", keep=is_data) for node, up in TAPS.items()}
    action()
    return {node: " ".join(map(describe, tap.read())) for node, tap in taps.items()}


def test_figure_1(lab, version):
    with Stream(lab, protocol="xcast", version=version) as stream:
        stream.send_and_check(2)  # resolves the neighbours
        seen = watch(lab, version, stream.send_and_check)
    assert seen == {
        **dict.fromkeys(["r1", "r2", "r3"], "(d1 d2 d3 d4 d5 d6)"),
        "r4": "(d1 d2)",
        **dict.fromkeys(["r5", "r6", "r7"], "(d3 d4 d5 d6)"),
        "r8": "(d3 d4 d5)",
        "r9": "d6",
        **{host: host for host in HOSTS},
    }


def test_figure_2(lab, hosts, version):
    group = SSM_GROUPS[version]
    listeners, source = hosts.listen(lab, HOSTS[:5], group, "s"), hosts.source(lab, "s", group)
    source.reach(*listeners)
    assert watch(lab, version, lambda: source.send_and_check(listeners)) == {
        **dict.fromkeys(["r1", *HOSTS[:5]], "G"),
        **dict.fromkeys(["r2", "r3"], "(r4 r8)"),
        "r4": "r4",
        **dict.fromkeys(["r5", "r6", "r7", "r8"], "r8"),
        **dict.fromkeys(["r9", "d6"], ""),
    }

    # D6 joins. R1 answers R9's request, and S never sees it.
    at_source = Capture(lab, "s", keep=lambda p: upper(p)[0] == 17 and not spec.group_mac(p))
    listeners += hosts.listen(lab, ["d6"], group, "s")
    request = {
        "group": group,
        "source": str(lab.ip("s", version)),
        "registered": [str(lab.ip("s", version))],
    }
    wait_until(lambda: request in multicast.status(lab, "r9")["xcast"]["requests"], "the reply")
    multicast.wait_for_registered(lab, "r1", group, {"s": ["r4", "r8", "r9"]})
    assert at_source.read() == []
    source.reach(*listeners)
    assert watch(lab, version, lambda: source.send_and_check(listeners)) == {
        **dict.fromkeys(["r1", *HOSTS], "G"),
        **dict.fromkeys(["r2", "r3"], "(r4 r8 r9)"),
        **dict.fromkeys(["r5", "r6", "r7"], "(r8 r9)"),
        **{router: router for router in ("r4", "r8", "r9")},
    }
    for router in ("r2", "r3", "r5", "r6", "r7"):
        maps = lab.agent(router).state.live().objects.maps
        assert [*maps["listeners"], *maps["xcast_channels"]] == []


def test_section_3a_with_an_n_m_of_2(lab, hosts, version):
    routers.reconfigure(lab.agent("r1"), xcast={"policy": 2})
    try:
        group = SSM_GROUPS[version] + "0"
        listeners, source = hosts.listen(lab, HOSTS, group, "s"), hosts.source(lab, "s", group)
        source.reach(*listeners)
        seen = watch(lab, version, lambda: source.send_and_check(listeners))
    finally:
        routers.reconfigure(lab.agent("r1"), xcast={"policy": "fewest-packets"})
    assert (seen["r2"], seen["r4"], sorted(seen["r5"].split())) == (
        "(r4 r8) r9",
        "r4",
        ["r8", "r9"],
    )


def test_rfc_5058_figure_8_with_tunnels_and_without(make_lab, version):
    links = [["s", "x1"], ["x1", "r2"], ["r2", "x3"], ["x3", "r4"], ["r4", "b"], ["x3", "r5"]]
    links += [["r5", "r6"], ["r6", "x7"], ["x7", "r8"], ["r8", "c"], ["x7", "r9"], ["r9", "d"]]
    plain = ["r2", "r4", "r5", "r6", "r8", "r9"]
    network = {
        "routers": ["x1", "x3", "x7", *plain],
        "plain": plain,
        "hosts": list("sbcd"),
        "links": links,
    }
    expected = {
        True: [{"tunnelled": 1}, {"tunnelled": 1, "unicast": 1}, {"unicast": 2}],
        False: [{"unicast": 3}, {}, {}],
    }
    for tunnels, copies in expected.items():
        lab = make_lab(protocol="xcast", tunnels=tunnels, **network)

        def counts(lab=lab):
            return [routers.counts(lab, router, "copies") for router in ("x1", "x3", "x7")]

        with Stream(lab, protocol="xcast", version=version, discovery_interval=600) as stream:
            stream.send_and_check(2)
            before = counts()
            stream.send_and_check()
            assert [
                after - earlier for after, earlier in zip(counts(), before, strict=True)
            ] == copies
