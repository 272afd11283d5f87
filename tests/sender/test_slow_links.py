"""On a link with a rate and a bounded queue, a sender delivers what a `sendto` loop does."""

import contextlib
import socket

import pytest

import fancast
from fanlab import netns
from fanlab.traffic import Audience, numbered
from fanlab.waiting import wait_until
from support import routers
from support.topologies import EVERY_SCHEME

pytestmark = pytest.mark.kernel

DATAGRAMS = [numbered(number, 1400) for number in range(100)]


def network(mbit=100, queue=1000, members=("e",)):
    return {
        "routers": ["r"],
        "hosts": ["s", *members],
        "links": [["s", "r"], ["r", *members]],
        "rates": [{"link": ["s", "r"], "mbit": mbit, "queue": queue}],
    }


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(plain=["r"], **network())


def by_loop(members, datagrams):
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        for datagram in datagrams:
            for member in members:
                sock.sendto(datagram, member.sockaddr())


def by_sender(members, datagrams, protocol="meadcast", *, discovers=False):
    with fancast.Sender(protocol) as sender:
        for member in members:
            sender.add(*member)
        assert not discovers or sender.wait_ready(30)
        half = len(datagrams) // 2
        for datagram in datagrams[:half]:
            sender.send(datagram)
        sender.send_many(datagrams[half:])
        return sender.statistics


@contextlib.contextmanager
def listening(lab, count, version):
    """Neighbours are resolved first, since the kernel holds only so much for one that is not."""
    with Audience(lab, ["e"] * count, version=version) as audience, lab.inside("s"):
        by_loop([audience[0].endpoint], [b""])
        wait_until(audience[0].read, "the way to be ready")
        audience.clear_datagrams()
        yield audience, [each.endpoint for each in audience]


def check(audience, datagrams):
    wait_until(lambda: audience.all_have(len(datagrams)), "every copy")
    assert all(sorted(each.read()) == datagrams for each in audience)
    audience.clear_datagrams()


def test_a_burst_to_50_members_arrives_whole_as_a_loops_does(lab, version):
    with listening(lab, 50, version) as (audience, members):
        by_loop(members, DATAGRAMS)
        check(audience, DATAGRAMS)
        counted = by_sender(members, DATAGRAMS)
        check(audience, DATAGRAMS)
    assert counted == fancast.Statistics(datagrams=100, unicast_packets=5000)


def test_a_queue_that_is_shorter_than_the_buffer_loses_nothing(make_lab, version):
    """Here a loop loses most of its packets, and is not told."""
    lab = make_lab(plain=["r"], **network(mbit=20, queue=10))
    with listening(lab, 5, version) as (audience, members):
        counted = by_sender(members, DATAGRAMS)
        check(audience, DATAGRAMS)
    assert counted.errors == 0


def test_dead_members_on_the_senders_link_cost_the_others_nothing(lab):
    dead = [fancast.Endpoint(lab.ip("s", 4) + offset, 5004) for offset in (100, 101, 102)]
    datagrams = [numbered(number, 1400) for number in range(400)]
    with listening(lab, 2, 4) as (audience, members):
        by_sender([*dead, *members], datagrams)
        check(audience, datagrams)
    netns.ip(lab.namespace("s"), ["neighbour flush dev to-r nud all"])


def test_a_queue_that_takes_nothing_is_reported_as_errors(make_lab, caplog):
    lab = make_lab(plain=["r"], **network())
    with listening(lab, 2, 6) as (_, members):
        routers.run("tc qdisc replace dev to-r parent 1:1 handle 2: pfifo limit 0")
        assert by_sender(members, DATAGRAMS) == fancast.Statistics(datagrams=100, errors=200)
    assert "No buffer space available" in caplog.text


@pytest.mark.slow
def test_packets_that_routers_copy_wait_for_the_link_too(make_lab):
    hosts = ["e1", "e2", "e3"]
    lab = make_lab(**EVERY_SCHEME | network(queue=200, members=hosts))
    datagrams = [numbered(number, 1000) for number in range(1500)]
    with Audience(lab, hosts) as audience, lab.inside("s"):
        members = [each.endpoint for each in audience]
        for protocol in ("meadcast", "meadcast-udp", "xcast", "source-multicast"):
            counted = by_sender(members, datagrams, protocol, discovers=True)
            check(audience, datagrams)
            assert counted.shared_packets, protocol
