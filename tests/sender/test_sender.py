"""The library and `fancast send`, on loopback, where every member is served by unicast."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import threading
import time

import pytest

import fancast
from support import commands


@pytest.fixture
def listen():
    with contextlib.ExitStack() as stack:

        def listen(host="::1"):
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            sock = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            sock.bind((host, 0))
            sock.settimeout(5)
            return sock

        yield listen


def member(sock):
    return sock.getsockname()[:2]


def flag(sock):
    return "[{}]:{}".format(*member(sock))


def test_members_of_both_families_get_each_datagram_from_one_port(listen):
    receivers = [listen(), listen("127.0.0.1")]
    with fancast.Sender() as sender:
        for sock in receivers * 2:
            sender.add(*member(sock))
        assert sender.wait_ready(5)
        for payload in (b"bytes", bytearray(b"array"), memoryview(b"view"), b""):
            sender.send(payload)
            assert [
                (data, source[1]) for data, source in (sock.recvfrom(99) for sock in receivers)
            ] == [(payload, sender.port)] * 2
        assert sender.statistics == fancast.Statistics(datagrams=4, unicast_packets=8)


def test_a_removed_member_gets_nothing_more(listen):
    sock = listen()
    with fancast.Sender() as sender:
        for step in (sender.remove, sender.add, sender.remove, sender.remove, sender.add):
            step(*member(sock))
            sender.send(step.__name__.encode())
    assert [sock.recv(9), sock.recv(9)] == [b"add", b"add"]


def test_a_member_that_cannot_be_sent_to_holds_up_no_other(listen, caplog):
    sock, largest = listen(), bytes(65527)
    with fancast.Sender() as sender:
        sender.add("127.0.0.1", 9)  # IPv4 holds 20 bytes less
        sender.add(*member(sock))
        sender.send(largest)
        assert sock.recv(2**16) == largest
        sender.send(largest)
        assert sender.statistics.errors == 2
    assert caplog.text.count("Message too long") == 1


def test_closing_frees_the_thread_and_every_descriptor():
    def held():
        return threading.active_count(), len(os.listdir("/proc/self/fd"))  # noqa: PTH208

    before = held()
    with fancast.Sender() as sender:
        sender.send(b"")
    with pytest.raises(fancast.InputError):
        fancast.Sender(addressing="nobody")
    sender.close()
    assert held() == before
    for use in (lambda: sender.send(b""), lambda: sender.add("::1", 1), sender.wait_ready):
        with pytest.raises(fancast.FancastError, match="the sender is closed"):
            use()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "pim"}, "unknown protocol 'pim': choose from meadcast"),
        ({"colour": 1}, "unknown option 'colour': choose from addressing, "),
        (
            {"distance": "far"},
            "unknown distance 'far': choose from shortest, first, longest, most-frequent",
        ),
        ({"max_entries": 65}, "max_entries must be from 2 to 64, not 65"),
        ({"dscp": 1.5}, "dscp must be from 0 to 63, not 1.5"),
        (
            {"discovery_interval": float("nan")},
            "discovery_interval must be from 0.05 to 86400, not nan",
        ),
        ({"trusted_routers": ["10.0.0.0/8"]}, "trusted_routers must be IPv6 prefixes"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(fancast.InputError, match=re.escape(message)):
        fancast.Sender(**{"protocol": "meadcast"} | options)


def test_bad_members_and_payloads_are_refused_and_change_nothing():
    with fancast.Sender() as sender:
        for address, port, message in (
            ("ff02::1", 1, "is not one host's address"),
            ("::1", 0, "is not a port"),
            (7, 1, "is not an address or a host name"),
            ("fe80::1%nothing0", 1, "names an interface that does not exist"),
        ):
            with pytest.raises(fancast.InputError, match=message):
                sender.add(address, port)
        with pytest.raises(
            fancast.InputError, match="a datagram holds at most 65527 bytes, not 65528"
        ):
            sender.send(bytes(65528))
        with pytest.raises(TypeError, match="bytes-like"):
            sender.send("text")
        assert (sender.members, sender.statistics) == ([], fancast.Statistics())


def test_send_cuts_standard_input_into_datagrams(listen, tmp_path):
    first, second = listen(), listen()
    (tmp_path / "receivers").write_text(flag(second))
    (tmp_path / "input").write_bytes(stream := bytes(range(256)) * 12)
    with (tmp_path / "input").open() as stdin:
        arguments = ("--to", flag(first), "--receivers", tmp_path / "receivers")
        report = commands.report("fancast", "send", *arguments, stdin=stdin)
    assert (report["receivers"], report["datagrams"]) == (2, 3)
    for sock in (first, second):
        assert [sock.recv(2000) for _ in range(3)] == [
            stream[:1316],
            stream[1316:2632],
            stream[2632:],
        ]


def test_send_keeps_to_its_rate_and_count(listen):
    arguments = ("--to", flag(listen()), "--size", 1, "--rate", 10, "--count", 9)
    start = time.monotonic()
    assert commands.report("fancast", "send", *arguments, input="x" * 99)["datagrams"] == 9
    assert time.monotonic() - start >= 0.8


def test_send_relays_a_udp_port_until_it_is_interrupted(listen):
    sock, free = listen(), listen()
    source, url = member(free), f"udp://{flag(free)}"
    free.close()
    arguments = commands.command("fancast", "send", "--to", flag(sock), "--from", url)
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("listening on" in line for line in process.stderr)
            for datagram in (b"one", b"", bytes(9000)):
                listen().sendto(datagram, source)
                assert sock.recv(2**16) == datagram
            process.send_signal(signal.SIGTERM)
            assert process.wait(5) == 0
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "the following arguments are required: COMMAND"),
        (("send",), "no receivers: give --to"),
        (("send", "--receivers", "/dev/null"), "no receivers in /dev/null"),
        (("send", "--to", "::1:5000"), "write [ADDR]:PORT"),
        (("send", "--to", "[::1]:1", "--protocol", "pim"), "invalid choice: 'pim'"),
        (("send", "--to", "[::1]:1", "--size", "0"), "--size must be from 1 to 65527, not 0"),
        (
            ("send", "--to", "[::1]:1", "--from", "tcp://[::1]:1"),
            "--from takes udp://[ADDR]:PORT or -",
        ),
        (("send", "--to", "[::1]:1", "--from", "udp://[::]:1"), "is both the input and a receiver"),
        (("trace",), "nothing to trace"),
    ],
)
def test_bad_usage_is_explained_in_a_line_or_two(arguments, message):
    assert message in commands.error("fancast", *arguments)


@pytest.mark.parametrize("name", ["fancast", "fancastd", "fanlab"])
def test_every_command_has_help_and_a_version(name):
    assert commands.run(name, "--version").stdout == f"{name} {fancast.__version__}\n"
    assert commands.run(name, "--help").stdout.startswith(f"usage: {name} ")
