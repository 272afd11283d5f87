"""Unmodified multicast sockets, and real OASIS routers between them."""

import random
from ipaddress import IPv6Address

import pytest

from fanlab.waiting import wait_until
from support import commands, multicast, ospec, routers
from support.capture import Capture
from support.metrics import scrape
from support.multicast import GROUPS, SSM_GROUPS, mft
from support.topologies import random_topology

pytestmark = pytest.mark.kernel

OASIS = {"protocol": "oasis"}


@pytest.fixture(scope="module")
def lab(make_module_lab, datapath):
    return make_module_lab("multicast", datapath, **OASIS)


def test_any_host_sends_and_listens_across_a_plain_router_and_a_proxy(
    lab, datapath, hosts, version
):
    nodes = ["s2", "e1", "e2", "e3", "e4"]
    listeners = hosts.listen(lab, nodes, GROUPS[version])
    bystander = Capture(lab, "e5")
    for node in ("s", "e1", "e3", "e4"):
        source = hosts.source(lab, node, GROUPS[version])
        source.reach(*listeners)
        for size in (0, 5, 1316, 1452, 5000):
            source.send_and_check(listeners, 3, size)
    assert not bystander.read()
    assert routers.counts(lab, "r3", "copies", datapath)["multicast"]


def test_video_needs_no_fragments(lab, hosts):
    listeners, source = (
        hosts.listen(lab, ["e1", "e3"], "ff15::77"),
        hosts.source(lab, "s", "ff15::77"),
    )
    before = routers.counts(lab, "r0", "packets")["fragmented"]
    source.reach(*listeners, size=1316)
    assert routers.counts(lab, "r0", "packets")["fragmented"] == before


def test_the_edge_filters_by_source(lab, hosts, version):
    wanted, other = (hosts.source(lab, node, SSM_GROUPS[version]) for node in ("s", "s2"))
    listeners = hosts.listen(lab, ["e1"], SSM_GROUPS[version], "s")
    tap = Capture(lab, "e1")
    wanted.reach(*listeners)
    tap.clear()
    other.send(5)
    wanted.send_and_check(listeners)
    assert len(tap.read()) == 1


def test_the_last_leave_empties_every_mft(lab, hosts):
    (listener,) = hosts.listen(lab, ["e3"], group := "ff15::88")
    wait_until(lambda: all(mft(lab, r, group) for r in ("r0", "r1", "r3")), "the join")
    listener.close()
    wait_until(lambda: not any(mft(lab, r, group) for r in ("r0", "r1", "r3")), "the leave")
    before = routers.counts(lab, "r0", "packets")["no_listeners"]
    hosts.source(lab, "s", group).send(3)
    assert routers.counts(lab, "r0", "packets")["no_listeners"] == before + 3


@pytest.mark.parametrize("seed", range(3))
def test_random_topologies(make_lab, datapath, hosts, seed):
    """They have routers with several sites, and a site with three routers."""
    rng = random.Random(seed + 30)
    topology = random_topology(rng)
    topology["plain"] = [name for name in topology["plain"] if name != "r0"]
    lab = make_lab(datapath=datapath, tunnels=seed != 1, **OASIS, **topology)
    capable = set(topology["routers"]) - set(topology["plain"])
    served = [n for link in topology["links"] if capable & set(link) for n in link if n[0] == "e"]
    for group in GROUPS.values():
        listeners = hosts.listen(lab, rng.sample(served, len(served) * 2 // 3), group)
        for node in ("s", *rng.sample(served, 3)):
            source = hosts.source(lab, node, group)
            source.reach(*listeners)
            for size in (5, 1316, 1472, rng.randint(6, 5000)):
                source.send_and_check(listeners, 3, size)


def star(locators, **more):
    """A router for each locator, each with a host, around one that is no peer."""
    names = list(locators)
    peers = [
        {"address": f"2001:db8:ffff::{number}", "prefixes": prefixes}
        for number, prefixes in enumerate(locators.values(), start=1)
    ]
    return OASIS | {
        "routers": [*names, "hub"],
        "hosts": [f"h{name}" for name in names],
        "links": [link for name in names for link in ([name, "hub"], [name, f"h{name}"])],
        "agent": {"oasis": {"peers": peers, "refresh_interval": 0.5}},
        **more,
    }


def lists_on(tap):
    return [ospec.listed_bits(packet) for packet in tap.read()]


def test_figure_1_of_the_paper(make_lab, hosts):
    ids = ["00011", "00010", "00001", "00110", "01010", "10100", "11001"]
    locators = {bits: [f"{IPv6Address(int(bits, 2) << 123)}/5"] for bits in ids}
    lab = make_lab(datapath="tc", **star(locators))
    listeners = hosts.listen(lab, [f"h{bits}" for bits in ids[1:]], GROUPS[6])
    source = hosts.source(lab, "h00011", GROUPS[6])
    source.reach(*listeners)
    uplinks = {bits: Capture(lab, "hub", f"to-{bits}") for bits in ids}
    downlinks = {bits: Capture(lab, bits, "to-hub") for bits in ids}
    source.send_and_check(listeners)

    (neighbours,) = lists_on(uplinks.pop("00011"))
    assert sorted(neighbours) == ["0000", "00010", "001", "01", "1"]
    received = {bits: found for bits, tap in downlinks.items() if (found := lists_on(tap))}
    first, second = ("10100", "11001") if received["10100"] == [["1"]] else ("11001", "10100")
    assert received == {
        "00010": [["00010"]],
        "00001": [["0000"]],
        "00110": [["001"]],
        "01010": [["01"]],
        first: [["1"]],
        second: [[second[:2]]],
    }
    assert [bits for bits, tap in uplinks.items() if tap.read()] == [first]


def test_a_scoped_groups_state_stays_within_its_prefix(make_lab, hosts):
    locators = {
        "a": ["2001:638:810::/48"],
        "b": ["2001:db8::/32", "2001:638:a00::/48"],
        "c": ["2001:639::/32"],
    }
    lab, group = make_lab(**star(locators)), "ff3e:20:2001:638::1"
    inside, outside = hosts.listen(lab, ["ha", "hb"], group), hosts.listen(lab, ["hc"], group)
    for node in ("ha", "hb"):
        source = hosts.source(lab, node, group)
        source.reach(*inside)
        source.send_and_check(inside, 5)

    def messages(kind):
        rows = multicast.status(lab, "c")["messages"]
        return sum(row["count"] for row in rows if row["kind"] == kind)

    refreshes = messages("answer")
    wait_until(lambda: messages("answer") > refreshes + 6, "some refreshes")
    assert (messages("join"), multicast.status(lab, "c")["oasis"]["group_count"]) == (0, 0)
    assert not outside[0].read()


def test_xcast_carries_the_groups_that_oasis_leaves(make_lab, hosts):
    agent = {
        "protocols": ["xcast", "oasis"],
        "oasis": {"groups": ["ff15::/16"]},
        "xcast": {"source_routers": ["198.19.224.1", "2001:db8:ffff::1"]},
    }
    lab = make_lab("multicast", agent=agent, **OASIS)
    for group in GROUPS.values():
        listeners, source = hosts.listen(lab, ["e1", "e3"], group), hosts.source(lab, "s", group)
        source.reach(*listeners)
        source.send_and_check(listeners, 5)
    assert not multicast.registered(lab, "r0", GROUPS[6])
    assert not mft(lab, "r0", GROUPS[4])


def test_show_and_metrics(make_lab, hosts):
    links = [["s", "r"], ["r", "q"], ["q", "e"]]
    lab = make_lab(routers=["r", "q"], hosts=["s", "e"], links=links, **OASIS)
    hosts.listen(lab, ["e"], GROUPS[4])
    wait_until(lambda: mft(lab, "r", GROUPS[4]), "the join")
    with lab.inside("r"):
        screen = [line.split() for line in commands.run("fancastd", "show").stdout.splitlines()]
    assert ["2001:db8:2::/47", "2001:db8:ffff::2", "up", GROUPS[4]] in screen
    samples = scrape(lab)
    assert samples["fancast_oasis_groups",] == samples["fancast_oasis_mft_entries",] == 1
    assert samples["fancast_oasis_neighbours", ("state", "up")] == 1
