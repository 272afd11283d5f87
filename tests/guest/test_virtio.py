"""A real driver, with a ring of 256 frames. Run with -s to see the counts.

s --- r0 ==virtio== r1 ==virtio== a switch --- 32 members
"""

import contextlib
from collections import Counter

import pytest

from fancast.errors import FancastError
from fancastd.drivers import ONE_BUFFER_MTU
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
    stream.first = len(stream.sent_at)
    for _ in range(BURSTS):
        with held_back(), net.replicating():
            stream.send(BURST, VIDEO)
        with contextlib.suppress(FancastError):  # the account shows what is missing
            wait_until(is_over, "the burst to arrive", 2)
    total = account(stream)
    due = BURSTS * BURST * len(MEMBERS)
    where = (
        f"{net.kind}, IPv{stream.version}, {routers.read_config(net.lab.agent('r1'))['datapath']}"
    )
    print(f"\n{where}: {due - total['lost']:,} of {due:,} arrived")
    return total


def lan_port(net):
    return next(name for name in net.lab.node("r1")["interfaces"] if name != "to-r0")


def account(stream):
    expected = range(stream.first, len(stream.sent_at))
    return sum((Counter(m.account(expected)._asdict()) for m in stream.members.values()), Counter())


def test_bursts_arrive_whole_by_default_and_xdp_counts_what_it_loses(make_net, monkeypatch):
    nics.use_cables(monkeypatch, CORE, LAN)
    net = make_net("auto", **NETWORK, **PATIENT)
    # On an emulated CPU a burst queues for so long that Debian's default, fq_codel, drops from it.
    routers.run_tc(net.lab, "r1", f"qdisc replace dev {lan_port(net)} root pfifo_fast")
    net.open(members=MEMBERS)
    net.settle()
    net.deliver(1, VIDEO)
    with nics.plugged(net.lab, "r0", "to-r1") as held_back:
        for stream in net.streams:
            assert not send_bursts(net, stream, held_back, lambda s=stream: not account(s))

        routers.reconfigure(net.lab.agent("r1"), datapath="xdp")
        stream = net.streams[0]

        def is_on_xdp():
            stream.settle(VIDEO)
            return net.counts("copies", "xdp", ["r1"]).total()

        wait_until(is_on_xdp, "r1 to use XDP")
        before = net.counts("copies")["driver_refused"]

        def is_lost_as_counted():
            return account(stream)["lost"] == net.counts("copies")["driver_refused"] - before

        total = send_bursts(net, stream, held_back, is_lost_as_counted)
        assert is_lost_as_counted(), net.counts("copies")
        assert set(total) <= {"lost"}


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
