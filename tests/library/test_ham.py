"""RFC 7046's calls, and the MEADcast paper's."""

import socket

import pytest

from fancast import InputError, ham
from fanlab.traffic import Audience
from fanlab.waiting import wait_until
from support import routers
from support.capture import Capture, upper

pytestmark = pytest.mark.kernel

NEWS = "ham:opaque:news:5004"
HOSTS = [f"e{n}" for n in range(1, 9)]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(routers=["r"], hosts=["s", *HOSTS], links=[["s", "r"], ["r", *HOSTS]])


@pytest.fixture
def s(lab):
    with lab.inside("s"), ham.createMSocket(protocol="meadcast") as made:
        assert made.srcRegister(NEWS) == 0
        yield made


def child(lab, host, **more):
    return ham.Child(6, lab.address(host), **more)


def test_children_get_what_is_sent_until_they_leave(lab, s):
    port, events = socket.if_nametoindex("to-r"), []
    ham.registerEventCallback(events.append)
    with Audience(lab, HOSTS[:3]) as audience:
        ham.enableEvents()
        assert s.joinChild(NEWS, child(lab, "e1")) == 0  # on the group's port
        assert s.joinChild(NEWS, child(lab, "e2", port=5005, routerIPAddress=lab.address("r"))) == 0
        ham.disableEvents()
        assert s.joinChild(NEWS, child(lab, "e3", port=5006)) == 0
        assert s.wait_ready(10)
        assert ham.neighborSet(port) == [f"ham:ip:[{lab.address('r')}]"]
        assert ham.childrenSet(port, NEWS) == [f"ham:ip:{each.endpoint}" for each in audience]
        assert ham.groupSet(port) == [ham.GroupSet(NEWS, 1)]
        assert (ham.parentSet(port, NEWS), ham.designatedHost(port, NEWS)) == ([], 0)

        before = routers.counts(lab, "r", "packets")["replicated"]
        assert (s.send(NEWS, b"one"), s.leaveChild(NEWS, child(lab, "e1"))) == (0, 0)
        assert s.send(NEWS, b"two") == 0
        wait_until(lambda: len(audience[2].read()) == 2, "both")
        assert [len(each.read()) for each in audience] == [1, 2, 2]
        assert routers.counts(lab, "r", "packets")["replicated"] == before + 2
    assert events == [ham.Event(ham.EventType.joinEvent, NEWS, port)] * 2


def test_the_atomic_size_is_the_trade_between_list_and_payload(lab, s):
    """A list of N entries takes 48 + 24 + 16N bytes, and 4 + 2N more, rounded up to 8."""
    for host in HOSTS:
        s.joinChild(NEWS, child(lab, host))
    assert s.wait_ready(10)
    assert s.getAtomicMsgSize() == 1500 - (72 + 16 * 9 + 24)
    assert s.setExpectedSDUSize(1316 + 8, NEWS) == 0  # two lists of five entries will do
    assert s.getAtomicMsgSize() == 1500 - (72 + 16 * 5 + 16)
    assert [s.setExpectedSDUSize(size, NEWS) for size in (1460, 1461)] == [0, -1]
    assert s.getAtomicMsgSize() == 1452
    s.joinChild(NEWS, child(lab, "e1", pathMTU=1280))
    assert (s.getAtomicMsgSize(), ham.getMaxMsgSize()) == (1232, 65507)


def test_the_ttl_and_the_interfaces(lab, s):
    port, capture = socket.if_nametoindex("to-r"), Capture(lab, "e1")
    with capture.socket, Audience(lab, ["e1"]):
        s.joinChild(NEWS, child(lab, "e1"))
        assert (s.setTTL(9), s.getTTL(port), s.send(NEWS, b"x")) == (0, 9, 0)
        wait_until(lambda: any(upper(p)[0] == 17 for p in capture.read()), "the datagram")
        assert [p[7] for p in capture.read() if upper(p)[0] == 17] == [8]
    assert (s.delInterface(port), s.getInterfaces(), ham.childrenSet(port, NEWS)) == (0, [1], [])
    assert s.joinChild(NEWS, child(lab, "e1")) == -1
    assert (s.addInterface(port), s.joinChild(NEWS, child(lab, "e1"))) == (0, 0)


def test_a_failure_returns_minus_one_and_keeps_its_cause(lab, s):
    for call, cause in (
        (lambda: s.srcRegister("news"), "not a group's URI"),
        (lambda: s.send("ham:opaque:other", b""), "call srcRegister first"),
        (lambda: s.send(NEWS, bytes(65508)), "at most 65507"),
        (lambda: s.joinChild(NEWS, ham.Child(4, "2001:db8::1")), "not an IPv4 address"),
        (lambda: s.leaveChild(NEWS, child(lab, "e1")), "no child"),
        (lambda: s.setTTL(0), "the TTL"),
        (lambda: s.addInterface(99), "no interface 99"),
        (s.receive, "receives nothing"),
    ):
        assert call() == -1
        assert cause in str(s.last_error)
    assert [ham.deleteMSocket(s), ham.deleteMSocket(s), s.send(NEWS, b"")] == [0, -1, -1]
    with pytest.raises(InputError, match="unknown option"):
        ham.createMSocket(speed=11)
