"""Plain UDP receivers in a lab, and the bytes on its links."""

import contextlib
import os
import socket
from collections.abc import Iterable, Iterator
from ipaddress import IPv6Address
from pathlib import Path
from typing import Self

from fancast import sockets
from fancast.endpoint import Address, Endpoint
from fancastd.kernel import machine
from fanlab import netns
from fanlab.blueprint import Blueprint
from fanlab.lab import Lab


class Receiver:
    """An ordinary UDP socket on a node. It knows nothing of fancast."""

    def __init__(
        self, lab: Lab, node: str, port: int, version: int = 6, group: Address | None = None
    ) -> None:
        self.node = node
        self.endpoint = Endpoint(lab.ip(node, version), port)
        self.datagrams: list[bytes] = []
        self.sources: set[tuple[str, int]] = set()
        with lab.inside(node):
            if group:
                interface = next(iter(lab.node(node)["interfaces"]))
                self.socket = sockets.group_udp(Endpoint(group, port), interface)
            else:
                self.socket = sockets.bound_udp(Endpoint(IPv6Address("::"), port))
        sockets.enlarge(self.socket, socket.SO_RCVBUF)
        self.socket.setblocking(False)

    def read(self) -> list[bytes]:
        """Everything that has arrived so far."""
        with contextlib.suppress(BlockingIOError):
            while True:
                datagram, source = self.socket.recvfrom(2**16)
                self.datagrams.append(datagram)
                self.sources.add(source[:2])
        return self.datagrams


class Audience(list[Receiver]):
    """A receiver on each of some nodes, each with a port of its own."""

    def __init__(
        self, lab: Lab, nodes: Iterable[str], first_port: int = 5004, version: int = 6
    ) -> None:
        super().__init__(
            Receiver(lab, node, port, version) for port, node in enumerate(nodes, first_port)
        )

    def all_have(self, count: int) -> bool:
        return min(len(receiver.read()) for receiver in self) >= count

    def clear_datagrams(self) -> None:
        for receiver in self:
            receiver.read().clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for receiver in self:
            receiver.socket.close()


def numbered(number: int, size: int) -> bytes:
    """A datagram that differs from its neighbours from end to end."""
    return (number.to_bytes(4) * (size // 4 + 1))[:size]


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Holds this thread to one CPU, on which the kernel then does the routers' work too."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def gather_on_one_core(lab: Lab) -> None:
    """Moves the lab's agents and servers to the CPU of `one_core`, so that a stream stays in order.

    A NIC's queue is always served by the same CPU. The ring of a veth that runs XDP is served by
    whichever CPU last woke it, so an agent's hello can draw part of a burst over to another CPU.
    The next plain veth has a queue for each CPU, and there the two parts overtake each other.
    """
    core = {max(os.sched_getaffinity(0))}
    for pid in netns.processes(map(lab.namespace, lab.nodes)):
        for thread in Path(f"/proc/{pid}/task").glob("*"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), core)


def link_bytes(lab: Lab, blueprint: Blueprint) -> list[int]:
    """For each link, what its members have sent on it, by the kernel's own counters."""
    sent = {}
    for node in blueprint.nodes:
        with lab.inside(node):
            sent[node] = machine.transmitted()
    return [sum(sent[end.node][end.name].bytes for end in link) for link in blueprint.links]
