"""CCSM's procedures, with real controllers, routers and unmodified multicast sockets."""

import random
import subprocess

import pytest

from fancast import ccsm
from fanlab.waiting import wait_until
from support import commands, multicast, routers
from support.capture import Capture, upper
from support.ccsm import Group
from support.metrics import scrape
from support.moves import move
from support.topologies import random_topology

pytestmark = pytest.mark.kernel


@pytest.fixture(scope="module")
def lab(make_module_lab, datapath):
    return make_module_lab("ccsm", datapath)


def test_only_hosts_with_a_token_exchange_data(lab, hosts, version):
    """e2 shares a LAN with a receiver, and e5 the source's router."""
    with Group(lab, hosts, version=version) as group:
        listeners, strangers = group.listen("e1", "e3", "e4"), group.eavesdrop("e2", "e5")
        for size in (0, 5, 1316, 1452, 5000):
            group.source.send_and_check(listeners, 3, size)
        for node in ("s2", "e5"):
            hosts.source(lab, node, group.address).send(3)
        group.source.send_and_check(listeners)
        assert strangers[0].read() == []
        assert {datagram[:2] for datagram in strangers[1].read()} == {b"e5"}  # its own


def test_several_sources_share_one_tree_and_local_receivers_get_one_copy(lab, hosts, version):
    with Group(lab, hosts, version=version) as group:
        listeners = group.listen("s2", "e5", "e1", "e3")
        for source in (group.source, group.send_from("e4"), group.send_from("e2")):
            source.reach(*listeners)
            source.send_and_check(listeners, 5)
        assert len(group.roots()) == 1


def test_with_no_receiver_the_sources_asr_drops(lab, hosts):
    def counts():
        return routers.counts(lab, "a", "packets")["no_listeners"], routers.counts(
            lab, "a", "copies"
        )["forwarded"]

    with Group(lab, hosts) as group:
        group.listen("e1")
        group.memberships["e1"].close()

        def is_dropped():
            before = counts()
            group.source.send()
            return counts() == (before[0] + 1, before[1])

        wait_until(is_dropped, "the prune")
        assert [member["asr"] for member in group.ask("describe")["members"]] == [
            str(lab.address("a")),
            None,
        ]


@pytest.mark.parametrize("how", ["leave", "deregister", "revoke", "expire"])
def test_a_member_that_goes_is_cut_off_and_its_neighbour_is_not(lab, hosts, how):
    with Group(lab, hosts) as group:
        (staying,), (going,) = (
            group.listen("e1"),
            group.listen("e2", lifetime=1.5 if how == "expire" else None),
        )
        if how == "leave":
            group.memberships["e2"].close()
        elif how == "revoke":
            group.ask("revoke", group.tokens["e2"])
        elif how == "deregister":
            group.memberships["e2"].close()
            with lab.inside("e2"), ccsm.Client() as client:
                client.deregister(group.address, group.tokens["e2"])
        group.wait_until_cut_off(going, staying)
        wait_until(lambda: len(group.ask("describe")["members"]) == 2 + (how == "leave"), "the MMC")
        if how in ("revoke", "expire"):
            with pytest.raises(ccsm.RefusedError, match="wrong, revoked or expired"):
                group.memberships["e2"].wait(15)


def test_a_revoked_source_reaches_no_one(lab, hosts):
    with Group(lab, hosts) as group:
        listeners, second = group.listen("e1"), group.send_from("e3")
        second.reach(*listeners)
        before = routers.counts(lab, "d", "packets")["not_a_source"]
        group.ask("revoke", group.tokens["e3"])
        wait_until(
            lambda: second.send() or routers.counts(lab, "d", "packets")["not_a_source"] > before,
            "it",
        )
        group.source.restart(*listeners)
        second.send(3)
        group.source.send_and_check(listeners)


def test_one_group_on_several_trees_and_several_groups_on_one(lab, hosts):
    with (
        Group(lab, hosts, trees=2) as first,
        Group(lab, hosts, version=4, share=first.address) as second,
    ):
        own, others = first.listen("e1", "e3"), second.listen("e4")
        strangers = [*first.eavesdrop("e4"), *second.eavesdrop("e1", "e3")]
        first.source.send_and_check(own, 5)
        second.source.send_and_check(others, 5)
        assert not any(stranger.read() for stranger in strangers)
        assert sorted(first.roots()) == sorted(second.roots()) == ["c", "d"]


def test_a_captured_join_is_of_no_use(lab, hosts):
    with Group(lab, hosts, version=4) as group:
        tap = Capture(lab, "c", "lan7", keep=lambda p: upper(p)[1][8:14] == b"fcst\1\x0d")
        (witness,), (listener,) = group.listen("e3"), group.listen("e1")
        group.memberships["e1"].close()
        group.wait_until_cut_off(listener, witness)
        tap.read()
        joins, before = (
            list(tap.frames),
            multicast.messages(lab, "c")["member_join", "not_registered"],
        )
        for frame in joins:
            Capture(lab, "e1").socket.send(frame)
        wait_until(
            lambda: multicast.messages(lab, "c")["member_join", "not_registered"] > before,
            "the refusal",
        )
        group.source.send_and_check([witness])
        assert not listener.read()


def test_the_commands_show_and_metrics(make_lab, hosts):
    lab = make_lab(
        protocol="ccsm",
        routers=["r", "q"],
        hosts=["s", "e"],
        links=[["s", "r"], ["r", "q"], ["q", "e"]],
    )

    def on(node, *arguments):
        return commands.command(
            "fanlab", "exec", lab.name, node, "--", "fancast", "ccsm", *arguments
        )

    with lab.inside("s"):
        made = commands.report("fancast", "ccsm", "create")
        group = made["group"]
        token = commands.report(
            "fancast", "ccsm", "grant", group, "--token", made["token"], "--role", "receiver"
        )["token"]
    joins = [
        subprocess.Popen(on(node, "join", group, "--token", own), stdout=subprocess.PIPE, text=True)
        for node, own in (("s", made["token"]), ("e", token))
    ]
    assert [join.stdout.readline() for join in joins] == [
        f"joined {group} as a {role}\n" for role in ("source", "receiver")
    ]
    hosts.source(lab, "s", group).reach(*hosts.listen(lab, ["e"], group))

    wait_until(lambda: scrape(lab)["fancast_ccsm_members", ("role", "source")] == 1, "the metrics")
    assert scrape(lab, port=9800)["fancast_mmc_objects", ("kind", "members")] == 2
    with lab.inside("r"):
        screen = commands.run("fancastd", "show").stdout
    assert [str(lab.address("s")), "to-s", group, "source"] in [
        line.split() for line in screen.splitlines()
    ]
    for join in joins:
        join.terminate()
        assert (join.wait(10), join.communicate()[0]) == (0, "")
    wait_until(
        lambda: scrape(lab, port=9800)["fancast_mmc_objects", ("kind", "members")] == 0,
        "the leaves",
    )
    logs = screen + "".join(path.read_text() for path in lab.directory.rglob("*.log"))
    secrets = [
        token,
        made["token"],
        *(path.read_text().strip() for path in lab.directory.rglob("*.credential")),
    ]
    assert not any(secret[17:] in logs for secret in secrets)


def test_a_policy_keeps_a_tree_off_thin_and_slow_links(make_lab, hosts):
    lab = make_lab("ccsm")
    routers.reconfigure(
        lab.agent("c"), ccsm={"root_priority": 1, "links": [{"interface": "to-b", "bandwidth": 10}]}
    )
    routers.reconfigure(lab.agent("d"), ccsm={"links": [{"interface": "to-c", "delay": 50}]})
    wait_until(
        lambda: all(multicast.status(lab, r)["ccsm"]["mmcs"][0]["complete"] for r in "cd"),
        "reports",
    )
    for policy, used, spared in (({"min_bandwidth": 100}, "d", "b"), ({"max_delay": 10}, "b", "d")):
        with Group(lab, hosts, **policy) as group:
            listeners = group.listen("e1")
            before = {name: routers.counts(lab, name, "copies")["forwarded"] for name in "bd"}
            group.source.send_and_check(listeners, 5)
            assert {r: routers.counts(lab, r, "copies")["forwarded"] - before[r] for r in "bd"} == {
                used: 5,
                spared: 0,
            }


def test_each_mmc_serves_its_own_range(make_lab, hosts):
    mmcs = [
        {"node": "m", "settings": {"groups": ["ff18::/32"]}},
        {"node": "c", "settings": {"groups": ["239.0.0.0/8"]}},
    ]
    lab = make_lab("ccsm", mmcs=mmcs)
    with Group(lab, hosts, version=6) as first:
        listeners = first.listen("e1")
        lab.mmcs[0].stop()
        with Group(lab, hosts, group="239.5.5.5") as second:
            second.source.send_and_check(second.listen("e1", "e3"), 3)
        first.source.send_and_check(listeners, 3)


def test_a_host_that_moves_keeps_its_membership_and_its_role(make_lab, hosts, version):
    lab = make_lab("ccsm")
    with Group(lab, hosts, version=version) as group:
        listeners = group.listen("e1", "e5")
        move(lab, "e1", "e4", "d")
        group.source.reach(*listeners)
        move(lab, "s", "e2", "c")
        group.source.reach(*listeners)
        group.source.send_and_check(listeners, 5)
        places = {m["host"]: (m["aid"], m["asr"]) for m in group.ask("describe")["members"]}
        for host, asr in (("e1", "d"), ("s", "c")):
            assert places[host] == (str(lab.ip(host, version)), str(lab.address(asr)))
        wait_until(
            lambda: len(multicast.status(lab, "a")["ccsm"]["members"]) == 1, "the old entry to go"
        )


def test_a_host_behind_a_proxy_names_its_asr_and_a_tunnel_crosses_a_plain_router(make_lab, hosts):
    lab = make_lab("multicast", protocol="ccsm")
    with Group(lab, hosts, version=4) as group:
        listeners = group.listen("e1") + group.listen("e4", router=lab.ip("r4", 4))
        group.source.restart(*listeners)
        group.source.send_and_check(listeners, 5, 1316)


@pytest.mark.parametrize("seed", range(2))
def test_random_topologies(make_lab, hosts, seed):
    rng = random.Random(seed + 40)
    topology = random_topology(rng)
    topology["plain"] = [name for name in topology["plain"] if name != "r0"]
    lab = make_lab(datapath=["tc", "xdp"][seed], protocol="ccsm", **topology)
    capable = set(topology["routers"]) - set(topology["plain"])
    served = [n for link in topology["links"] if capable & set(link) for n in link if n[0] == "e"]
    for version in (4, 6):
        with Group(lab, hosts, version=version, trees=1 + seed) as group:
            other, *members = rng.sample(served, len(served) * 2 // 3)
            listeners = group.listen(*members)
            for source in (group.source, group.send_from(other)):
                source.reach(*listeners)
                for size in (5, 1316, rng.randint(6, 5000)):
                    source.send_and_check(listeners, 3, size)
