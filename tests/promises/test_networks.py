"""Networks that are not a tree of veth links: other media, equal-cost routes and shared LANs."""

import contextlib

import pytest

from fanlab import links
from fanlab.streams import NATIVE
from fanlab.traffic import link_bytes
from fanlab.waiting import wait_until
from support import loss, media, multicast, routers
from support.capture import Capture

pytestmark = pytest.mark.kernel

native = pytest.mark.parametrize("kind", NATIVE, scope="module")

DIAMOND = {
    "routers": ["r0", "fork", "a", "b", "r1"],
    "hosts": ["s", "e1", "e2"],
    "links": [
        *(["s", "r0"], ["r0", "fork"], ["fork", "a"], ["fork", "b"]),
        *(["a", "r1"], ["b", "r1"], ["r1", "e1", "e2"]),
    ],
}


def test_bridges_and_tun_devices_deliver_as_ethernet_does(make_net):
    media.check(make_net, "bridge", "tun")


@pytest.mark.parametrize(
    ("datapath", "plain"),
    [("tc", ["a", "b"]), ("xdp", ["a", "b"]), ("xdp", ["fork", "a", "b"])],
    ids=["tc", "xdp", "plain"],
    scope="module",
)
def test_flows_spread_over_equal_cost_routes_and_each_keeps_to_one(make_net, datapath, plain):
    net = make_net(datapath, plain=plain, **DIAMOND)
    lab, number = net.lab, net.lab.blueprint.topology.link_number
    for node, targets in (("fork", ["r1", 6]), ("r1", ["fork", "r0", 0])):
        ends = [lab.blueprint.nodes[way].interfaces[number(way, node)] for way in "ab"]
        ways = " ".join(f"nexthop via {end.addresses[0].ip}" for end in ends)
        prefixes = (lab.blueprint.networks(target)[0] for target in targets)
        routers.ip(lab, node, *(f"route replace {prefix} {ways}" for prefix in prefixes))
    for router in net.capable:
        routers.hang_up(lab.agent(router), "reloaded")  # by then it has heard of the routes

    used = set()
    for _ in range(100):
        (stream,) = net.open(members=["e1", "e2"], versions=[6])
        net.settle()
        before = link_bytes(lab, lab.blueprint)
        net.deliver(8, 1000)
        after = link_bytes(lab, lab.blueprint)
        loads = {way: after[n] - before[n] for way in "ab" if (n := number("fork", way))}
        ways = {way for way, load in loads.items() if load > 2500}
        assert len(ways) == 1, loads
        net.streams.remove(stream)
        if len(used := used | ways) == 2:
            break
    assert used == {"a", "b"}


@native
def test_membership_outlasts_a_late_report_and_the_querier(make_net, datapath):
    net = make_net(
        datapath,
        routers=["r0", "q", "r"],
        hosts=["s", "e"],
        links=[["s", "r0"], ["r0", "q"], ["r0", "r"], ["q", "r", "e"]],
        agent={
            "edge": {"query_interval": 1, "response_interval": 0.3, "robustness": 5},
            "domain": {"hello_interval": 1},
        },
    )
    lab = net.lab
    net.open(members=["e"])

    def queries():
        sent = (multicast.messages(lab, router) for router in "qr")
        return sum(count["igmp", "sent"] for count in sent)

    with net.flowing():
        loss.lose_everything(lab, "e", "lan4")
        before = queries()
        wait_until(lambda: queries() > before, "a query that goes unanswered")
        net.wait_for_more(80)
        routers.run_tc(lab, "e", "qdisc del dev lan4 clsact")
        wait_until(lambda: queries() > before + 5, "more queries")
    net.check()

    def roles(router):
        return [link["is_querier"] for link in multicast.status(lab, router)["edge"]]

    querier, other = ("q", "r") if roles("q")[0] else ("r", "q")
    lab.agent(querier).kill()
    links.cut(lab, querier, "e")
    wait_until(lambda: all(roles(other)), "the other router to query")
    net.settle()
    with net.flowing():
        before = queries()
        wait_until(lambda: queries() > before + 5, "longer than a membership lasts unrenewed")
    net.check()


@native
def test_filters_hold_for_each_source_in_both_modes(make_net, datapath, hosts):
    """On the wire, since the host's own stack would filter too."""
    net = make_net(datapath, agent={"edge": {"last_member_interval": 0.1}})
    lab = net.lab
    for stream in net.open(members=["e1", "e3", "e4"]):
        group = str(stream.group)
        with contextlib.ExitStack() as stack:
            if net.kind == "ccsm":
                stack.enter_context(stream.authorise("x", "source"))
            (witness,) = hosts.listen(lab, ["e1"], group)
            (including,) = hosts.listen(lab, ["e3"], group, "s")
            (excluding,) = hosts.listen(lab, ["e4"], group)
            excluding.block("s")
            for node in ("e3", "e4"):
                member = stream.members.pop(node)
                stack.push(member.held)  # CCSM's membership
                member.socket.close()
            sources = {node: hosts.source(lab, node, group) for node in ("s", "x")}
            for source, listener in zip(sources.values(), (including, excluding), strict=True):
                source.reach(witness, listener)
            captures = [Capture(lab, node) for node in ("e3", "e4")]
            for capture in captures:
                stack.callback(capture.socket.close)
            wait_until(lambda s=sources, w=witness, c=captures: are_apart(s, w, c), "the filters")


def are_apart(sources, witness, captures):
    for capture in captures:
        capture.clear()
    for source in sources.values():
        source.restart(witness)
        source.send_and_check([witness], 2)
    heard = [[packet[-200:][:1] for packet in capture.read()] for capture in captures]
    return heard == [[b"s", b"s"], [b"x", b"x"]]
