"""An interface in a VRF is refused by `check` and left alone by the agent. Others are served."""

import pytest

from fancastd import checkup
from fancastd.config import read_config
from fanlab.waiting import wait_until
from support import routers
from support.packets import GOOD, GOOD_COPIES
from support.testbed import ROUTER, TOPOLOGY, Testbed

pytestmark = pytest.mark.kernel

RULE = "and only interfaces outside any VRF are served: leave it out of the file"


def faults(bed):
    with bed.lab.inside("r"):
        findings = checkup.examine(read_config(bed.agent.config_path)).findings
    return {finding.subject: finding.text for finding in findings if finding.verdict == "fault"}


def test_a_port_is_served_only_while_it_is_outside_any_vrf(make_lab):
    lab = make_lab(datapath="xdp", **TOPOLOGY)
    bed = Testbed(lab, "xdp")
    routers.ip(
        lab,
        "r",
        "link add red up type vrf table 10",
        "link add name to-x master red up type veth peer name far",
    )
    routers.reconfigure(bed.agent, interfaces=["to-*", "red"])
    refusals = {"to-x": f"in the VRF red, {RULE}", "red": f"a VRF, {RULE}"}
    assert faults(bed) == refusals
    for name, refusal in refusals.items():
        assert routers.wait_for_interface(lab, "r", name, ingress="off")["notes"] == [refusal]

    # The VRF's own routing rule takes no copy off the fast path.
    assert bed.agent.state.read_status()["kernel_policy"]["routing_rules"] == 0
    bed.check(GOOD, "replicated", GOOD_COPIES)

    routers.ip(lab, "r", "link set to-x nomaster")
    routers.wait_for_interface(lab, "r", "to-x", ingress="xdp")
    assert has_xdp(lab, "to-x")
    routers.ip(lab, "r", "link set to-x master red")
    routers.wait_for_interface(lab, "r", "to-x", ingress="off")
    assert not has_xdp(lab, "to-x")

    # The router does not go by an address in a VRF, though it is the lowest.
    config = routers.read_config(bed.agent)
    config.pop("address", None)
    bed.agent.configure(config)
    routers.hang_up(bed.agent, "reloaded")
    assert bed.agent.state.read_status()["address"] == ROUTER
    routers.ip(
        lab, "r", "address add 2001:db8::1/64 dev to-x nodad", f"address del {ROUTER}/128 dev lo"
    )
    wait_until(lambda: bed.agent.state.read_status()["address"] != ROUTER, "another address")
    assert bed.agent.state.read_status()["address"] != "2001:db8::1"


def has_xdp(lab, name):
    return "prog/xdp" in routers.ip(lab, "r", f"link show {name}")
