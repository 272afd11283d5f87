"""How long a real source-multicast router takes over a packet, by the kernel's timestamps."""

import contextlib
import os
import socket
import statistics
import struct
import time
from collections.abc import Iterator

from fancast import Sender, sockets
from fancast.errors import FancastError
from fancast.wire import ipv6
from fancast.wire.source_multicast import Message, Operation
from fanlab.builder import up
from fanlab.lab import Lab
from fanlab.topology import Topology
from fanlab.traffic import Audience, one_core

DATAGRAMS, OPERATIONS = 500, 20

_ETH_P_ALL, _SO_TIMESTAMPNS = 3, 35
_PAYLOAD = b"timed" * 100
_TOPOLOGY = Topology(
    protocol="source-multicast",
    routers=["r", "plain"],
    plain=["plain"],
    hosts=["s", "e1", "e2", "t", "e0"],
    links=[["s", "r"], ["r", "e1"], ["r", "e2"], ["r", "plain"], ["t", "plain"], ["plain", "e0"]],
)


def microseconds() -> dict[str, float]:
    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(up(_TOPOLOGY, f"latency-{os.getpid()}", "tc"))
        unicast, *members = stack.enter_context(Audience(lab, ["e0", "e1", "e2"]))
        taps = {host: stack.enter_context(_tap(lab, host)) for host in _TOPOLOGY.hosts}
        with lab.inside("t"):
            plain = stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
        for _ in range(OPERATIONS):
            with lab.inside("s"):
                sender = stack.enter_context(Sender("source-multicast", discovery_interval=3600))
            for member in members:
                sender.add(*member.endpoint)
                if not sender.wait_ready(timeout=15):
                    raise FancastError("the router did not take the group")
        times = _round_trips(taps["s"])
        with one_core():
            for _ in range(DATAGRAMS):
                plain.sendto(_PAYLOAD, unicast.endpoint.sockaddr())
                time.sleep(0.001)
                sender.send(_PAYLOAD)
                time.sleep(0.001)
        seen = {
            h: [at for at, data in _read(tap) if data.endswith(_PAYLOAD)] for h, tap in taps.items()
        }
    if any(len(stamps) != DATAGRAMS for stamps in seen.values()):
        raise FancastError("the timed datagrams did not all arrive")
    times["IPv6"] = [b - a for a, b in zip(seen["t"], seen["e0"], strict=True)]
    times["D-FIBs"] = [max(b) - a for a, *b in zip(seen["s"], seen["e1"], seen["e2"], strict=True)]
    return {name: statistics.median(values) / 1000 for name, values in times.items()}


def _tap(lab: Lab, host: str) -> socket.socket:
    with lab.inside(host):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
    tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    sockets.enlarge(tap, socket.SO_RCVBUF)
    tap.setblocking(False)
    return tap


def _read(tap: socket.socket) -> Iterator[tuple[int, bytes]]:
    with contextlib.suppress(BlockingIOError):
        while True:
            data, ((_, _, stamp),), _, _ = tap.recvmsg(2048, 64)
            seconds, nanoseconds = struct.unpack("ll", stamp)
            yield seconds * 10**9 + nanoseconds, data


def _round_trips(tap: socket.socket) -> dict[str, list[int]]:
    names = {Operation.NOTIFICATION: "notification", Operation.ADDITION: "management"}
    times: dict[str, list[int]] = {name: [] for name in names.values()}
    asked: dict[object, tuple[str, int]] = {}
    for at, data in _read(tap):
        if ipv6.find_routing_header(data) == ipv6.HEADER_LEN:
            message = Message.unpack(data[ipv6.HEADER_LEN :])
            key = (message.identifier, message.serial)
            if message.operation in names:
                asked[key] = (names[message.operation], at)
            elif key in asked:
                name, start = asked.pop(key)
                times[name].append(at - start)
    return times
