"""Joining, leaving and liveness, over loopback."""

import socket
import subprocess
from ipaddress import ip_address

import pytest

import fancast
from fancast import Endpoint, FancastError, InputError
from fanlab.waiting import wait_until
from support import commands, sspec
from support.spec import packed

LOOPBACK = ip_address("::1")
JOIN, LEAVE, CHALLENGE = 9, 10, 5


def sender_with(protocol="source-multicast", **rules):
    return fancast.Sender(protocol, source=("::1", 0), **rules)


@pytest.mark.parametrize("protocol", ["source-multicast", "meadcast"])
def test_the_application_approves_a_join_and_hears_of_a_leave(protocol):
    asked, left = [], []

    def approve(member):
        asked.append(member)
        return len(asked) == 1

    with sender_with(protocol, on_join=approve, on_leave=left.append) as sender:
        with fancast.Receiver("::1", sender.port) as guest:
            guest.join()
            guest.join()
            wait_until(lambda: sender.members, "the member")
            with fancast.Receiver("::1", sender.port) as other:
                with pytest.raises(FancastError, match="does not let this receiver join"):
                    other.join()
                assert asked == [Endpoint(LOOPBACK, guest.port), Endpoint(LOOPBACK, other.port)]
            sender.send(b"hello")
            assert guest.recv(5) == b"hello"
        assert (left, sender.members) == (asked[:1], [])


def test_no_one_joins_by_default_and_a_listed_receiver_may_leave():
    with sender_with() as sender, fancast.Receiver("::1", sender.port) as guest:
        with pytest.raises(FancastError, match="does not let"):
            guest.join()
        sender.add("::1", guest.port)
        guest.leave()
        assert sender.members == []


def test_an_application_that_fails_refuses(caplog):
    with (
        sender_with(on_join=lambda _: 1 / 0) as sender,
        fancast.Receiver("::1", sender.port) as guest,
    ):
        for _ in range(2):
            with pytest.raises(FancastError, match="does not let"):
                guest.join()
    assert "ZeroDivisionError" in caplog.text


def test_a_request_without_its_sources_cookie_changes_nothing():
    with (
        sender_with(on_join=lambda _: True) as sender,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as member,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as stranger,
    ):

        def ask(sock, operation, cookie=0, identifier=bytes(16)):
            request = sspec.srh(
                packed(sspec.START), sspec.ms_header(operation, 1, cookie), identifier
            )
            sock.settimeout(5)
            sock.sendto(b"not a request", ("::1", sender.port))
            sock.sendto(request, ("::1", sender.port))
            answer = sock.recv(200)
            assert len(answer) <= len(request)
            ms_header = answer[24:40]
            return ms_header[3], int.from_bytes(ms_header[8:]), answer[8:24]

        status, cookie, identifier = ask(member, JOIN)
        assert (status, sender.members) == (CHALLENGE, [])
        assert ask(stranger, JOIN, cookie, identifier)[0] == CHALLENGE
        assert ask(member, JOIN, cookie, identifier)[0] == 0
        assert ask(member, LEAVE, cookie ^ 1, identifier)[0] == CHALLENGE
        assert [each.port for each in sender.members] == [member.getsockname()[1]]


def test_inquiries_drop_a_silent_member_and_keep_one_that_answers():
    left = []
    with (
        sender_with(on_leave=left.append, liveness_interval=0.05, liveness_misses=10) as sender,
        fancast.Receiver("::1", sender.port) as alive,
        fancast.Receiver("::1", sender.port) as silent,
    ):
        sender.add("::1", alive.port)
        sender.add("::1", silent.port)

        def dropped():
            sender.send(b"content")
            assert alive.recv(5) == b"content"
            return left

        wait_until(dropped, "the silent member to go")
        assert left == [Endpoint(LOOPBACK, silent.port)]
        assert sender.members == [Endpoint(LOOPBACK, alive.port)]


def test_the_commands():
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
        probe.bind(("::1", 0))
        source = f"[::1]:{probe.getsockname()[1]}"
    flags = ("--source", source, "--accept", "::1/128", "--size", 4, "--rate", 100, "--count", 3000)
    with open("/dev/zero", "rb") as zeros:  # noqa: PTH123
        send = subprocess.Popen(commands.command("fancast", "send", *flags), stdin=zeros)
    try:
        joined = commands.run("fancast", "join", source, "--count", 2, "--timeout", 30)
    finally:
        send.terminate()
        send.wait()
    assert joined.stdout == "\0" * 8
    assert "no sender answers" in commands.error(
        "fancast", "join", source, "--timeout", 0.1, status=1
    )
    assert "--accept needs --source" in commands.error("fancast", "send", "--accept", "::/0")


def test_a_prefix_is_bounded():
    with sender_with() as sender, pytest.raises(InputError, match="more than 256 addresses"):
        sender.add_prefix("2001:db8::/119", 5004)
    listed = commands.run("fancast", "send", "--to", "192.0.2.0/30:9", "--dry-run").stdout
    assert listed.split()[:2] == ["192.0.2.1:9", "192.0.2.2:9"]
