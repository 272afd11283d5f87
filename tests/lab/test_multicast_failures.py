"""Multicast while agents stop, restart and change, and where a link has several routers."""

import pytest

from fanlab.waiting import wait_until
from support import multicast, routers
from support.multicast import GROUPS, SSM_GROUPS

pytestmark = pytest.mark.kernel

AGENTS = ("r0", "r1", "r3", "r4", "p")
SIZES = (200, 1452, 200, 3000)
TWO_ON_EACH_LAN = {
    "protocol": "xcast",
    "routers": ["a1", "a2", "core", "b1", "b2"],
    "hosts": ["s", "e", "f"],
    "links": [
        ["a1", "a2", "s"],
        ["b1", "b2", "e"],
        ["a2", "f"],
        *([r, "core"] for r in ("a1", "a2", "b1", "b2")),
    ],
    "agent": {"domain": {"hello_interval": 0.3}},
}


@pytest.mark.parametrize(("datapath", "version"), [("tc", 4), ("xdp", 6)])
def test_proxies_and_source_specific_joins_lose_nothing_while_agents_are_killed(
    make_lab, hosts, datapath, version
):
    lab = make_lab("multicast", datapath)
    group = SSM_GROUPS[version] if datapath == "tc" else GROUPS[version]
    listeners = hosts.listen(lab, ["e1", "e3", "e4"], group, *["s"] * (datapath == "tc"))
    source = hosts.source(lab, "s", group)
    source.reach(*listeners)
    multicast.wait_for_registered(
        lab, "r0", group, {"s" if datapath == "tc" else "*": ["r3", "r4"]}
    )
    recorded = ("r3", "r4", "p")  # an agent writes its state down some milliseconds after a change
    wait_until(lambda: [len(multicast.groups(lab, r, group)) for r in recorded] == [1, 2, 1], "it")
    with source.flowing(listeners, SIZES):
        for agent in map(lab.agent, AGENTS):
            agent.kill()
        source.wait_for_more()
        for agent in map(lab.agent, AGENTS):
            agent.start()
            routers.hang_up(agent, "reloaded")
    source.check_in_any_order(listeners)


def test_the_listeners_of_a_router_that_vanishes_expire(make_lab, hosts):
    lab = make_lab("multicast", agent={"xcast": {"refresh_interval": 0.2, "lifetime": 2}})
    listeners, source = (
        hosts.listen(lab, ["e1", "e3"], GROUPS[6]),
        hosts.source(lab, "s", GROUPS[6]),
    )
    source.reach(*listeners)
    with source.flowing(listeners):
        lab.agent("r3").detach()
        multicast.wait_for_registered(lab, "r0", GROUPS[6], {"*": ["r4"]})
    source.check(listeners[1])


def test_a_sources_router_that_lost_its_state_is_registered_with_again(make_lab, hosts):
    lab = make_lab("multicast", agent={"xcast": {"refresh_interval": 0.5}})
    listeners, source = hosts.listen(lab, ["e1"], GROUPS[4]), hosts.source(lab, "s", GROUPS[4])
    source.reach(*listeners)
    lab.agent("r0").detach()
    lab.agent("r0").start()
    source.restart(*listeners)
    source.reach(*listeners)


def designated(lab, names, interface, version):
    key = (interface, "igmp" if version == 4 else "mld", True)
    return [
        name
        for name in names
        for link in multicast.status(lab, name)["edge"]
        if (link["interface"], link["protocol"], link["designated"]) == key
    ]


def test_one_router_serves_a_shared_lan_and_another_takes_over(make_lab, hosts, version):
    lab, group = make_lab(**TWO_ON_EACH_LAN), SSM_GROUPS[version]
    listeners, source = hosts.listen(lab, ["e", "f"], group, "s"), hosts.source(lab, "s", group)
    source.reach(*listeners)
    source.send_and_check(listeners, 10)
    for pair, interface in ((("a1", "a2"), "lan1"), (("b1", "b2"), "lan2")):
        (first,) = designated(lab, pair, interface, version)
        (second,) = set(pair) - {first}
        source.restart(*listeners)
        with source.flowing(listeners):
            lab.agent(first).kill()  # its programs go on, until its lease ends
            wait_until(
                lambda s=second, i=interface: designated(lab, [s], i, version), "a successor"
            )
        assert all(len(set(each.read())) == len(each.read()) for each in listeners)
        source.restart(*listeners)
        source.reach(*listeners)
        source.send_and_check(listeners, 10)


def test_of_two_proxies_on_a_lan_only_the_querier_forwards_and_proxies_chain(make_lab, hosts):
    links = [["s", "r"], ["r", "p1", "p2"], ["p1", "p2", "e", "p3"], ["p3", "f"]]
    proxies = ["p1", "p2", "p3"]
    lab = make_lab(
        protocol="xcast",
        routers=["r", *proxies],
        proxies=proxies,
        hosts=["s", "e", "f"],
        links=links,
    )
    for version, group in GROUPS.items():
        assert len(designated(lab, ["p1", "p2"], "lan3", version)) == 1
        listeners = hosts.listen(lab, ["s", "e", "f"], group)
        for node in ("s", "e", "f"):
            source = hosts.source(lab, node, group)
            source.reach(*listeners)
            source.send_and_check(listeners, 5)

        # The other proxy does not take the link, even for a moment, when it restarts.
        (other,) = {"p1", "p2"} - set(designated(lab, ["p1", "p2"], "lan3", version))
        with source.flowing(listeners):
            lab.agent(other).stop()
            lab.agent(other).start()
        source.check_in_any_order(listeners)


def test_a_detach_removes_the_loop_and_restores_the_ports(make_lab):
    lab = make_lab("multicast")
    before = routers.ip(lab, "r4", "link show")
    assert (before.count(": fancast-loop"), before.count("ALLMULTI")) == (2, 2)
    routers.ip(lab, "r4", "link set to-r1 allmulticast on")  # the operator's own
    routers.reconfigure(lab.agent("r4"), edge={"interfaces": ["to-r1", "to-e3"]})
    lab.agent("r4").detach()
    lines = routers.ip(lab, "r4", "link show").splitlines()
    assert [
        line.split()[1].partition("@")[0]
        for line in lines
        if "ALLMULTI" in line or "fancast" in line
    ] == ["to-r1"]
