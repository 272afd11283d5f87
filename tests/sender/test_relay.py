"""`fancast send --from udp://` accounts for every datagram, never loops, and reloads on SIGHUP."""

import signal
import socket
import urllib.request

import pytest

from fanlab import netns
from fanlab.waiting import wait_until
from support import commands, loopback
from support.controllers import free_port
from support.loopback import Relay, flag, member


@pytest.fixture
def listen():
    with loopback.listeners() as listen:
        yield listen


@pytest.fixture
def feed(listen):
    """A function that sends to the relay's input, whose URL is its attribute `url`."""
    source, free = listen(), listen()

    def feed(datagram):
        source.sendto(datagram, target)

    with free:
        target, feed.url = member(free), f"udp://{flag(free)}"
    return feed


@pytest.fixture
def lab(make_lab):
    """Two hosts and no agent."""
    return make_lab(routers=["r"], plain=["r"], hosts=["s", "e"], links=[["s", "r"], ["r", "e"]])


def with_hosts(path):
    """A prefix that gives a command its own /etc/hosts."""
    return ("unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', path)


def test_what_overflows_the_input_is_counted_logged_and_exported(listen, feed):
    port, offered = free_port(), 400

    def metric(name):
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=15) as page:
            lines = page.read().decode().splitlines()
        prefix = f'fancast_sender_{name}_total{{sender="send"}} '
        return next(float(line.removeprefix(prefix)) for line in lines if line.startswith(prefix))

    arguments = ("--from", feed.url, "--to", flag(listen()), "--metrics", f"127.0.0.1:{port}")
    with Relay(*arguments) as relay:
        relay.process.send_signal(signal.SIGSTOP)
        for _ in range(offered):
            feed(bytes(60_000))
        relay.process.send_signal(signal.SIGCONT)
        relay.wait_for("the input comes faster than it is relayed")
        wait_until(lambda: metric("datagrams") + metric("input_dropped") == offered, "the counts")
        report = relay.stop(status=1)
        assert 0 < report["input_dropped"] == offered - report["datagrams"]
        assert f"{report['input_dropped']} datagrams were dropped at the input" in relay.log


def test_what_is_waiting_when_it_is_stopped_is_sent_or_counted(listen, feed):
    sock = listen()
    with Relay("--from", feed.url, "--to", flag(sock), "--rate", 0.01) as relay:
        for _ in range(5):
            feed(b"slow")
        assert sock.recv(9) == b"slow"
        report = relay.stop(status=1)
    assert (report["datagrams"], report["input_dropped"]) == (1, 4)


def test_sighup_reads_the_file_again_and_a_bad_file_changes_nothing(listen, feed, tmp_path):
    stays, leaves, joins, path = listen(), listen(), listen(), tmp_path / "receivers"
    path.write_text(f"{flag(stays)}\n{flag(leaves)}\n")
    with Relay("--from", feed.url, "--receivers", path) as relay:
        path.write_text(f"{flag(joins)}\nnonsense\n")
        relay.hang_up("not reloaded, so the receivers stay as they were")
        feed(b"before")
        assert [stays.recv(9), leaves.recv(9)] == [b"before"] * 2

        path.write_text(f"{flag(stays)}\n{flag(joins)}\n")
        for number in range(100):
            if number == 10:
                relay.process.send_signal(signal.SIGHUP)
            feed(b"%d" % number)
        assert [int(stays.recv(9)) for _ in range(100)] == list(range(100))
        relay.wait_for("reloaded: 2 receivers, 1 added and 1 removed")
        feed(b"after")
        assert b"after" in iter(lambda: joins.recv(9), None)
        assert relay.stop()["datagrams"] == 102
    leaves.setblocking(False)
    with pytest.raises(BlockingIOError):
        assert b"after" not in iter(lambda: leaves.recv(9), None)


@pytest.mark.kernel
def test_sighup_resolves_names_again(listen, feed, tmp_path):
    old, hosts = listen("127.0.0.2"), tmp_path / "hosts"
    port = member(old)[1]
    hosts.write_text("127.0.0.2 moving.test\n")
    with (
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as new,
        Relay("--from", feed.url, "--to", f"moving.test:{port}", prefix=with_hosts(hosts)) as relay,
    ):
        new.bind(("127.0.0.3", port))
        new.settimeout(15)
        feed(b"old")
        assert old.recv(9) == b"old"
        hosts.write_text("127.0.0.3 moving.test\n")
        relay.hang_up("1 added and 1 removed")
        feed(b"new")
        assert new.recv(9) == b"new"


@pytest.mark.kernel
def test_a_name_gets_the_address_that_has_a_route(lab, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("".join(f"{lab.ip('e', version)} both.test\n" for version in (4, 6)))
    (tmp_path / "receivers").write_text("both.test,2\n")

    def chosen(*more):
        listed = ("--to", "both.test:1", "--receivers", tmp_path / "receivers", "--dry-run")
        with lab.inside("s"):
            report = commands.report("fancast", "send", *listed, *more, prefix=with_hosts(hosts))
        return [text.rpartition(":")[0].strip("[]") for text in report["receivers"]]

    assert chosen() == [str(lab.ip("e", 6))] * 2
    assert chosen("--source", f"{lab.ip('s', 4)}:0") == [str(lab.ip("e", 4))] * 2
    netns.ip(lab.namespace("s"), ["route del ::/0"])
    assert chosen() == [str(lab.ip("e", 4))] * 2


@pytest.mark.kernel
def test_a_receiver_that_is_the_input_is_refused_and_one_that_becomes_it_cannot_loop(lab):
    with lab.inside("s"), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as source:
        for wildcard, version in (("0.0.0.0", 4), ("[::]", 4), ("[::]", 6)):
            arguments = ("--from", f"udp://{wildcard}:2055", "--count", 0)
            own = f"[{lab.ip('s', version)}]:2055"
            refusal = commands.error("fancast", "send", *arguments, "--to", own)
            assert "is both the input and a receiver" in refusal

        other = lab.ip("e", 4)
        with Relay("--from", "udp://0.0.0.0:2055", "--to", f"{other}:2055") as relay:
            netns.ip(lab.namespace("s"), [f"address add {other}/32 dev lo"])
            source.sendto(b"once", ("127.0.0.1", 2055))
            relay.wait_for("a receiver is this relay's own input")
            report = relay.stop(status=1)
    assert (report["datagrams"], report["input_dropped"]) == (1, 1)
