"""A real driver, with a ring of 256 frames. Run with -s to see the counts.

s --- r0 ==virtio== r1 ==virtio== a switch --- 32 members
"""

import contextlib
from collections import Counter

import pytest

from fancast.errors import FancastError
from fancastd.kernel.hooks import ONE_BUFFER_MTU
from fanlab import netns
from fanlab.streams import open_stream
from fanlab.waiting import wait_until
from support import nics, routers
from support.media import PATIENT

pytestmark = pytest.mark.kernel

BURSTS, BURST, VIDEO = 3, 25, 1316
MEMBERS = [f"e{n}" for n in range(32)]
CORE, LAN = ["r0", "r1"], ["r1", *MEMBERS]
NETWORK = {"routers": CORE, "hosts": ["s", *MEMBERS], "links": [["s", "r0"], CORE, LAN]}


def send_bursts(net, stream, held_back, is_over):
    """Returns the members' accounts, summed."""
    stream.first, before = len(stream.sent_at), net.counts("copies")
    for _ in range(BURSTS):
        with held_back(), net.replicating():
            stream.send(BURST, VIDEO)
        with contextlib.suppress(FancastError):  # the account shows what is missing
            wait_until(is_over, "the burst to arrive", 2)
    total = account(stream)
    due = BURSTS * BURST * len(MEMBERS)
    datapath = routers.read_config(net.lab.agent("r1"))["datapath"]
    print(f"\n{net.kind}, IPv{stream.version}, {datapath}: {due - total['lost']:,} of {due:,}")
    print("faults:", dict(total), "copies:", dict(net.counts("copies") - before))
    return total


def allow_for_emulation(lab):
    """A burst takes seconds on an emulated CPU.

    Debian's default qdisc, fq_codel, drops from a queue that stands so long. And a neighbour's
    answer that waits behind the burst comes so late that the kernel forgets the neighbour.
    """
    for node in CORE:
        for port in lab.node(node)["interfaces"]:
            names = (f"ipv{version}/neigh/{port}/base_reachable_time_ms" for version in (4, 6))
            netns.sysctl(lab.namespace(node), dict.fromkeys(names, 7_200_000))
            if node == "r1":
                routers.run_tc(lab, node, f"qdisc replace dev {port} root pfifo_fast")
        routers.ip(lab, node, "neighbour flush all")


def account(stream):
    """Order is left out: QEMU's hub reorders any frames that find the receiving ring full.

    tests/plane/test_drivers.py checks the order of a burst.
    """
    expected = range(stream.first, len(stream.sent_at))
    accounts = (m.account(expected)._replace(reordered=0) for m in stream.members.values())
    return sum((Counter(each._asdict()) for each in accounts), Counter())


def test_bursts_arrive_whole_by_default_and_xdp_counts_what_it_loses(make_net, monkeypatch):
    nics.use_cables(monkeypatch, CORE, LAN)
    net = make_net("auto", **NETWORK, **PATIENT)
    allow_for_emulation(net.lab)
    net.open(members=MEMBERS)
    net.settle()
    net.deliver(1, VIDEO)
    with nics.plugged(net.lab, "r0", "to-r1") as held_back:
        totals = [
            send_bursts(net, stream, held_back, lambda s=stream: not account(s)["lost"])
            for stream in net.streams
        ]
        if net.kind == "meadcast":  # the protocols all share the code that sends on XDP
            check_xdp(net, net.streams[0], held_back)
    assert not any(totals)


def check_xdp(net, stream, held_back):
    def is_on_xdp():
        stream.settle(VIDEO)
        return net.counts("copies", "xdp", ["r1"]).total()

    def refused():
        return net.counts("copies", "xdp", ["r1"])["driver_refused"]

    routers.reconfigure(net.lab.agent("r1"), datapath="xdp")
    wait_until(is_on_xdp, "r1 to use XDP")
    before = refused()
    total = send_bursts(
        net, stream, held_back, lambda: account(stream)["lost"] == refused() - before
    )
    assert total == Counter(lost=refused() - before)


@pytest.mark.parametrize("datapath", ["auto", "xdp"])
def test_jumbo_unicast_is_unharmed_when_the_mtu_is_raised_later(make_lab, monkeypatch, datapath):
    links = [["s", "r"], ["r", "a"]]
    nics.use_cables(monkeypatch, *links)
    lab = make_lab(datapath=datapath, routers=["r"], hosts=["s", "a"], links=links)
    routers.wait_for_interface(lab, "r", "to-s", ingress=datapath.replace("auto", "tc"))
    for mtu in (ONE_BUFFER_MTU, 9000):
        for node, peer in (("s", "r"), ("r", "s"), ("r", "a"), ("a", "r")):
            routers.ip(lab, node, f"link set dev to-{peer} mtu {mtu}")
        routers.hang_up(lab.agent("r"), "reloaded")  # by then it has heard
        for version in (6, 4):
            with open_stream(lab, "unicast", "s", ["a"], version) as stream:
                stream.send(20, mtu - 48)
                assert not stream.accounts()
        print(f"\n{datapath}, MTU {mtu}: all arrived;", routers.interface_status(lab, "r", "to-s"))


def test_a_rate_limit_in_fq_makes_copies_leave_by_tc(make_lab, monkeypatch):
    nics.use_cables(monkeypatch, ["s", "r"])
    lab = make_lab(routers=["r"], hosts=["s"], links=[["s", "r"]])
    for qdisc, egress in (("fq", "xdp"), ("fq maxrate 1mbit", "tc")):
        routers.run_tc(lab, "r", f"qdisc replace dev to-s root {qdisc}")
        routers.hang_up(lab.agent("r"), "reloaded")
        assert routers.interface_status(lab, "r", "to-s")["egress"] == egress
