"""A change to a large group costs what it changes, and discovery never holds up a datagram."""

import socket
import threading

import networkx as nx
import pytest

import fancast
from fancast import packing
from fancast.endpoint import Endpoint
from fancast.meadcast.scheme import Meadcast
from fanlab import generators
from fanlab.core import Core
from fanlab.simulation import simulate

MEMBERS = 3000


@pytest.fixture(scope="module", params=["meadcast", "xcast", "source-multicast"])
def simulation(request):
    assert MEMBERS > packing.SMALL_GROUP
    lans = [(site, MEMBERS // 10) for site in range(1, 11)]
    return simulate(request.param, Core(generators.populate(nx.star_graph(10), 0, lans)))


def test_a_leave_and_a_join_touch_few_members(simulation, monkeypatch):
    """Whatever goes through the members hashes or compares each of them."""
    scheme, hosts, touched = simulation.scheme, simulation.core.topology.hosts[1:], []

    def change(step, host):
        step(simulation.endpoint(host), simulation.now)
        simulation.settle()
        return scheme.layout(512)

    scheme.layout(512)
    for step in (scheme.remove, scheme.add):  # the first change indexes the layout
        change(step, hosts[0])
    for step, present in ((scheme.remove, MEMBERS - 1), (scheme.add, MEMBERS)):
        with monkeypatch.context() as patch:
            patch.setattr(Endpoint, "__hash__", lambda m: touched.append(m) or tuple.__hash__(m))
            patch.setattr(Endpoint, "__eq__", lambda m, n: touched.append(m) or tuple.__eq__(m, n))
            change(step, hosts[MEMBERS // 2])
        assert 0 < len(set(touched)) < MEMBERS / 10
        received = simulation.send(512).received
        assert (len(received), received.total()) == (present, present)


def test_a_datagram_leaves_while_discovery_is_stuck(monkeypatch):
    stuck, released, poll = threading.Event(), threading.Event(), Meadcast.poll
    with (
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as receiver,
        fancast.Sender("meadcast-udp") as sender,
    ):
        receiver.bind(("::1", 0))
        receiver.settimeout(10)
        sender.add("::1", receiver.getsockname()[1])
        sender.send(b"one")
        assert sender.wait_ready(10)
        monkeypatch.setattr(
            Meadcast, "poll", lambda *all_: (stuck.set(), released.wait(30), poll(*all_))[-1]
        )
        try:
            sender.add("::1", 9)  # which wakes the thread
            assert stuck.wait(10)
            sending = threading.Thread(target=sender.send, args=(b"two",))
            sending.start()
            assert [receiver.recv(9), receiver.recv(9)] == [b"one", b"two"]
        finally:
            released.set()
        sending.join()
