"""The `fanlab` command, as a user runs it."""

import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from fanlab.lab import Lab
from fanlab.topology import shipped
from fanlab.waiting import wait_until
from support import commands, routers

pytestmark = pytest.mark.kernel

TOPOLOGY = """
protocol = "meadcast"
routers = ["r0", "r1", "r2"]
plain = ["r1"]
hosts = ["s", "e1", "e2", "e3"]
links = [["s", "r0"], ["r0", "r1"], ["r0", "r2"], ["r1", "e1"], ["r2", "e2", "e3"]]
"""


def traces():
    """All that a lab could leave on the machine."""
    folders = [
        path for name in ("netns", "fanlab", "fancast") for path in Path("/run", name).glob("*")
    ]
    mounts = [
        line for line in Path("/proc/self/mounts").read_text().splitlines() if "fancast" in line
    ]
    return set(folders), mounts, socket.if_nameindex()


def alive(pid):
    stat = Path(f"/proc/{pid}/stat")
    return stat.exists() and stat.read_text().rpartition(")")[2].split()[0] != "Z"


@pytest.fixture
def name():
    """A lab's name. The test must leave the machine as it found it."""
    name, before = f"cli-{os.getpid()}", traces()
    yield name
    after = traces()
    Lab(name).down()
    assert after == before


@pytest.fixture
def file(tmp_path):
    (tmp_path / "lab.toml").write_text(TOPOLOGY)
    return tmp_path / "lab.toml"


def test_up_exec_agent_and_down(name, file):
    nodes = commands.report("fanlab", "up", file, "--name", name)["nodes"]
    assert list(nodes) == ["r0", "r1", "r2", "s", "e1", "e2", "e3"]
    assert (Path("/run/netns") / nodes["s"]["netns"]).exists()
    assert "exists: remove it with" in commands.error("fanlab", "up", file, "--name", name)

    def run(node, *command, **options):
        return commands.run("fanlab", "exec", name, node, "--", *command, **options).stdout

    assert run("r0", "ls", "/sys/class/net").split() == ["lo", "to-r1", "to-r2", "to-s"]
    assert run("s", "printf", "%s|", "$HOME; x", "--", "--json") == "$HOME; x|--|--json|"
    run("s", "sh", "-c", "exit 7", status=7)
    assert "running (pid" in run("r0", "fancastd", "show")
    assert "has no node 'x'" in commands.error("fanlab", "exec", name, "x", "--", "true")
    assert "r1 is a plain router" in commands.error("fanlab", "agent", name, "r1", "stop")

    agent = Lab.open(name).agent("r0")
    for action, running, pinned in (
        ("kill", False, True),
        ("start", True, True),
        ("start", True, True),
        ("stop", False, True),
        ("detach", False, False),
        ("start", True, True),
    ):
        commands.run("fanlab", "agent", name, "r0", action)
        assert (agent.pid() is not None, agent.state.directory.exists()) == (running, pinned)

    pid = agent.pid()
    command = commands.command(
        "fanlab", "exec", name, "e1", "--", "sh", "-c", "echo; exec sleep 60"
    )
    with subprocess.Popen(command, stdout=subprocess.PIPE) as guest:
        guest.stdout.readline()
        commands.run("fanlab", "down", name)
        assert guest.wait(5) == -signal.SIGTERM
    assert not alive(pid)
    assert "no lab named" in commands.error("fanlab", "exec", name, "s", "--", "true")
    assert "no lab named" in commands.run("fanlab", "down", name).stderr


def test_every_node_reaches_every_other_at_once_in_both_families(make_lab):
    lab = make_lab("meadcast-figure-19")
    for family, version in ((socket.AF_INET, "ipv4"), (socket.AF_INET6, "ipv6")):
        sockets = {}
        for node, details in lab.nodes.items():
            with lab.inside(node):
                sockets[node] = socket.socket(family, socket.SOCK_DGRAM)
            sockets[node].bind((details[version], 7000))
            sockets[node].settimeout(5)
        for node, sock in sockets.items():
            for details in lab.nodes.values():
                sock.sendto(node.encode(), (details[version], 7000))
        for sock in sockets.values():
            with sock:
                assert {sock.recv(99).decode() for _ in sockets} == set(sockets)


def test_a_lab_whose_name_begins_like_anothers_is_not_touched(make_lab):
    lab = make_lab(hosts=["a", "b"], links=[["a", "b"]])
    assert not Lab(lab.name[:-1].rstrip("-")).down()
    assert "to-b" in routers.ip(lab, "a", "link show")


def test_a_failure_leaves_nothing_behind(name, file):
    file.write_text(TOPOLOGY + '[agent.metrics]\nlisten = "[2001:db8:dead::1]:1"\n')
    message = commands.error("fanlab", "up", file, "--name", name, status=1)
    assert "the agent of r0 failed: cannot serve metrics" in message


@pytest.mark.parametrize(
    ("number", "moment"),
    [(signal.SIGINT, "/run/netns/fanlab.{}.r1"), (signal.SIGTERM, "/run/fanlab/{}/r2.log")],
)
def test_an_interrupt_leaves_nothing_behind(name, number, moment):
    command = commands.command("fanlab", "up", shipped("demo"), "--name", name)
    command = ["env", "--default-signal=INT", *command]  # a shell's background job ignores it
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        wait_until(Path(moment.format(name)).exists, "the lab to be half up")
        os.killpg(process.pid, number)
        *progress, last = process.stderr
        assert (last, process.wait(30)) == ("fanlab: interrupted\n", 1)
    assert {line.split()[1] for line in progress} <= {"compiling", "wiring", "starting"}


@pytest.mark.parametrize("bad", ["../x", "a.b", "-a", "a b", ""])
def test_a_bad_lab_name_is_refused(file, bad):
    assert "is not a lab name" in commands.error("fanlab", "up", file, f"--name={bad}")


def test_without_root_it_says_so(name, file):
    prefix = commands.without("sys_admin")
    assert "run it as root" in commands.error(
        "fanlab", "up", file, "--name", name, status=1, prefix=prefix
    )


def test_the_demo_delivers_on_xdp_and_saves_bytes(name, tmp_path):
    result = commands.report("fanlab", "demo", "--datagrams", 200, cwd=tmp_path)
    assert len(result["exact"]) == 50
    assert set(result["received"].values()) == {200}
    assert all(made["xdp"] >= 400 and made["tc"] == 0 for made in result["copies"].values())
    # The sender's link carries 50 datagrams, or two lists, give or take their headers.
    assert result["unicast_bytes"][0] == pytest.approx(200 * 50 * 567, rel=0.02)
    assert 200 * 2 * 560 < result["fancast_bytes"][0] < 200 * 2 * 1514
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_prints_its_tree_counts_and_bytes(name, tmp_path):
    arguments = ("--topology", shipped("meadcast-figure-10"), "--datagrams", 10, "--datapath", "tc")
    text = commands.run("fanlab", "demo", *arguments, cwd=tmp_path).stdout
    assert "├─ e1 e2  (unicast)\n└─ r2  (router, distance 1)\n   └─ e3 e4\n" in text
    assert "Delivered 40 of 40. 4 of 4 receivers got each one once, intact and in order." in text
    assert "\nall links " in text


def test_the_demo_runs_xcast_too(name, tmp_path):
    arguments = ("--topology", shipped("gxcast-figure-1"), "--datagrams", 50)
    result = commands.report("fanlab", "demo", *arguments, cwd=tmp_path)
    assert len(result["exact"]) == 6
    assert result["fancast_bytes"][0] < result["unicast_bytes"][0] / 4
