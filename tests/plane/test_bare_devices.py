"""Devices with no Ethernet header. A TUN device can take the link type of each.

tests/guest/test_bare_devices.py has the real ones.
"""

import fcntl
import socket

import pytest

from fancastd.kernel import syscall
from fanlab import media as lab_media
from fanlab.traffic import Receiver
from fanlab.waiting import wait_until
from support import media, routers
from support.packets import A1, GOOD, GOOD_COPIES, PAYLOAD, TWO, data
from support.spec import receiver
from support.testbed import TOPOLOGY, Testbed

pytestmark = pytest.mark.kernel

TUNSETLINK, TCX_EGRESS = 0x400454CD, 47
LINK_TYPES = {
    "ppp": 512,
    "rawip": 519,
    "ipip": 768,
    "ip6tnl": 769,
    "sit": 776,
    "gre": 778,
    "ip6gre": 823,
}


@pytest.fixture(scope="module")
def bed(make_module_lab):
    agent = {"interfaces": ["to-*"], "allow": {"reverse_path": "loose"}}
    return Testbed(make_module_lab(datapath="tc", agent=agent, **TOPOLOGY), "tc")


@pytest.fixture(params=LINK_TYPES)
def device(request, bed):
    with routers.tunnel(bed.lab, "r", "to-x") as far_end:
        fcntl.ioctl(far_end, TUNSETLINK, LINK_TYPES[request.param])
        routers.ip(bed.lab, "r", "link set dev to-x up")
        routers.wait_for_interface(bed.lab, "r", "to-x", ingress="tc")
        yield far_end
    wait_until(lambda: not routers.interface_status(bed.lab, "r", "to-x"), "to-x to go")


def test_packets_are_taken_from_it_and_copied_also_for_the_router_itself(bed, device):
    own = Receiver(bed.lab, "r", 5004)
    with own.socket:
        packet = data([*TWO, receiver("2001:db8:2::1", 5004)])
        bed.check(packet, "replicated", GOOD_COPIES, send=lambda _: device.write(packet))
        wait_until(lambda: own.read() == [PAYLOAD], "the router's own copy")


def test_a_copy_leaves_by_it_as_a_plain_ip_packet(bed, device):
    routers.ip(bed.lab, "r", f"route add {A1} dev to-x")
    routers.hang_up(bed.agent, "reloaded")  # by then it has heard
    assert bed.check(GOOD, "replicated", GOOD_COPIES[1:]).names("copies") == {"unicast": 2}
    wait_until(lambda: device.read(2000) == GOOD_COPIES[0], "the copy")


@pytest.mark.parametrize(
    "kind", ["xcast+", *(pytest.param(k, marks=pytest.mark.slow) for k in ("ccsm", "oasis"))]
)
def test_it_serves_as_a_core_link_and_as_a_proxys_upstream(make_net, monkeypatch):
    monkeypatch.setitem(lab_media.TUN_TYPES, "tun", LINK_TYPES["ip6gre"])
    monkeypatch.setitem(lab_media.TUN_TYPES, "rawip", LINK_TYPES["ppp"])
    media.check_core_and_upstream(make_net, "tun", "rawip")


def test_detach_removes_the_program_that_strips_headers(make_lab):
    lab = make_lab(
        None, "tc", routers=["r"], hosts=["s"], links=[["s", "r"]], agent={"interfaces": ["to-*"]}
    )

    def on_egress():
        with lab.inside("r"):
            return syscall.attached_programs(socket.if_nametoindex("to-x"), TCX_EGRESS)

    with routers.tunnel(lab, "r", "to-x") as far_end:
        fcntl.ioctl(far_end, TUNSETLINK, LINK_TYPES["ip6gre"])
        routers.ip(lab, "r", "link set dev to-x up")
        wait_until(on_egress, "the program")
        lab.agent("r").detach()
        assert not on_egress()
