"""`edge.keep_ttl` across routers, and around a ring of proxies."""

import contextlib
import socket

import pytest

from fanlab.streams import NATIVE
from fanlab.waiting import wait_until
from support import routers, spec
from support.capture import Capture
from support.multicast import GROUPS

pytestmark = pytest.mark.kernel

KEEP_EVERY_TTL = {"keep_ttl": ["224.0.0.0/4", "ff00::/8"]}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "xcast+")) for kind in NATIVE],
    scope="module",
)
def test_a_ttl_of_1_crosses_the_domain_if_the_sources_router_keeps_it(make_net):
    net = make_net()
    routers.reconfigure(net.lab.agent("r0"), edge=KEEP_EVERY_TTL)
    for stream in net.open():
        stream.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 1)
        stream.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
    with contextlib.closing((capture := Capture(net.lab, "e4")).socket):
        for size in (200, 1452, 3000):
            net.send(1, size)
            net.check()
        assert set(map(spec.hop_limit_of, capture.read())) == {1}


@pytest.mark.slow
def test_two_proxies_that_both_forward_between_two_links_make_no_loop(make_lab, hosts):
    """Every other guard is off, so each proxy hears the other's copies and may take them."""
    proxies = ["p1", "p2"]
    lab = make_lab(
        protocol="xcast",
        routers=["r", *proxies],
        proxies=proxies,
        hosts=["s", "e"],
        links=[["r", "s", *proxies], [*proxies, "e"]],
    )
    for proxy in proxies:
        edge = KEEP_EVERY_TTL | {"always_forward": ["*"]}
        routers.reconfigure(lab.agent(proxy), edge=edge, allow={"reverse_path": "off"})

    def counts():
        return [routers.counts(lab, proxy, "packets") for proxy in proxies]

    for group in GROUPS.values():
        (listener,), source = hosts.listen(lab, ["e"], group), hosts.source(lab, "s", group, ttl=1)
        wait_until(
            lambda s=source: s.send() or all(each["duplicate"] for each in counts()), "the copies"
        )
        source.reach(listener)
        source.send(20)
        wait_until(lambda s=source, e=listener: e.read().count(s.sent[-1]) == 2, "the last")
        assert [listener.read().count(datagram) for datagram in source.sent] == [2] * 20
