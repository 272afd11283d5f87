"""An operator who runs the sysctl commands that we give gets forwarding, and loses nothing."""

import socket
import struct
from ipaddress import IPv6Address

import pytest

from fancastd import schema
from fancastd.config import Config
from fancastd.kernel.machine import setting
from fancastd.sysctls import sysctl_faults
from fanlab.waiting import wait_until
from support.machines import machines

pytestmark = pytest.mark.kernel

FILE = {"interfaces": ["*"], "protocols": ["xcast"]}
ROUTER_ADVERTISEMENT = 134


def faults(machine, port, senders):
    config = schema.validate(Config, FILE | {"allow": {"senders": [senders]}}, "the test")
    with machine.inside():
        return sysctl_faults(config, port)


def follow_advice(machine, port, senders="::/0"):
    (fault,) = faults(machine, port, senders)
    machine.shell(fault.partition(": ")[2])
    assert faults(machine, port, senders) == []


def advertise(gateway, prefix):
    """A default router for 1,800 s, with one prefix on its link (RFC 4861, section 4.2)."""
    option = struct.pack("!BBBBII4x", 3, 4, 64, 0x80, 1800, 1800) + IPv6Address(prefix).packed
    message = struct.pack("!BBHBBHII", ROUTER_ADVERTISEMENT, 0, 0, 64, 0, 1800, 0, 0) + option
    with gateway.inside(), socket.socket(socket.AF_INET6, socket.SOCK_RAW, 58) as sock:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
        sock.sendto(message, ("ff02::1", 0, 0, socket.if_nametoindex("to-vm")))


def learn(vm, gateway, prefix):
    def has_learnt():
        advertise(gateway, prefix)
        return f"{prefix}/64" in vm.ip("route show table all")

    wait_until(has_learnt, "the advertised prefix")


def has_default_route(vm):
    return "default via fe80::" in vm.ip("route show table all")


@pytest.fixture
def pair(tmp_path):
    with machines(tmp_path, 2) as (vm, gateway):
        vm.forward(0)
        vm.connect("lan0", [], gateway, "other")
        yield vm, gateway


@pytest.mark.parametrize("uplink", ["eth0", "eth0.10"])
def test_the_advice_keeps_a_default_route_that_was_advertised(pair, uplink):
    vm, gateway = pair
    vm.connect(uplink, [], gateway, "to-vm")
    learn(vm, gateway, "2001:db8:1::")
    follow_advice(vm, "lan0")  # the route is on another interface than the one that is served
    assert has_default_route(vm)
    learn(vm, gateway, "2001:db8:2::")  # so the route will be renewed, too
    with vm.inside():  # a router must not take advertisements from its hosts
        assert setting(6, "lan0", "accept_ra") == 1


def test_forwarding_alone_would_have_lost_that_route(pair):
    vm, gateway = pair
    vm.connect("eth0", [], gateway, "to-vm")
    learn(vm, gateway, "2001:db8:1::")
    assert has_default_route(vm)
    vm.shell("sysctl -w net.ipv6.conf.all.accept_ra=2 net.ipv6.conf.all.forwarding=1")
    assert not has_default_route(vm)


@pytest.mark.parametrize(
    ("senders", "settings"),
    [
        ("::/0", {"ipv6/conf/lan0/forwarding": 1}),
        ("::/0", {"ipv6/conf/all/forwarding": 1, "ipv6/conf/lan0/forwarding": 0}),
        ("::/0", {"ipv6/conf/all/forwarding": 1, "ipv6/conf/lan0/disable_ipv6": 1}),
        ("0.0.0.0/0", {}),
        ("0.0.0.0/0", {"ipv4/conf/all/forwarding": 1, "ipv4/conf/lan0/forwarding": 0}),
    ],
)
@pytest.mark.slow
def test_the_advice_cures_a_machine_that_is_half_set_up(pair, senders, settings):
    vm, _ = pair
    vm.sysctl(settings)
    follow_advice(vm, "lan0", senders)
