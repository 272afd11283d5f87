"""While routers fail, no receiver sees another's address, and a sender falls back by itself."""

import contextlib

import pytest

from fanlab.streams import LISTED
from support.capture import Capture
from support.promises import MEMBERS, ROUTERS

pytestmark = pytest.mark.kernel


def test_as_the_routers_fail_one_by_one_no_receiver_sees_another(make_net, datapath):
    """Each failure finds packets on their way that were made for the router. e1 and e2 are not
    watched, since they share a link."""
    net = make_net(datapath)
    lab, is_listed = net.lab, net.kind in LISTED
    captures = {host: Capture(lab, host, keep=lambda _: True) for host in ("e3", "e4")}
    for capture in captures.values():
        net.enter_context(contextlib.closing(capture.socket))
    net.open(**{"discovery_interval": 1} if is_listed else {})
    net.settle()

    with net.flowing(100):
        for router in reversed(ROUTERS):
            lab.agent(router).detach()
            net.wait_for_more()
            for stream in net.streams if is_listed else ():
                stream.settle()
    if is_listed:
        before = net.unicast_packets()
        for stream in net.streams:
            stream.settle()
        net.send(5)
        net.check()
        assert net.unicast_packets() >= before + 5 * len(MEMBERS) * len(net.streams)

    for host, capture in captures.items():
        traffic = b"".join(capture.read())
        for version in net.versions:
            seen = {node for node in ("s", *MEMBERS) if lab.ip(node, version).packed in traffic}
            assert seen - {host} == {"s"}
