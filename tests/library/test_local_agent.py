"""An unprivileged application gets replication through `fancastd local`."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
from pathlib import Path

import pytest

import fancast
from fancast import local
from fancast.engine import Settings
from fanlab.traffic import Audience
from fanlab.waiting import wait_until
from support import commands
from support.streams import Stream
from support.topologies import EVERY_SCHEME
from support.users import GROUP, USER, as_user, local_agent, users_sender

pytestmark = pytest.mark.kernel

NETWORK = {"routers": ["r"], "hosts": ["s", "e1", "e2"], "links": [["s", "r"], ["r", "e1", "e2"]]}
STRANGER = 60003
SETTINGS = Settings("meadcast", 64, 0, {})


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(**EVERY_SCHEME | NETWORK)


@pytest.fixture
def agent(lab, monkeypatch):
    with local_agent(lab, monkeypatch) as process:
        yield process


@pytest.mark.parametrize("protocol", ["meadcast", "xcast", "source-multicast", "auto"])
def test_a_user_who_is_allowed_has_routers_copy(lab, agent, protocol):
    with Stream(lab, protocol=protocol, make=users_sender) as stream:
        assert stream.tree() == {"r@1": {"e1": None, "e2": None}}
        assert stream.packets_for_one() == (1, 0)
        assert stream.audience[0].sources == {(str(lab.address("s")), stream.sender.port)}
        stream.sender.remove(*stream.audience.pop().endpoint)
        assert stream.sender.cost(9).packets == 1
        stream.send_and_check(2, 9000)
        assert list(stream.sender.unicast_reasons(9000)) == stream.sender.members
    assert stream.sender.statistics.datagrams == 3


def test_a_group_admits_and_a_stranger_is_told_why_not(lab, agent, caplog):
    with lab.inside("s"):
        with as_user(STRANGER, [GROUP]), fancast.Sender("meadcast") as sender:
            assert sender.can_replicate
        with as_user(STRANGER), fancast.Sender("meadcast") as sender:
            assert not sender.can_replicate
    assert f"refuses: user {STRANGER} is not among those of --user and --group" in caplog.text
    held = re.search(r"CapPrm:\t(\w+)", Path(f"/proc/{agent.pid}/status").read_text())
    assert int(held[1], 16) == 1 << 13 | 1 << 2  # NET_RAW and DAC_READ_SEARCH


def test_the_command_goes_on_by_unicast_when_the_agent_dies(lab, agent):
    with Audience(lab, ["e1", "e2"]) as audience, lab.inside("s"):
        to = [str(each.endpoint) for each in audience]
        command = commands.command("fancast", "send", "--protocol=xcast", "--wait=9", "--to", *to)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen([*commands.without("net_raw"), *command, "--json"], **pipes) as send:
            os.write(send.stdin.fileno(), b"one")
            wait_until(lambda: audience.all_have(1), "the first")
            agent.kill()
            agent.wait()
            output, errors = send.communicate(b"two", 20)
        wait_until(lambda: audience.all_have(2), "the second")
        assert [each.read() for each in audience] == [[b"one", b"two"]] * 2
    assert b"the local agent has gone" in errors
    assert json.loads(output)["unicast_packets"] == 2


def test_what_dies_with_the_agent_is_counted(lab, agent, caplog):
    with Stream(lab, make=users_sender) as stream:
        stream.send_and_check(2)
        stream.sender.cost(0)  # by which time the agent has recorded those two
        agent.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, agent.pid, os.WSTOPPED)
        stream.sender.send_many([b"lost"] * 3)
        agent.kill()
        agent.wait()
        stream.send_and_check(1)
        counted = stream.sender.statistics
    assert (counted.datagrams, counted.errors) == (6, 3 * len(stream.audience))
    assert "3 datagrams were lost with the local agent" in caplog.text


def test_a_client_gets_no_address_or_port_that_it_does_not_hold(lab, agent, caplog):
    def bound(address, kind=socket.SOCK_DGRAM, node="s"):
        with lab.inside(node):
            sock = socket.socket(socket.AF_INET6, kind)
        sock.setsockopt(socket.IPPROTO_IP, 15, 1)  # IP_FREEBIND
        if address:
            sock.bind((address, 0))
        return sock

    for sock, refusal in (
        (bound(str(lab.address("e1"))), "cannot bind to"),
        (bound("::", node="e1"), "of this network namespace"),
        (bound("::", socket.SOCK_STREAM), "not a bound UDP socket"),
        (bound(None), "not a bound UDP socket"),
    ):
        caplog.clear()
        with sock:
            assert local.connect(sock, SETTINGS) is None
        assert refusal in caplog.text
    with bound("::") as sock, pytest.raises(fancast.InputError, match="needs CAP_NET_RAW"):
        local.connect(sock, Settings("xcast", 64, 0, {"ip_protocol": 200}))


def test_bad_requests_and_too_many_senders_are_refused_and_it_goes_on(lab, agent, caplog):
    with lab.inside("s"), contextlib.ExitStack() as stack:
        for junk in (b"\1" + local.frame(1, b"{]"), b"\1" + local.FRAME.pack(0, 2**31), b"\7\1"):
            with socket.socket(socket.AF_UNIX) as connection:
                connection.connect(str(local.socket_path()))
                connection.sendall(junk)
                connection.shutdown(socket.SHUT_WR)
                assert connection.recv(99)[5:] in (b'{"error": "the request is malformed"}', b"")
        with as_user(USER):
            senders = [stack.enter_context(fancast.Sender("meadcast")) for _ in range(33)]
        assert [sender.can_replicate for sender in senders] == [True] * 32 + [False]
        assert "has 32 senders, which is the most" in caplog.text
        assert "is running" in commands.error("fancastd", "local", "--user", USER, status=1)
    assert "give --user or --group" in commands.error("fancastd", "local")
    assert "no user or group 'nobody!'" in commands.error("fancastd", "local", "--group", "nobody!")
