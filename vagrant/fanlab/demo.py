"""`fanlab demo`: the same stream by unicast and by fancast, measured on the same lab."""

import contextlib
import dataclasses
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import fancast
from fancast.command import table
from fancast.errors import FancastError, InputError
from fancastd import show
from fanlab.blueprint import Blueprint
from fanlab.builder import up
from fanlab.lab import Lab
from fanlab.topology import Topology
from fanlab.traffic import Audience, link_bytes, numbered
from fanlab.waiting import wait_until

_WINDOW = 50  # datagrams in flight at most, so that no receiver's buffer overflows
_WARM_UP_ROUNDS = 20


@dataclass
class Result:
    datagrams: int
    size: int
    tree: str
    received: dict[str, int]
    exact: list[str]  # the receivers that got every datagram once, intact and in order
    copies: dict[str, dict[str, int]]  # by router and back end
    links: list[list[str]]
    unicast_bytes: list[int]
    fancast_bytes: list[int]

    def to_dict(self) -> dict[str, object]:
        return dataclasses.asdict(self)


def run(topology: Topology, datapath: str, count: int, size: int) -> Result:
    """The first host sends to all the others."""
    if len(topology.hosts) < 2:
        raise InputError("a demo needs two hosts or more: the first sends to the others")
    source, *receivers = topology.hosts
    stream = [numbered(number, size) for number in range(count)]
    blueprint = Blueprint(topology)

    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(up(topology, f"demo-{os.getpid()}", datapath))
        audience = stack.enter_context(Audience(lab, receivers))
        with lab.inside(source):
            plain = stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
            sender = stack.enter_context(fancast.Sender(topology.protocol))

        def measure(send: Callable[[bytes], object]) -> list[int]:
            before = link_bytes(lab, blueprint)
            _play(stream, send, audience)
            return [b - a for a, b in zip(before, link_bytes(lab, blueprint), strict=True)]

        addresses = [receiver.endpoint.sockaddr() for receiver in audience]
        unicast_bytes = measure(lambda data: [plain.sendto(data, to) for to in addresses])

        for receiver in audience:
            sender.add(*receiver.endpoint)
        if not sender.wait_ready(timeout=15):
            raise FancastError("discovery did not finish")
        _warm_up(lab, topology, sender, audience, size)
        before = _copies(lab, topology)
        fancast_bytes = measure(sender.send)

        names = {details["ipv6"]: node for node, details in lab.nodes.items()}
        return Result(
            count,
            size,
            sender.tree().render(lambda address: names[str(address)], compact=True),
            {receiver.node: len(receiver.read()) for receiver in audience},
            [receiver.node for receiver in audience if receiver.datagrams == stream],
            {
                router: {backend: n - before[router][backend] for backend, n in after.items()}
                for router, after in _copies(lab, topology).items()
            },
            topology.links,
            unicast_bytes,
            fancast_bytes,
        )


def _play(stream: list[bytes], send: Callable[[bytes], object], audience: Audience) -> None:
    """Stops early if datagrams go missing. The counts then show it."""
    audience.clear_datagrams()
    with contextlib.suppress(FancastError):
        for sent, datagram in enumerate(stream, start=1):
            send(datagram)
            if sent % _WINDOW == 0 or sent == len(stream):
                _wait_for(audience, sent)


def _wait_for(audience: Audience, count: int) -> None:
    wait_until(lambda: audience.all_have(count), "the receivers", timeout=5)


def _warm_up(
    lab: Lab, topology: Topology, sender: fancast.Sender, audience: Audience, size: int
) -> None:
    """Sends until no agent has a device map left to build: TC serves a new shape of list."""
    for _ in range(_WARM_UP_ROUNDS):
        before = _new_shapes(lab, topology)
        _play([bytes(size)] * 10, sender.send, audience)
        if _new_shapes(lab, topology) == before:
            return


def _rows(lab: Lab, router: str, counters: str) -> list[dict[str, Any]]:
    return list(show.report(lab.agent(router).state)[counters])


def _new_shapes(lab: Lab, topology: Topology) -> int:
    rows = (row for router in topology.capable for row in _rows(lab, router, "handovers"))
    return sum(row["packets"] for row in rows if row["outcome"] == "new_shape")


def _copies(lab: Lab, topology: Topology) -> dict[str, dict[str, int]]:
    """The copies of data that each router has made, by back end."""
    copies = {router: {"xdp": 0, "tc": 0} for router in topology.capable}
    for router, made in copies.items():
        for row in _rows(lab, router, "copies"):
            if row["outcome"] not in ("reply", "request"):
                made[row["backend"]] += row["packets"]
    return copies


def _link_name(members: list[str]) -> str:
    return " - ".join(members) if len(members) == 2 else f"{members[0]} - LAN of {len(members) - 1}"


def render(result: Result) -> str:
    receivers, expected = len(result.received), result.datagrams * len(result.received)
    delivery = (
        f"Sent {result.datagrams:,} datagrams of {result.size:,} bytes to {receivers} receivers.\n"
        f"Delivered {sum(result.received.values()):,} of {expected:,}. "
        f"{len(result.exact)} of {receivers} receivers got each one once, intact and in order."
    )
    faults = [(node, n) for node, n in result.received.items() if node not in result.exact]
    copies = [(router, made["xdp"], made["tc"]) for router, made in result.copies.items()]
    loads = list(
        zip(map(_link_name, result.links), result.unicast_bytes, result.fancast_bytes, strict=True)
    )
    loads.append(("all links", sum(result.unicast_bytes), sum(result.fancast_bytes)))
    rows = [
        (*load, f"{1 - load[2] / load[1]:.0%}" if load[1] > result.size * result.datagrams else "-")
        for load in loads
    ]
    sections = [
        f"The tree that discovery found:\n{result.tree}",
        delivery,
        table(("RECEIVER AT FAULT", "DATAGRAMS"), faults, "<>") if faults else "",
        table(("ROUTER", "COPIES ON XDP", "COPIES ON TC"), copies, "<>>"),
        table(("BYTES ON LINK", "UNICAST", "FANCAST", "SAVED"), rows, "<>>>"),
    ]
    return "\n\n".join(filter(None, sections))
