"""`protocol="auto"`, against the bytes that each scheme really puts on a lab's links."""

import socket

import pytest

import fancast
from fanlab.traffic import link_bytes
from fanlab.waiting import wait_until
from support import routers
from support.streams import Stream
from support.topologies import EVERY_SCHEME

pytestmark = pytest.mark.kernel

SCHEMES = ("meadcast", "xcast", "source-multicast", "meadcast-udp")
HOSTS = [f"e{n}" for n in range(24)]
FORK = {
    "routers": ["r0", "r1", "r2", "r3"],
    "hosts": ["s", *HOSTS],
    "links": [
        *(["s", "r0"], ["r0", "r1"], ["r1", "r2"], ["r1", "r3"]),
        *(["r2", *HOSTS[::2]], ["r3", *HOSTS[1::2]]),
    ],
}
SAMPLE = 40


@pytest.fixture(scope="module")
def lab(make_module_lab):
    fields = EVERY_SCHEME | FORK
    fields["agent"] = fields["agent"] | {"domain": {"hello_interval": 600}}
    return make_module_lab(datapath="tc", **fields)


def bytes_per_datagram(stream, size):
    """The least of three samples, since neighbour discovery may add to one."""
    samples = []
    for _ in range(3):
        before = sum(link_bytes(stream.lab, stream.lab.blueprint))
        stream.send(SAMPLE, size)
        stream.check(sorted)
        samples.append((sum(link_bytes(stream.lab, stream.lab.blueprint)) - before) / SAMPLE)
    return min(samples)


@pytest.mark.parametrize(
    ("members", "version", "size", "expected"),
    [
        (1, 6, 500, "unicast"),
        (4, 4, 200, "xcast"),
        (24, 6, 1316, "source-multicast"),
        (2, 6, 1370, "xcast"),
        (24, 6, 3000, "unicast"),
    ],
)
def test_it_takes_the_scheme_that_puts_the_fewest_bytes_on_the_links(
    lab, members, version, size, expected
):
    costs, hosts = {}, HOSTS[: 2 * members : 2] if members < 4 else HOSTS[:members]
    options = {"version": version, "discovery_interval": 600, "discovery_timeout": 0.1}
    for protocol in (*SCHEMES, "auto"):
        with Stream(lab, hosts, protocol=protocol, **options) as stream:
            costs[protocol] = bytes_per_datagram(stream, size)
            chosen = stream.sender.cost(size).protocol
    assert costs["auto"] <= 1.01 * min(costs.values()), costs
    assert chosen == expected


def test_it_changes_scheme_with_no_loss_as_the_group_the_size_and_the_network_change(make_lab):
    lab = make_lab(**EVERY_SCHEME | FORK)
    with Stream(lab, HOSTS[:4], ready=False, protocol="auto", version=4) as stream:
        sender = stream.sender

        def wait_for(protocol):
            wait_until(lambda: sender.cost(200).protocol == protocol, protocol, 30)
            stream.wait_for_more()

        with stream.flowing():
            wait_for("xcast")
            for host in HOSTS[4:]:  # they need not listen
                for port in range(9000, 9004):
                    sender.add(lab.ip(host, 4), port)
            wait_for("source-multicast")
            for member in sender.members[4:]:
                sender.remove(*member)
            wait_for("xcast")
        stream.check_in_any_order()
        for size in (200, 1316, 1400, 1472, 2000, 8):
            stream.send_and_check(1, size)

        for router in FORK["routers"]:
            routers.reconfigure(lab.agent(router), protocols=["meadcast"])
        wait_until(lambda: stream.until_whole() == (1, 0), "MEADcast to take over")
        assert sender.cost(200).protocol == "meadcast-udp"


def test_it_is_the_default_and_is_quiet_where_no_router_helps(caplog):
    with (
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as listener,
        fancast.Sender(min_receivers=3, policy="lowest-delay", routing_type=254) as sender,
    ):
        listener.bind(("::1", 0))
        sender.add(*listener.getsockname()[:2])
        assert sender.wait_ready(10)
        sender.send(b"x")
        assert (listener.recv(9), sender.cost(1).protocol) == (b"x", "unicast")
        (why,) = sender.unicast_reasons(1).values()
        assert [part.partition(":")[0] for part in why.split("; ")] == [
            "meadcast",
            "xcast",
            "meadcast-udp",
            "source-multicast",
        ]
    assert not caplog.records
    with pytest.raises(fancast.InputError, match="unknown option 'polcy'"):
        fancast.Sender(polcy=1)
