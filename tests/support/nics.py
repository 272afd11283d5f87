"""Puts the virtio-net devices of scripts/test-kernel's guest into a lab.

The guest has four cables, each with a device at both ends. Cable 0 hands over what its first end
sends in bursts.
"""

import contextlib
import os

from fancastd.kernel.netlink import Netlink
from fanlab import netns
from fanlab.waiting import wait_until
from fanlab.wiring import Wiring
from support import routers


def use_cables(monkeypatch, *links):
    """In the next lab, cable N takes the place of the veth pair at the first node of `links[N]`.

    The second end of the cable goes to the link's other node, or on a LAN to its bridge.
    """
    assert os.environ.get("FANCAST_GUEST"), "this reloads virtio_net: run it by scripts/test-kernel"
    raise_ends = Wiring.raise_ends

    def plug_in_first(wiring, ends):
        monkeypatch.setattr(Wiring, "raise_ends", raise_ends)
        # The devices outlive a lab, and would keep its programs and MTUs.
        routers.run("modprobe --remove virtio_net", "modprobe virtio_net")
        for cable, link in enumerate(links):
            _plug_in(wiring, cable, link)
        raise_ends(wiring, ends)

    monkeypatch.setattr(Wiring, "raise_ends", plug_in_first)


def _plug_in(wiring, cable, link):
    topology = wiring._blueprint.topology
    ends = wiring._blueprint.links[topology.link_number(*link)]
    near, *others = sorted(ends, key=lambda end: end.node != link[0])
    netns.ip(wiring._namespace(near.node), [f"link del dev {near.name}"])
    places = [(wiring._namespace(end.node), f"name {end.name}") for end in (near, others[0])]
    if len(others) > 1:
        places[1] = (wiring._switch, f"master {near.name} up")
    for side, (namespace, role) in enumerate(places):
        netns.ip(None, [f"link set dev {_device(cable, side)} netns {namespace} name cable{cable}"])
        netns.ip(namespace, [f"link set dev cable{cable} mtu {topology.mtu(link)} {role}"])


def _device(cable, side):
    def find():
        with contextlib.closing(Netlink()) as netlink:
            mac = bytes([0x02, 0xFD, 0, 0, cable, side])
            return [link.name for link in netlink.links() if link.mac == mac]

    wait_until(find, f"cable {cable} of scripts/test-kernel")
    return find()[0]


@contextlib.contextmanager
def plugged(lab, node, interface):
    """Gives a context manager in which packets queue up at the interface, to leave all at once."""

    def plug(action, *settings):
        for setting in settings:
            routers.run_tc(lab, node, f"qdisc {action} dev {interface} root plug {setting}")

    @contextlib.contextmanager
    def held_back():
        plug("change", "block")
        try:
            yield
        finally:
            plug("change", "release_indefinite")

    plug("add", f"limit {2**24}")
    plug("change", "release_indefinite")
    try:
        yield held_back
    finally:
        routers.run_tc(lab, node, f"qdisc del dev {interface} root")
