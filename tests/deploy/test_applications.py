"""ffmpeg and iperf, unmodified, with every protocol. docs/applications.md has the commands."""

import contextlib
import re
import subprocess

import pytest

from fanlab.streams import LISTED, open_stream
from fanlab.traffic import Receiver
from fanlab.waiting import wait_until
from support import commands, promises

pytestmark = pytest.mark.kernel

FFMPEG = ["ffmpeg", "-nostdin", "-loglevel", "error"]
MEMBERS, PORT = ["e1", "e2", "e4"], 4004


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """A film, and the transport stream that ffmpeg makes of it."""
    path = tmp_path_factory.mktemp("film") / "film.ts"
    pattern = [
        "-f",
        "lavfi",
        "-i",
        "testsrc2=rate=25:duration=1",
        "-c:v",
        "mpeg2video",
        "-b:v",
        "3M",
    ]
    subprocess.run([*FFMPEG, *pattern, path], check=True)
    return path, subprocess.check_output([*FFMPEG, "-i", path, "-c", "copy", "-f", "mpegts", "-"])


@pytest.fixture(scope="module")
def lab(make_module_lab, kind):
    return make_module_lab(**promises.fields(kind))


class Rig(contextlib.ExitStack):
    """`to` is where the application sends: the relay's port, or the group."""

    def __init__(self, lab, kind):
        super().__init__()
        self.lab, self.kind, self.group = lab, kind, None
        if kind in LISTED:
            members = [f"[{lab.address(node)}]:{PORT}" for node in MEMBERS]
            flags = ("--protocol", kind, "--from", f"udp://[::1]:{PORT}", "--wait", 10, "--to")
            relay = self.start("s", *commands.command("fancast", "send", *flags, *members))
            assert "listening on" in relay.stdout.readline()
        else:  # which holds CCSM's tokens too
            self.group = self.enter_context(open_stream(lab, kind, "s", MEMBERS)).group
        self.to = self.group or "::1"

    def start(self, node, *command):
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with self.lab.inside(node):
            process = self.enter_context(subprocess.Popen(list(map(str, command)), **output))
        self.callback(process.kill)
        return process


def replicated(lab, kind):
    return promises.Net(lab, kind).counts("packets", nodes=["r2"])["replicated"]


def test_a_transport_stream_arrives_bit_for_bit(lab, kind, film):
    (path, expected), before = film, replicated(lab, kind)
    with Rig(lab, kind) as rig:
        receivers = [Receiver(lab, node, PORT, group=rig.group) for node in MEMBERS]
        for receiver in receivers:
            rig.enter_context(receiver.socket)
        url = f"udp://[{rig.to}]:{PORT}?pkt_size=1316&ttl=16"
        sender = rig.start("s", *FFMPEG, "-re", "-i", path, "-c", "copy", "-f", "mpegts", url)
        assert sender.communicate(timeout=30)[0] == ""
        wait_until(
            lambda: all(sum(map(len, r.read())) >= len(expected) for r in receivers), "the film"
        )
        assert all(b"".join(receiver.read()) == expected for receiver in receivers)
    assert replicated(lab, kind) - before >= len(expected) / 1316 > 100


def test_iperf_loses_nothing(lab, kind):
    before, iperf = replicated(lab, kind), ("stdbuf", "-oL", "iperf", "-u", "-V", "-p", PORT)
    with Rig(lab, kind) as rig:
        servers = []
        for node in MEMBERS:
            bind = ("-B", f"{rig.group}%{next(iter(lab.nodes[node]['interfaces']))}") * bool(
                rig.group
            )
            servers.append(rig.start(node, *iperf, "-s", "-w", "2M", "-t", 30, *bind))
            assert any("buffer size" in line for line in servers[-1].stdout)
        client = rig.start(
            "s", *iperf, "-c", rig.to, "-T", 16, "-l", 1200, "-b", "10M", "-n", "600K"
        )
        for server in servers:
            reports = (re.search(r"(\d+)/ *(\d+) +\(", line) for line in server.stdout)
            lost, total = map(int, next(filter(None, reports)).groups())
            assert (lost, total >= 512) == (0, True)
        assert client.poll() in (None, 0)
    assert replicated(lab, kind) - before >= 512
