"""A reload or a start that fails leaves the router exactly as it was."""

import contextlib
import itertools
import os
import resource
import socket
from ipaddress import IPv4Network
from pathlib import Path

import pytest

from fancastd.kernel.keys import prefix_key
from fanlab.waiting import wait_until
from support import commands, routers
from support.metrics import scrape
from support.multicast import GROUPS, Listener
from support.packets import GOOD, GOOD_COPIES
from support.releases import next_release
from support.testbed import TOPOLOGY, Testbed

pytestmark = pytest.mark.kernel

REFUSAL = "the last good configuration stays in force"
EDGE = {"interfaces": ["to-a", "to-b"]}
# Each failing file has these too, so any part of it that took effect would stop the traffic.
HARM = {
    "allow": {"senders": ["2001:db8:bad::/48"], "receivers": ["2001:db8:bad::/48"]},
    "interfaces": ["to-c"],
    "metrics": {"listen": "127.0.0.1:9999"},
}
SETTINGS_MAPS = ("allow_senders", "allow_destinations", "access_networks", "tunnel_routes")


@pytest.fixture(scope="module")
def shared(make_module_lab):
    bed = Testbed(make_module_lab(datapath="xdp", **TOPOLOGY), "xdp")
    return bed, routers.read_config(bed.agent)


@pytest.fixture
def bed(shared):
    bed, good = shared
    yield bed
    bed.agent.configure(good)
    bed.agent.start()
    routers.hang_up(bed.agent, "reloaded")


@pytest.fixture
def domain(tmp_path):
    (path := tmp_path / "domain.key").touch(mode=0o600)
    path.write_text("k" * 32)
    return {"key_file": str(path)}


def picture(bed):
    maps = bed.generation.objects.maps
    with bed.lab.inside("r"):
        links = sorted(socket.if_nameindex())
    status = bed.agent.state.read_status()
    return routers.attached(bed.lab), links, status, [set(maps[name]) for name in SETTINGS_MAPS]


@contextlib.contextmanager
def unchanged_by(bed, **changes):
    before = picture(bed)
    bed.agent.configure(routers.read_config(bed.agent) | HARM | changes)
    yield
    assert picture(bed) == before
    bed.check(GOOD, "replicated", GOOD_COPIES)


def refused_reload(bed):
    """The agent's log line, once the reload is over."""
    routers.hang_up(bed.agent, REFUSAL)
    return bed.agent.log_path.read_text().rpartition(REFUSAL)[2]


def refused_start(bed, **options):
    with bed.lab.inside("r"):
        return commands.error(
            "fancastd", "run", "--config", bed.agent.config_path, status=1, **options
        )


def fill(bed, name):
    table = bed.generation.objects.maps[name]
    with pytest.raises(OSError, match="No space left"):  # noqa: PT012
        for number in itertools.count(10 << 24):
            table[prefix_key(IPv4Network(number))] = 0


@contextlib.contextmanager
def loop_name_taken(bed):
    routers.ip(bed.lab, "r", "link add fancast-loop0 type bridge")
    try:
        yield
    finally:
        routers.ip(bed.lab, "r", "link del fancast-loop0")


@contextlib.contextmanager
def unwritable(bed, name):
    """As when /run is full."""
    (obstacle := bed.agent.state.directory / f"{name}.partial").mkdir()
    try:
        yield
    finally:
        obstacle.rmdir()


def test_a_reload_whose_program_the_kernel_refuses_changes_nothing(bed):
    """The agent is left one descriptor: enough to read its file, and too few to load a program."""
    pid = bed.agent.pid()
    with unchanged_by(bed, protocols=["xcast"], metrics={}):
        with routers.paused(bed.agent):
            used = {int(path.name) for path in Path(f"/proc/{pid}/fd").iterdir()}
        spare = next(number for number in itertools.count() if number not in used)
        limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (spare + 1, limits[1]))
        try:
            assert "the kernel refused tc_xcast: Too many open files" in refused_reload(bed)
        finally:
            resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)


def test_a_reload_whose_port_is_taken_changes_nothing(bed, domain):
    with bed.lab.inside("r"):
        other = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with other, unchanged_by(bed, domain=domain):
        other.bind(("0.0.0.0", 1021))
        assert "Address already in use. Change domain.port" in refused_reload(bed)
    assert scrape(bed.lab)


def test_a_reload_whose_loop_cannot_be_made_changes_nothing(bed, domain):
    with loop_name_taken(bed), unchanged_by(bed, domain=domain):
        assert "needs a veth pair, fancast-loop0: File exists" in refused_reload(bed)
    assert scrape(bed.lab)
    with bed.lab.inside("r"), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(("0.0.0.0", 1021))  # the agent has given the new port back


def test_a_reload_that_finds_a_map_full_in_a_service_changes_nothing(bed, domain):
    tunnels = [{"to": "2001:db8:a::1", "prefixes": ["2001:db8:a::/48"]}]
    with unchanged_by(bed, protocols=["ccsm"], domain=domain | {"tunnels": tunnels}):
        fill(bed, "ccsm_ranges")
        assert "No space left on device" in refused_reload(bed)


def test_a_reload_that_fails_at_its_last_step_gives_back_ports_and_groups(bed):
    routers.reconfigure(bed.agent, edge=EDGE)

    def listeners():
        return list(bed.generation.objects.maps["listeners"])

    with contextlib.closing(Listener(bed.lab, "a", GROUPS[4])):
        wait_until(listeners, "the join")
        # From here on the host is silent, so only the agent's memory can keep its group.
        with bed.lab.inside("a"):
            routers.run(
                "nft add table ip quiet",
                "nft add chain ip quiet out { type filter hook output priority 0 ; policy drop ; }",
            )
        before = set(listeners())
        with unwritable(bed, "config.json"), unchanged_by(bed, edge={"interfaces": ["to-c"]}):
            assert "Is a directory" in refused_reload(bed)
        assert set(listeners()) >= before


@pytest.mark.slow
def test_a_reload_replaces_the_longest_allow_lists_with_others(bed):
    def longest(start):
        hosts = (str(IPv4Network(start + number)) for number in range(2 * 8192))
        return {"receivers": list(itertools.islice(hosts, 8192)), "routers": list(hosts)}

    for start in (10 << 24, 11 << 24):
        routers.reconfigure(bed.agent, allow=longest(start))
    held = set(bed.generation.objects.maps["allow_destinations"])
    assert prefix_key(IPv4Network(11 << 24)) in held
    assert prefix_key(IPv4Network(10 << 24)) not in held


@pytest.mark.slow
def test_a_restart_that_fails_leaves_the_last_configuration_in_force(bed, domain):
    bed.agent.stop()
    with loop_name_taken(bed), unchanged_by(bed, domain=domain):
        assert "needs a veth pair" in refused_start(bed)
    with unchanged_by(bed, protocols=["ccsm"], domain=domain):
        fill(bed, "ccsm_ranges")
        assert "No space left on device" in refused_start(bed)


@pytest.mark.slow
def test_an_upgrade_that_fails_at_its_last_step_gives_the_hooks_back(bed, tmp_path):
    routers.reconfigure(bed.agent, edge=EDGE)
    bed.agent.stop()
    pins = set((bed.agent.state.directory / "bpf").glob("*/"))
    upgraded = os.environ | next_release(tmp_path)
    with unwritable(bed, "state.json"), unchanged_by(bed, interfaces=["to-s"], datapath="tc"):
        assert "Is a directory" in refused_start(bed, env=upgraded)
    assert set((bed.agent.state.directory / "bpf").glob("*/")) == pins


@pytest.mark.slow
def test_a_first_start_that_fails_leaves_nothing_behind(make_bed):
    bed = make_bed("tc")
    bed.agent.detach()
    bed.agent.configure(routers.read_config(bed.agent) | {"edge": EDGE})
    bed.agent.state.directory.mkdir()
    (bed.agent.state.directory / "state.json.partial").mkdir()
    assert "Is a directory" in refused_start(bed)
    assert routers.attached(bed.lab) == {}
    assert "fancast-loop" not in routers.ip(bed.lab, "r", "link show")
    assert not bed.agent.state.directory.exists()
