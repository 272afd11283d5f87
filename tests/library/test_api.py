"""Batches, statistics, events, reasons and asyncio, in a lab."""

import asyncio
import contextlib
import subprocess

import pytest

import fancast
from fancast import Event
from fanlab.traffic import Audience, link_bytes, numbered, one_core
from fanlab.waiting import wait_until
from support import commands, multicast, routers
from support.streams import Stream
from support.topologies import EVERY_SCHEME

pytestmark = pytest.mark.kernel

NETWORK = {
    "routers": ["r0", "r1"],
    "hosts": ["s", "near", "e1", "e2", "e3"],
    "links": [["s", "near", "r0"], ["r0", "r1"], ["r1", "e1", "e2", "e3"]],
}
FAR = ["e1", "e2", "e3"]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(datapath="tc", **EVERY_SCHEME | NETWORK)


@pytest.fixture(params=["meadcast", "xcast", "source-multicast", "meadcast-udp", "auto"])
def protocol(request):
    return request.param


def test_a_batch_arrives_in_order_whatever_its_sizes(lab, protocol):
    with Stream(lab, protocol=protocol, discovery_timeout=0.1) as stream:
        stream.send_and_check()
        sizes = [200] * 150 + [0, 1316, 1316, 4000, 200]
        batch = [numbered(n, size) for n, size in enumerate(sizes)]
        with one_core():
            stream.sender.send_many(map(memoryview, batch))
        stream.sent += batch
        stream.check()
        assert stream.sender.statistics.shared_packets >= 154
        with pytest.raises(fancast.InputError, match="at most 65527 bytes"):
            stream.sender.send_many([b"not sent", bytes(65528)])
        stream.send_and_check()


def test_the_statistics_have_the_bytes_that_left_and_those_of_a_plain_loop(lab, protocol):
    options = {"protocol": protocol, "discovery_interval": 600, "discovery_timeout": 0.1}
    with Stream(lab, FAR, **options) as stream:
        before = link_bytes(lab, lab.blueprint)[0]
        stream.send_and_check(50, 1000)
        on_the_link = link_bytes(lab, lab.blueprint)[0] - before - 50 * 14
        counted = stream.sender.statistics
        assert counted.unicast_bytes == 50 * 3 * 1048
        assert counted.bytes == 50 * stream.sender.cost(1000).bytes
        assert 0 <= on_the_link - counted.bytes < 3000  # hellos and neighbour discovery


def test_events_follow_the_members_and_their_routers(make_lab):
    lab, events = make_lab(**NETWORK), []
    with Stream(lab, ["e1", "e2"], discovery_interval=0.1) as stream:
        one, two = stream.sender.members
        stream.sender.subscribe(lambda event: 1 / 0)  # which stops no other
        end = stream.sender.subscribe(events.append)
        wait_until(lambda: len(events) == 2, "the first events")
        stream.sender.remove(*two)
        stream.sender.add(*two)
        stream.sender.add(*two)
        wait_until(lambda: len(events) == 5, "the member's return")
        assert events[2:] == [Event(kind, two) for kind in ("left", "joined", "replicated")]
        for router in ("r0", "r1"):
            lab.agent(router).detach()
        wait_until(lambda: len(events) == 7, "the fall back")
        assert set(events[5:]) == {Event("unicast", one), Event("unicast", two)}
        end()
        stream.sender.remove(*one)
    assert len(events) == 7


def test_the_asyncio_form(lab):
    async def main(audience):
        with lab.inside("s"):
            sender = fancast.AsyncSender("meadcast")
        async with sender:
            events = sender.events()
            await asyncio.gather(*(sender.add(*each.endpoint) for each in audience))
            assert await sender.wait_ready(10)
            assert [(await anext(events)).kind for _ in audience] == ["joined"] * 3
            await asyncio.gather(*(sender.send(numbered(n, 100)) for n in range(20)))
            await sender.send_many(numbered(n, 100) for n in range(20, 30))
            await sender.remove(*audience[0].endpoint)
            assert len((await sender.tree()).branches) == 1
        assert "left" in [event.kind async for event in events]
        with pytest.raises(fancast.FancastError, match="closed"):
            await sender.send(b"")
        return sender.statistics

    with Audience(lab, FAR) as audience, one_core():
        assert asyncio.run(main(audience)) == fancast.Statistics(30, 30)
        wait_until(lambda: audience.all_have(30), "the datagrams")
        assert [each.read() for each in audience] == [[numbered(n, 100) for n in range(30)]] * 3


@pytest.mark.parametrize(
    ("flags", "host", "why"),
    [
        (["--protocol=meadcast"], "near", "no router answers for it"),
        (["--protocol=meadcast"], "e1", "fewer than 2 members"),
        (["--protocol=meadcast", "--size=1400"], "e1", "leave no room for a list"),
        (["--protocol=meadcast", "--trusted-routers=2001:db9::/32"], "e1", "trusted_routers"),
        (["--protocol=meadcast"], "198.18.0.14", "needs IPv6"),
        (["--protocol=meadcast"], "::1", "not a global one"),
        (["--protocol=xcast"], "near", "own link"),
        (["--protocol=xcast"], "e1", "no other member"),
        (["--protocol=xcast", "--routing-type=200"], "e1", "does not take Xcast"),
        (["--protocol=source-multicast", "--size=1400"], "e1", "leave no room"),
        (["--protocol=source-multicast", "--start-sid=5f00::9"], "e1", "no SCR answers"),
        (["--protocol=source-multicast"], "2001:db8:dead::1", "no ACR has it"),
    ],
)
def test_trace_says_why_a_receiver_is_on_unicast(lab, flags, host, why):
    address = str(lab.address(host)) if host in lab.nodes else host
    with lab.inside("s"):
        text = commands.run("fancast", "trace", address, "--discovery-timeout=0.1", *flags).stdout
    (line,) = text.partition("ON UNICAST")[2].splitlines()[1:]
    assert line.startswith(address)
    assert why in line


def test_send_is_a_proxy_for_a_multicast_group(lab, hosts, version):
    """Section VI-B of the MEADcast paper. It hears only the source that it names."""
    group = multicast.GROUPS[version]
    url = f"udp://[{group}]:{multicast.PORT}"
    flags = ("--from", url, "--from-interface", "lan1", "--from-source", lab.ip("near", version))
    with Audience(lab, FAR) as audience, lab.inside("s"), contextlib.ExitStack() as stack:
        to = [str(each.endpoint) for each in audience]
        command = commands.command("fancast", "send", "--count", 5, *flags, "--to", *to)
        proxy = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(proxy.kill)
        assert "listening on" in proxy.stderr.readline()
        stranger, source = (hosts.source(lab, node, group) for node in ("s", "near"))
        stranger.send(5)
        source.send(5)
        assert proxy.wait(20) == 0
        wait_until(lambda: audience.all_have(5), "the datagrams")
        assert [sorted(each.read()) for each in audience] == [source.sent] * 3
        assert "need a group" in commands.error("fancast", "send", *flags[2:], "--to", to[0])


def test_show_watches_with_rates(lab):
    with Stream(lab, FAR) as stream, stream.flowing(), lab.inside("r1"):
        command = commands.command("fancastd", "show", "--watch", 0.2)
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watching:
            try:
                while "PER SECOND" not in watching.stdout.readline():
                    assert watching.poll() is None
                rows = list(iter(lambda: watching.stdout.readline().split(), []))
            finally:
                watching.terminate()
    assert watching.returncode == 0
    (row,) = (row for row in rows if row[:2] == ["replicated", "meadcast"])
    assert 0 < int(row[-1]) <= 600
    assert routers.report(lab, "r1")["saved_bytes"] > 0
