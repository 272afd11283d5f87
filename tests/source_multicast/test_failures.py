"""Source-multicast while packets are lost, routes change, and agents stop and start."""

import pytest

from fanlab.waiting import wait_until
from support import loss, multicast, routers
from support.streams import Stream
from support.topologies import TWO_LANS

pytestmark = pytest.mark.kernel

PROTOCOL = {"protocol": "source-multicast"}
QUICK = {"discovery_interval": 0.2, "discovery_timeout": 0.2}


def stream_of(lab, *hosts, **options):
    return Stream(lab, *hosts, **PROTOCOL, **options)


def identifiers(lab, router, role):
    status = multicast.status(lab, router)
    return {entry["identifier"] for entry in status["source_multicast"][role]}


def test_a_fifth_of_the_operations_are_lost_on_every_link(make_lab, datapath):
    lab = make_lab(datapath=datapath, **TWO_LANS | PROTOCOL)
    ends = [("s", "r0"), ("r0", "s"), ("r0", "r1"), ("r1", "r0"), ("r0", "r2"), ("r2", "r0")]
    for near, far in ends:
        loss.lose_a_fifth_of_operations(lab, near, f"to-{far}")
    with stream_of(lab, ready=False, discovery_timeout=0.2) as stream:
        visitors = [stream.audience.pop(), stream.audience.pop(0)]
        with stream.flowing():
            for visitor in visitors * 8:
                stream.sender.remove(*visitor.endpoint)
                stream.sender.add(*visitor.endpoint)
                assert stream.sender.wait_ready(20)
        stream.check_in_any_order()
        wait_until(lambda: stream.packets_for_one() == (1, 0), "the routers to serve everyone")
        stream.audience += visitors
    assert sum(loss.lost(lab, node) for node in ("s", "r0", "r1", "r2")) >= 10


def test_a_route_changes(make_lab, datapath):
    links = [["s", "r0"], ["r0", "r1"], ["r0", "r2"], ["r1", "r2"], ["r1", "e1"], ["r2", "e2"]]
    fields = {"routers": ["r0", "r1", "r2"], "hosts": ["s", "e1", "e2"], "links": links}
    lab = make_lab(None, datapath, **fields, **PROTOCOL)
    via = routers.ip(lab, "r0", f"route get {lab.address('r1')}").split(" via ")[1].split()[0]
    with stream_of(lab) as stream:
        with stream.flowing():
            stream.wait_for_more()
            assert routers.counts(lab, "r1", "copies")["forwarded"] == 0
            routers.ip(lab, "r0", f"route add {lab.address('r2')} via {via} metric 1")
            wait_until(lambda: routers.counts(lab, "r1", "copies")["forwarded"], "the new way")
        stream.check_in_any_order()
        before = routers.counts(lab, "r0", "copies")["forwarded"]
        stream.send_and_check(10)
        assert routers.counts(lab, "r0", "copies")["forwarded"] == before + 10


@pytest.mark.parametrize(("router", "role"), [("r0", "scr"), ("r1", "acr")])
def test_a_restart_loses_nothing(make_lab, datapath, router, role):
    lab = make_lab(datapath=datapath, **TWO_LANS | PROTOCOL)
    with stream_of(lab, discovery_interval=0.2) as stream:
        wait_until(lambda: identifiers(lab, router, role), "the status")
        before = identifiers(lab, router, role)
        with stream.flowing():
            lab.agent(router).kill()
            stream.wait_for_more()
            lab.agent(router).start()
            wait_until(lambda: identifiers(lab, router, role) - before, "a new session")
        stream.check_in_any_order()
        wait_until(lambda: stream.packets_for_one() == (1, 0), "the routers to serve everyone")
        stream.sender.remove(*(gone := stream.audience.pop(0)).endpoint)
        stream.send_and_check()
        assert stream.sent[-1] not in gone.read()
        stream.audience.append(gone)


@pytest.mark.parametrize(("router", "meanwhile"), [("r0", (0, 8)), ("r1", (1, 4))])
def test_a_router_is_detached_and_comes_back(make_lab, router, meanwhile):
    lab = make_lab(**TWO_LANS | PROTOCOL)
    with stream_of(lab, ["e1", "e2", "e3", "e4", "e5", "e6", "e7", "e8"], **QUICK) as stream:
        lab.agent(router).detach()
        if router == "r0":  # or r1 would be the first SCR on the way
            routers.reconfigure(lab.agent("r1"), allow={"senders": []})
            routers.reconfigure(lab.agent("r2"), allow={"senders": []})
        assert stream.until_whole() == meanwhile
        if router == "r0":
            for name in ("r1", "r2"):
                routers.reconfigure(lab.agent(name), allow={"senders": ["::/0"]})
        with stream.flowing():
            lab.agent(router).start()
            wait_until(lambda: routers.counts(lab, router, "packets")["replicated"], "its copies")
        stream.check_in_any_order()


@pytest.mark.parametrize("key", ["senders", "receivers"])
def test_what_an_acr_refuses_goes_by_unicast(make_lab, key, caplog):
    lab = make_lab(**TWO_LANS | PROTOCOL)
    with stream_of(lab, **QUICK) as stream:
        routers.reconfigure(lab.agent("r2"), allow={key: []})
        assert stream.until_whole() == (1, 4)
    assert "the routers refuse some members" in caplog.text


def test_a_sender_that_no_scr_allows_uses_unicast(make_lab, caplog):
    lab = make_lab(agent={"allow": {"senders": ["2001:db9::/32"]}}, **TWO_LANS | PROTOCOL)
    with stream_of(lab, **QUICK) as stream:
        assert stream.packets_for_one() == (0, 8)
    assert "no SCR answers, or it does not allow this sender" in caplog.text
    assert routers.counts(lab, "r0", "packets")["sender_denied"]


def test_a_narrow_link_in_the_core_loses_nothing(make_lab):
    lab = make_lab(mtus=[{"link": ["r0", "r2"], "mtu": 1280}], **TWO_LANS | PROTOCOL)
    with stream_of(lab) as stream:
        assert [stream.packets_for_one(size) for size in (1136, 1137)] == [(1, 0), (0, 8)]
