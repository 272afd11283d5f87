"""CCSM while roots, links, agents and controllers fail."""

import signal
import subprocess

import pytest

from fancast import FancastError
from fanlab.waiting import wait_until
from support import multicast, routers
from support.ccsm import Group
from support.releases import next_release

pytestmark = pytest.mark.kernel

QUICK = {"domain": {"hello_interval": 0.2}}
MMC = {"node": "m", "settings": {"routing": {"report_interval": 0.2}}}


def state(lab, router):
    return multicast.status(lab, router)["ccsm"]["mmcs"][0]


def with_root_b(make_lab, **fields):
    lab = make_lab("ccsm", agent=QUICK, mmcs=[MMC], **fields)
    routers.reconfigure(lab.agent("b"), ccsm={"root_priority": 9})
    wait_until(lambda: state(lab, "b")["complete"], "its assert")
    return lab


@pytest.mark.parametrize("failure", ["links", "detach"])
def test_a_new_root_is_elected(make_lab, hosts, failure):
    lab = with_root_b(make_lab)
    with Group(lab, hosts) as group:
        listeners = group.listen("e3")
        assert group.roots() == ["b"]
        if failure == "links":
            routers.ip(lab, "b", "link set dev to-a down", "link set dev to-c down")
        else:
            lab.agent("b").detach()
        wait_until(lambda: group.roots() != ["b"], "a new root")
        group.source.reach(*listeners)
        group.source.send_and_check(listeners, 5)


def test_a_router_speaks_to_its_mmc_from_its_own_address_once_that_has_a_route(make_lab):
    """A link's address would fail with the link, and leave the router silent."""
    lab = make_lab("ccsm", agent=QUICK, mmcs=[MMC])
    own = lab.address("c")

    def sources():
        with lab.inside("c"):
            lines = subprocess.check_output(["ss", "-Htn", "state", "established"], text=True)
        return {line.split()[2].rpartition(":")[0] for line in lines.splitlines()}

    routers.ip(lab, "m", f"route add blackhole {own}")
    lab.agent("c").stop()
    lab.agent("c").start()
    wait_until(lambda: state(lab, "c")["complete"], "the MMC, from a link's address")
    wait_until(lambda: sources() - {f"[{own}]"}, "a connection from a link's address")
    routers.ip(lab, "m", f"route del blackhole {own}")
    wait_until(lambda: sources() == {f"[{own}]"}, "the router's own address", 60)
    assert state(lab, "c")["problem"] is None


def test_a_tree_that_moves_loses_and_doubles_nothing(make_lab, hosts, datapath):
    lab = with_root_b(make_lab, datapath=datapath)
    with Group(lab, hosts) as group:
        listeners = group.listen("e1", "e3")
        with group.source.flowing(listeners):
            routers.reconfigure(lab.agent("c"), ccsm={"links": [{"interface": "to-b", "cost": 50}]})
            wait_until(
                lambda: (
                    state(lab, "b")["entries"] == 1
                    and state(lab, "d")["entries"] == 2
                    and group.ask("describe")["trees"][0]["parents"][str(lab.address("c"))]
                    == str(lab.address("d"))
                ),
                "the new tree",
            )
            group.source.wait_for_more(400)  # past the end of the old one
        group.source.check_in_any_order(listeners)


def test_no_datagram_is_lost_while_agents_are_down_restarted_and_upgraded(
    make_lab, hosts, tmp_path, monkeypatch
):
    lab = with_root_b(make_lab)
    upgraded = next_release(tmp_path)
    with Group(lab, hosts) as group:
        listeners = group.listen("e1")
        wait_until(
            lambda: all(multicast.status(lab, r)["ccsm"]["members"] for r in "ac"), "the records"
        )
        with group.source.flowing(listeners, (200, 3000)):
            lab.agent("b").kill()
            lab.agent("c").stop()
            with lab.inside("m"), lab.mmcs[0].operator() as operator:
                wait_until(
                    lambda: operator.status()["counts"]["live_routers"] == 2, "their silence"
                )
            group.source.wait_for_more(300)
            lab.agent("b").start()
            monkeypatch.setenv("PYTHONPATH", upgraded["PYTHONPATH"])
            lab.agent("c").start()
            wait_until(lambda: all(state(lab, name)["complete"] for name in "bc"), "their entries")
        group.source.check_in_any_order(listeners)
        assert group.roots() == ["b"]


def test_routers_forward_while_every_controller_is_down(make_lab, hosts):
    lab = make_lab("ccsm", mmcs=[MMC])
    with Group(lab, hosts) as group:
        staying, going = group.listen("e1"), group.listen("e2")
        group.source.restart(*staying)
        with group.source.flowing(staying):
            lab.mmcs[0].stop(first=signal.SIGKILL)
            wait_until(
                lambda: all(state(lab, name)["problem"] for name in "abcd"), "the routers to notice"
            )
            lab.agent("c").kill()
            lab.agent("c").start()
            group.source.wait_for_more(100)
            lab.mmcs[0].start()
            wait_until(
                lambda: (
                    not any(
                        state(lab, r)["problem"] or not state(lab, r)["complete"] for r in "abcd"
                    )
                ),
                "it",
            )
        group.source.check_in_any_order(staying)
        group.ask("revoke", group.tokens["e2"])
        group.wait_until_cut_off(*going, *staying)


def test_the_leading_controller_is_lost_under_traffic(make_lab, hosts):
    lab = make_lab("ccsm", mmcs=[MMC | {"controllers": 2}])
    (mmc,) = lab.mmcs
    leader = 0 if "leading" in mmc.log(0) else 1
    with Group(lab, hosts, version=4) as group:
        listeners = group.listen("e1", "e3")
        entries = state(lab, "c")["entries"]
        with group.source.flowing(listeners, (200, 1452)):
            mmc.stop(leader, signal.SIGKILL)
            wait_until(
                lambda: all(state(lab, name)["problem"] for name in "abcd"), "the routers to notice"
            )
            wait_until(
                lambda: (
                    not any(
                        state(lab, r)["problem"] or not state(lab, r)["complete"] for r in "abcd"
                    )
                ),
                "it",
            )
        group.source.check_in_any_order(listeners)
        assert "leading, with 1 groups" in mmc.log(1 - leader)
        assert state(lab, "c")["entries"] == entries == 2
        listeners += group.listen("e5")


def test_an_expelled_host_or_router_gets_nothing(make_lab, hosts):
    lab = make_lab("ccsm")
    with Group(lab, hosts) as group, lab.inside("m"), lab.mmcs[0].operator() as operator:
        host, witness, behind = group.listen("e1", "e5", "e3")
        operator.expel("e1")
        group.wait_until_cut_off(host, witness)
        operator.expel("d")
        group.wait_until_cut_off(behind, witness)
        wait_until(lambda: "wrong or revoked" in (state(lab, "d")["problem"] or ""), "d to be told")
        with pytest.raises(FancastError, match="the ASR reaches no MMC"):
            group.join("e4", timeout=1)


def test_a_router_takes_entries_only_from_a_controller_that_it_trusts(make_lab):
    lab = make_lab("ccsm", mmcs=[{"node": "m"}, {"node": "m"}])
    genuine, other = (mmc.entry("c.credential") for mmc in lab.mmcs)
    routers.reconfigure(lab.agent("c"), ccsm={"mmcs": [other | {"ca_file": genuine["ca_file"]}]})
    wait_until(lambda: "certificate verify failed" in state(lab, "c")["problem"], "the refusal")
