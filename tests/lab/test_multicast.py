"""Unmodified multicast sockets and programs, across routers that hold no group state."""

import itertools
import random
import re
import socket
import subprocess

import pytest

from fanlab import netns
from fanlab.waiting import wait_until
from support import multicast, routers, spec
from support.capture import Capture, upper
from support.multicast import GROUPS, SSM_GROUPS
from support.topologies import random_topology

pytestmark = pytest.mark.kernel

EVERYONE = ["e1", "e2", "e3", "e4", "e5"]
_numbers = itertools.count(1)


@pytest.fixture(scope="module")
def lab(make_module_lab, datapath):
    return make_module_lab("multicast", datapath, agent={"edge": {"last_member_interval": 0.1}})


@pytest.fixture
def group(version):
    """One that no other test has used."""
    return f"239.200.0.{next(_numbers)}" if version == 4 else f"ff1e::{next(_numbers):x}"


@pytest.fixture
def ssm_group(version):
    return f"232.200.0.{next(_numbers)}" if version == 4 else f"ff3e::8000:{next(_numbers):x}"


def native(capture, group):
    return [packet for packet in capture.read() if str(spec.destination_of(packet)) == group]


def test_an_any_source_group_reaches_every_listener_once(lab, hosts, group):
    listeners = hosts.listen(lab, [*EVERYONE, "s2"], group)
    for node in ("s", "e1", "e3", "e4"):
        source = hosts.source(lab, node, group)
        source.reach(*listeners)
        for size in (0, 1, 200, 1316):
            source.send_and_check(listeners, 3, size)
        source.send(100)
        source.check(*listeners)
    core = multicast.status(lab, "r1")
    assert (core["edge"], core["xcast"]["registered"], core["xcast"]["requests"]) == ([], [], [])


def test_a_new_source_loses_not_even_its_first_datagram(lab, hosts, group):
    listeners = hosts.listen(lab, ["e1", "e3"], group)
    multicast.wait_for_registered(lab, "r0", group, {"*": ["r3", "r4"]})
    hosts.source(lab, "s2", group).send_and_check(listeners, 5)


def test_a_source_specific_join_is_intercepted_by_the_sources_router(lab, hosts, ssm_group):
    at_source = Capture(lab, "s", keep=lambda p: upper(p)[0] == 17 and not spec.group_mac(p))
    listeners = hosts.listen(lab, EVERYONE, ssm_group, "s")
    source, other = (hosts.source(lab, node, ssm_group) for node in ("s", "s2"))
    source.reach(*listeners)
    multicast.wait_for_registered(lab, "r0", ssm_group, {"s": ["r3", "r4"]})
    multicast.wait_for_registered(lab, "r3", ssm_group, {})
    assert at_source.read() == []

    on_lan = Capture(lab, "e1")
    other.send(5)
    source.send_and_check(listeners, 5)
    assert len(native(on_lan, ssm_group)) == 5


def test_a_source_behind_a_proxy_is_found(lab, hosts, ssm_group):
    listeners = hosts.listen(lab, ["s", "e1", "e3", "e5"], ssm_group, "e4")
    source = hosts.source(lab, "e4", ssm_group)
    source.reach(*listeners)
    source.send_and_check(listeners, 5)
    multicast.wait_for_registered(lab, "r4", ssm_group, {"e4": ["r0", "r3"]})


def test_an_any_source_join_of_a_source_specific_group_gets_nothing(lab, hosts, ssm_group):
    def refused():
        rows = multicast.status(lab, "r3")["messages"]
        return sum(row["count"] for row in rows if row["outcome"] == "source_required")

    before = refused()
    hosts.listen(lab, ["e1"], ssm_group)
    wait_until(lambda: refused() > before, "the refusal")
    assert multicast.groups(lab, "r3", ssm_group) == {}


def test_only_ports_with_listeners_get_a_copy_with_the_groups_ethernet_address(lab, hosts, version):
    group = GROUPS[version]
    captures = {node: Capture(lab, node) for node in EVERYONE}
    listeners, source = hosts.listen(lab, ["e4"], group), hosts.source(lab, "s", group, ttl=9)
    source.reach(*listeners)
    captures["e4"].clear()
    source.send_and_check(listeners)
    assert [node for node, capture in captures.items() if native(capture, group)] == ["e4"]
    (frame,) = captures["e4"].frames
    assert frame[:6].hex() == ("01005e010203" if version == 4 else "333300020003")
    assert frame[14 + (8 if version == 4 else 7)] == 9 - 4  # r0, r1, r4 and p each spent a hop
    assert spec.source_of(frame[14:]) == lab.ip("s", version)


def test_a_leave_stops_the_stream_at_its_source(lab, hosts, group):
    staying, leaving = hosts.listen(lab, ["e1", "e2"], group)
    (far,) = hosts.listen(lab, ["e4"], group)
    source = hosts.source(lab, "s", group)
    source.reach(staying, leaving, far)
    with source.flowing([staying]):
        leaving.close()
        far.close()
        multicast.wait_for_registered(lab, "r0", group, {"*": ["r3"]})
    source.check(staying)

    staying.close()
    multicast.wait_for_registered(lab, "r0", group, {})
    before = routers.counts(lab, "r0", "packets")["no_listeners"]
    source.send(3)
    wait_until(lambda: routers.counts(lab, "r0", "packets")["no_listeners"] == before + 3, "drops")


@pytest.mark.parametrize(("node", "router"), [("e3", "r4"), ("e4", "p")])
def test_filters_hold_for_each_source_in_both_modes(lab, hosts, group, version, node, router):
    on_link, sources = Capture(lab, node), [hosts.source(lab, name, group) for name in ("s", "s2")]
    (witness,) = hosts.listen(lab, ["e5"], group)  # so that both always come this far
    for source in sources:
        source.reach(witness)

    def expect(mode, *named, heard):
        entry = {"mode": mode, "sources": [str(lab.ip(name, version)) for name in named]}
        wait_until(
            lambda: (
                entry.items() <= multicast.groups(lab, router, group).get(f"to-{node}", {}).items()
            ),
            str(entry),
        )
        on_link.clear()
        for source in sources:
            source.restart(witness)
            source.send_and_check([witness])
        wait_until(lambda: len(native(on_link, group)) >= len(heard), "the link")
        assert [spec.source_of(p) for p in native(on_link, group)] == [
            lab.ip(n, version) for n in heard
        ]

    (listener,) = hosts.listen(lab, [node], group, "s")
    expect("include", "s", heard=["s"])
    listener.allow("s2")
    expect("include", "s", "s2", heard=["s", "s2"])
    listener.drop("s")
    expect("include", "s2", heard=["s2"])
    listener.close()
    (listener,) = hosts.listen(lab, [node], group)
    listener.block("s2")
    expect("exclude", "s2", heard=["s"])
    listener.unblock("s2")
    expect("exclude", heard=["s", "s2"])


@pytest.mark.parametrize(
    ("version", "setting", "number"),
    [(4, "igmp", 1), (4, "igmp", 2), (4, "igmp", 3), (6, "mld", 1), (6, "mld", 2)],
)
def test_the_kernels_own_hosts_in_each_version(lab, hosts, group, version, setting, number):
    name = f"ipv{version}/conf/to-r4/force_{setting}_version"
    netns.sysctl(lab.namespace("e3"), {name: number})
    try:
        (listener,), source = hosts.listen(lab, ["e3"], group), hosts.source(lab, "s", group)
        source.reach(listener)
        source.send_and_check([listener], 3)
        wait_until(
            lambda: multicast.groups(lab, "r4", group).get("to-e3", {}).get("version") == number,
            "the version",
        )
        listener.close()
        if (setting, number) != ("igmp", 1):  # which has no leave
            wait_until(lambda: not multicast.groups(lab, "r4", group), "the leave")
    finally:
        netns.sysctl(lab.namespace("e3"), {name: 0})


def test_a_link_local_group_never_leaves_its_link(lab, hosts, group, version):
    local = "224.0.0.251" if version == 4 else "ff02::fb"
    near, *far = hosts.listen(lab, ["s2", "e3"], local)
    uplink = Capture(lab, "r1", "to-r0")
    hosts.source(lab, "s", local).send_and_check([near], 3)
    hosts.source(lab, "s", group).reach(*hosts.listen(lab, ["e3"], group))
    assert (far[0].read(), native(uplink, local), multicast.groups(lab, "r4", local)) == (
        [],
        [],
        {},
    )


def test_datagrams_of_every_size_arrive_whole_and_in_order(lab, hosts, group, version):
    full = 1472 if version == 4 else 1452
    listeners, source = hosts.listen(lab, EVERYONE, group), hosts.source(lab, "s", group)
    source.reach(*listeners)
    before = routers.counts(lab, "r0", "packets")["fragmented"]
    source.send_and_check(listeners, 1, full)
    assert routers.counts(lab, "r0", "packets")["fragmented"] == before + 1
    for size in [*range(full - 120, full + 20, 3), 3000, 20_000, 65_507]:
        source.send_and_check(listeners, 1, size)
    for size in [full, 10, 4000, 10] * 5:
        source.send(1, size)
    source.check(*listeners)


def test_a_datagram_that_udp_segmentation_would_split_arrives_in_its_parts(lab, hosts, group):
    listeners, source = hosts.listen(lab, ["e1", "e3"], group), hosts.source(lab, "s", group)
    source.reach(*listeners)
    source.sent += [bytes([number]) * 1450 for number in range(5)] + [b"short"]
    segment = (socket.IPPROTO_UDP, 103, (1450).to_bytes(2, "little"))  # UDP_SEGMENT
    source.socket.sendmsg([b"".join(source.sent)], [segment], 0, (group, multicast.PORT))
    source.check(*listeners)


def test_the_default_ttl_of_1_is_named_as_the_cause(lab, hosts, group):
    (listener,) = hosts.listen(lab, ["e3"], group)
    hosts.source(lab, "s", group).reach(listener)
    before = routers.counts(lab, "r0", "packets")["hop_limit"]
    hosts.source(lab, "s", group, ttl=None).send()
    wait_until(lambda: routers.counts(lab, "r0", "packets")["hop_limit"] > before, "the count")
    assert listener.read() == []
    assert "multicast TTL is 1" in multicast.status(lab, "r0")["hints"][0]


def test_the_sources_router_still_gets_the_group_itself(lab, hosts, group):
    listeners, source = hosts.listen(lab, ["r0", "e3"], group), hosts.source(lab, "s", group)
    source.reach(*listeners)
    source.send_and_check(listeners, 3)


def start(lab, node, *command):
    with lab.inside(node):
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )


def wait_for_registrations(lab, group):
    multicast.wait_for_registered(lab, "r0", group, {"*": ["r3", "r4"]})


def test_iperf(lab, group, version):
    """Its default datagram fills the MTU."""
    common = ["iperf", "-u", *["-V"] * (version == 6)]
    servers = [
        start(
            lab,
            node,
            "stdbuf",
            "-oL",
            *common,
            "-s",
            "-B",
            f"{group}%{port}",
            "-w",
            "2M",
            "-t",
            "20",
        )
        for node, port in (("e1", "lan6"), ("e4", "to-p"))
    ]
    wait_for_registrations(lab, group)
    client = start(lab, "s", *common, "-c", group, "-T", "16", "-b", "10M", "-n", "500K")
    sent = int(re.search(r"Sent (\d+) datagrams", client.communicate(timeout=30)[0])[1])
    for server in servers:
        with server:
            lost, total = next(
                filter(None, (re.search(r"(\d+)/ *(\d+) +\(", x) for x in server.stdout))
            ).groups()
            server.kill()
        assert int(lost) == 0
        assert sent - 5 <= int(total) <= sent > 300  # it counts its closing datagrams as sent


def test_ffmpeg(lab, group, version, tmp_path):
    """What is decoded at each receiver is, frame for frame, what was encoded."""
    quiet = ["ffmpeg", "-nostdin", "-loglevel", "error"]
    url = f"udp://{group if version == 4 else f'[{group}]'}:5004"
    film, frames = tmp_path / "film.ts", ["-frames:v", "20", "-f", "framemd5", "-"]
    pattern = [
        "-f",
        "lavfi",
        "-i",
        "testsrc=rate=50:duration=1",
        "-c:v",
        "mpeg2video",
        "-b:v",
        "2M",
    ]
    subprocess.run([*quiet, *pattern, film], check=True)
    expected = subprocess.check_output([*quiet, "-i", film, *frames], text=True)

    listen = ["-analyzeduration", "100000", "-f", "mpegts", "-i", f"{url}?timeout=20000000"]
    players = [start(lab, node, *quiet, *listen, *frames) for node in ("e1", "e4")]
    wait_for_registrations(lab, group)
    sender = start(lab, "s", *quiet, "-re", "-i", film, "-c", "copy", "-f", "mpegts", url)
    assert sender.communicate(timeout=30)[0] == ""
    assert [player.communicate(timeout=30)[0] for player in players] == [expected] * 2


@pytest.mark.parametrize("seed", range(4))
def test_random_topologies(make_lab, datapath, hosts, seed):
    rng = random.Random(seed)
    topology = random_topology(rng)
    topology["plain"] = [name for name in topology["plain"] if name != "r0"]
    policy = ["fewest-packets", 2, "lowest-delay", 1][seed]
    agent = {"xcast": {"policy": policy}}
    lab = make_lab(datapath=datapath, protocol="xcast", tunnels=seed != 1, agent=agent, **topology)
    capable = set(topology["routers"]) - set(topology["plain"])
    served = [n for link in topology["links"] if capable & set(link) for n in link if n[0] == "e"]
    for version in (4, 6):
        for group, sources in ((GROUPS, ["s", "e0"]), (SSM_GROUPS, ["s", "e0"])):
            members = rng.sample(served, len(served) * 2 // 3)
            named = sources if group is SSM_GROUPS else []
            listeners = hosts.listen(lab, members, group[version], *named)
            for node in sources[: 1 + ("e0" in served)]:
                source = hosts.source(lab, node, group[version])
                source.reach(*listeners)
                for size in (5, 512, 1316, 1472, rng.randint(6, 5000)):
                    source.send_and_check(listeners, 4, size)


def test_narrow_links_on_the_way_and_at_the_end_lose_nothing(make_lab, hosts, datapath):
    mtus = [{"link": ["r2", "r3"], "mtu": 1300}, {"link": ["p", "e4"], "mtu": 1280}]
    lab = make_lab("multicast", datapath, mtus=[*mtus, {"link": ["r4", "e3"], "mtu": 1350}])
    for version, group in GROUPS.items():
        source, listeners = hosts.source(lab, "s", group), []
        for node in ("e3", "e4", "e1"):
            listeners += hosts.listen(lab, [node], group)
            source.reach(*listeners, size=1400)
            for size in (1150, 1200, 1250, 1300, 1330, 1452, 5000):
                source.send_and_check(listeners, 1, size)
        path = {"router": str(lab.ip("r3", version)), "path_mtu": 1300, "port_mtu": 1500}
        wait_until(lambda p=path: p in multicast.status(lab, "r0")["xcast"]["routers"], "the MTU")
