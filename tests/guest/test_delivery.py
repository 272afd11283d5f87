"""Every protocol under Debian's own kernel, which has VLANs, bonds and WireGuard, and no tcx."""

import pytest

from support import media, routers
from support.media import PATIENT

pytestmark = pytest.mark.kernel

PAIR = {
    "routers": ["r0", "r1"],
    "hosts": ["s", "e1", "e2"],
    "links": [["s", "r0"], ["r0", "r1"], ["r1", "e1"], ["r1", "e2"]],
}


def test_it_delivers_on_both_back_ends(make_net):
    net = make_net("xdp", **PAIR, **PATIENT)
    net.open(members=["e1", "e2"])
    net.settle()
    net.wait_for_back_end("xdp", "r1")
    net.deliver(3, 1316)
    for router in net.capable:
        routers.reconfigure(net.lab.agent(router), datapath="tc")
    net.wait_for_back_end("tc", "r1")
    net.deliver(3, 1316)


def test_vlans_bonds_and_wireguard_deliver_as_ethernet_does(make_net):
    media.check(make_net, "vlan", "bond", "wireguard", **PATIENT)
