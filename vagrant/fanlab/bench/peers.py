"""`fanlab peers`: what users would pick instead, beside fancast."""

import contextlib
import os
import subprocess
from collections.abc import Iterator, Sequence
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any

from fancast.command import table
from fancast.errors import FancastError
from fanlab import netns
from fanlab.bench import methods
from fanlab.bench.rig import PORTS, Box, Method, Rig, frame, open_rig
from fanlab.bench.tools import Run
from fanlab.bench.workloads import OUTSIDE_MAC, SENDER, udp
from fanlab.programs import program
from fanlab.waiting import wait_until

MOST_RECEIVERS = 31  # Linux routes multicast among 32 interfaces

_GROUP, _GROUP_MAC, _PORT = IPv6Address("ff0e::1"), "33:33:00:00:00:01", 4000


def run(receivers: int, size: int, rounds: int, seconds: float) -> dict[str, Any]:
    """A peer that this machine cannot run is left out, with the reason."""
    missing = {}
    with open_rig(receivers, size) as rig, contextlib.ExitStack() as stack:
        methods.add_baselines(rig)
        for name, add in (("socat", _socat), ("nftables", _nftables), ("smcroute", _smcroute)):
            try:
                add(rig, stack)
            except FancastError as error:
                missing[name] = str(error)
        methods.add_protocols(rig)
        return {"ns_per_copy": rig.measure(rounds, seconds), "missing": missing}


def render(report: dict[str, Any]) -> str:
    costs = report["ns_per_copy"]
    rows = [(name, round(ns), f"{costs['sendmmsg'] / ns:.2f}x") for name, ns in costs.items()]
    lines = [f"Left out {name}: {reason}" for name, reason in report["missing"].items()]
    return "\n".join([table(("METHOD", "NS PER COPY", "TO SENDMMSG"), rows, "<>>"), *lines])


def _socat(rig: Rig, stack: contextlib.ExitStack) -> None:
    """It has one destination, so one runs for each receiver, and all hear the same group."""
    socat, box = program("socat", "socat"), rig.router("socat", "tc")
    source = f"UDP6-RECV:{_PORT},reuseaddr,ipv6-join-group=[{_GROUP}]:in"
    for address, port in rig.receivers:
        relay = [socat, "-u", source, f"UDP6-SENDTO:[{address}]:{port}"]
        pid = stack.enter_context(_running(box, relay))
        os.sched_setaffinity(pid, {max(os.sched_getaffinity(0))})
    frames = [_multicast(rig)]

    def feed(seconds: float) -> Run:
        """It runs only when the relays have nothing to do."""
        return rig.load.frames(rig.lab.switch, box.generator, frames, seconds, when_idle=True)

    def are_listening() -> bool:
        with netns.entered(box.namespace):
            sockets = Path("/proc/thread-self/net/udp6").read_text()
        return sockets.count(f":{_PORT:04X} ") == len(rig.receivers)

    wait_until(are_listening, "socat")
    rig.methods[box.name] = Method(feed)


def _nftables(rig: Rig, _: contextlib.ExitStack) -> None:
    nft, box = program("nft", "nftables"), rig.router("nftables", "tc")
    rules = [
        f"ip6 daddr set {address} udp dport set {port} dup to out{index % PORTS}"
        for index, (address, port) in enumerate(rig.receivers)
    ]
    hook = 'type filter hook ingress device "in" priority 0'
    chain = "\n".join([hook, f"ether daddr set {OUTSIDE_MAC}", *rules, "drop"])
    with netns.entered(box.namespace):
        text = f"table netdev copies {{\nchain arrivals {{\n{chain}\n}}\n}}\n"
        done = subprocess.run([nft, "-f", "-"], input=text, capture_output=True, text=True)
    if done.returncode:
        raise FancastError(f"nft refused the rules: {done.stderr.splitlines()[0]}")
    rig.generate(box, [frame(rig.plain_packet)])


def _smcroute(rig: Rig, stack: contextlib.ExitStack) -> None:
    """The kernel makes one copy for each interface, so each receiver has its own."""
    if not Path("/proc/net/ip6_mr_cache").exists():
        raise FancastError("this kernel has no multicast routing: use scripts/test-kernel --run")
    smcrouted, count = program("smcrouted", "smcroute"), len(rig.receivers)
    box, ports = rig.router("smcroute", "tc", max(count, PORTS)), [f"out{n}" for n in range(count)]
    lines = [f"phyint {name} enable" for name in ("in", *ports)]
    lines.append(f"mroute from in source {SENDER} group {_GROUP} to {' '.join(ports)}")
    config = rig.lab.directory / "smcroute.conf"
    config.write_text("\n".join(lines) + "\n")
    files: list[str | Path] = [
        "-f",
        config,
        "-P",
        config.with_suffix(".pid"),
        "-u",
        config.with_suffix(".sock"),
    ]
    stack.enter_context(_running(box, [smcrouted, "-n", "-N", *files]))

    def has_the_route() -> bool:
        with netns.entered(box.namespace):
            return _GROUP.exploded in Path("/proc/thread-self/net/ip6_mr_cache").read_text()

    wait_until(has_the_route, "smcroute's route")
    rig.generate(box, [_multicast(rig)])


def _multicast(rig: Rig) -> bytes:
    return frame(udp(SENDER, _GROUP, _PORT, rig.payload), _GROUP_MAC)


@contextlib.contextmanager
def _running(box: Box, command: Sequence[str | Path]) -> Iterator[int]:
    with netns.entered(box.namespace):
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    with process:
        try:
            yield process.pid
        finally:
            process.terminate()
