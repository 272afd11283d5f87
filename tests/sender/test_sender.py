"""The library and `fancast send`, on loopback, where every member is served by unicast."""

import contextlib
import os
import re
import signal
import subprocess
import threading
import time

import pytest

import fancast
from fanlab.waiting import wait_until
from support import commands, loopback
from support.loopback import flag, member


@pytest.fixture
def listen():
    with loopback.listeners() as listen:
        yield listen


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


WRONG_TYPES = {
    "text": (lambda s: s.send("hi"), "must be a bytes-like object, not str: encode() it first"),
    "number": (lambda s: s.send(5), "must be a bytes-like object, not int"),
    "many": (lambda s: s.send_many([b"", None]), "must be a bytes-like object, not NoneType"),
    "not many": (lambda s: s.send_many(5), "payloads must be an iterable of datagrams, not int"),
    "members": (lambda _: fancast.Sender([("::1", 1)]), "(give members to add()), not list"),
    "source": (lambda _: fancast.Sender(source="::1"), "source must be an address and a port"),
    "pair": (lambda s: s.add(("::1", 1), 1), "is not an address or a host name"),
    "port": (lambda s: s.remove("::1", None), "'None' is not a port"),
    "prefix": (lambda s: s.add_prefix(None, 1), "None is not a prefix"),
    "timeout": (lambda s: s.wait_ready("5"), "timeout must be a number of seconds or None"),
    "listener": (lambda s: s.subscribe(None), "listener must be a function"),
    "size": (lambda s: s.cost("9"), "size must be from 0 to 65527, not '9'"),
    "file": (lambda _: fancast.read_receivers(3), "a file's name must be a string or a path"),
    "local": (lambda _: fancast.Receiver("::1", 1, local=5), "local must be an address and a port"),
}


@pytest.mark.parametrize("case", WRONG_TYPES)
def test_an_argument_of_the_wrong_type_is_an_input_error_and_a_type_error(case):
    call, message = WRONG_TYPES[case]
    with fancast.Sender() as sender:
        with pytest.raises(fancast.InputError, match=re.escape(message)) as raised:
            call(sender)
        assert isinstance(raised.value, TypeError)
        assert sender.statistics == fancast.Statistics()


def test_unsubscribing_twice_is_the_same_as_once():
    events = []
    with fancast.Sender() as sender:
        unsubscribe = sender.subscribe(events.append)
        sender.subscribe(events.append)
        unsubscribe()
        unsubscribe()
        sender.add("::1", 9)
        wait_until(lambda: events, "the other subscription's event")
    assert [event.kind for event in events].count("joined") == 1


@pytest.mark.parametrize("host", ["::1", "127.0.0.1"])
def test_a_default_sender_lets_a_listed_member_leave_and_no_stranger_join(host):
    with fancast.Sender() as sender, fancast.Receiver(host, sender.port) as receiver:
        sender.add(host, receiver.port)
        sender.send(b"first")
        assert receiver.recv(15) == b"first"
        receiver.leave(15)
        assert sender.members == []
        with pytest.raises(fancast.FancastError, match="does not let this receiver join"):
            receiver.join(15)


def test_closed_ports_cost_the_other_members_nothing(listen):
    """Each closed port's ICMP error fails a later send, which may be another member's."""
    sock, closed = listen(), [listen(host) for host in ("::1", "127.0.0.1") * 3]
    with fancast.Sender() as sender:
        for each in (*closed[:3], sock, *closed[3:]):
            sender.add(*member(each))
        for each in closed:
            each.close()
        for number in range(300):
            sender.send(b"%d" % number)
            assert sock.recv(9) == b"%d" % number
        assert sender.statistics == fancast.Statistics(datagrams=300, unicast_packets=2100)


def test_a_receiver_counts_what_it_read_too_slowly():
    with fancast.Sender() as sender, fancast.Receiver("::1", sender.port) as receiver:
        sender.add("::1", receiver.port)
        sender.send_many([bytes(60_000)] * 300)
        received = []

        def all_are_accounted_for():
            with contextlib.suppress(TimeoutError):
                while True:
                    received.append(receiver.recv(0.05))
            return len(received) + receiver.dropped == 300

        wait_until(all_are_accounted_for, "each datagram to be read or counted")
        assert receiver.dropped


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
