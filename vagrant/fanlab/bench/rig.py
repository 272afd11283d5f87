"""Routers that are all alike, each between a generator and a sink, and their timing."""

import contextlib
import os
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv6Address
from pathlib import Path
from typing import NamedTuple

from fancast.endpoint import Endpoint
from fancast.errors import FancastError
from fanlab import netns
from fanlab.agent import Agent
from fanlab.bench.tools import Bare, Load, Run, send_frame
from fanlab.bench.workloads import OUTSIDE_MAC, ROUTER, SENDER, udp
from fanlab.lab import Lab
from fanlab.traffic import numbered, one_core
from fanlab.waiting import PATIENCE, wait_until

PORTS = 4
ROUTER_MAC = "02:00:00:00:00:01"
FIRST_PORT_INDEX = 11


def ethernet(destination: str, source: str) -> bytes:
    return bytes.fromhex((destination + source).replace(":", ""))


def frame(packet: bytes, to: str = ROUTER_MAC) -> bytes:
    return ethernet(to, OUTSIDE_MAC) + b"\x86\xdd" + packet


class Box(NamedTuple):
    """A router, and the far ends of its interfaces `in` and `outN`."""

    name: str
    namespace: str
    generator: str
    sinks: list[str]


class Method(NamedTuple):
    run: Callable[[float], Run]  # for so many seconds
    sink: str = "SINK_UNICAST"  # what its copies count as
    once: Callable[[], object] | None = None  # sends one packet


class Rig:
    """The generator's and the sink's ends of every link are in the lab's own namespace."""

    def __init__(
        self, lab: Lab, load: Load, bare: Bare, receivers: int, size: int, queues: int
    ) -> None:
        self.lab, self.load, self.bare, self.payload = lab, load, bare, numbered(1, size)
        self.receivers = [
            Endpoint(IPv6Address(f"2001:db8:{index % PORTS + 1}::{index + 2:x}"), 5004 + index)
            for index in range(receivers)
        ]
        self.plain_packet = udp(SENDER, ROUTER, 4000, self.payload)
        self.methods: dict[str, Method] = {}
        self.agents: dict[str, Agent] = {}
        self._boxes, self._queues = 0, queues
        netns.ip(None, [f"netns add {lab.switch}"])
        netns.sysctl(lab.switch, {"ipv6/conf/default/disable_ipv6": 1})

    def box(self, name: str, sink_hook: str, ports: int) -> Box:
        """Its interfaces are left down."""
        number, self._boxes = self._boxes, self._boxes + 1
        sinks = [f"sink{number}-{port}" for port in range(ports)]
        box = Box(name, self.lab.namespace(name), f"gen{number}", sinks)
        netns.ip(None, [f"netns add {box.namespace}"])
        forwards = {"ipv6/conf/default/accept_dad": 0, "ipv6/conf/all/forwarding": 1}
        netns.sysctl(box.namespace, forwards)
        ends = {"in": box.generator} | {f"out{port}": sink for port, sink in enumerate(sinks)}
        both = f"mtu 3000 numtxqueues {self._queues} numrxqueues {self._queues}"
        netns.ip(
            box.namespace,
            (
                f"link add name {near} index {index} address {ROUTER_MAC} {both} type veth "
                f"peer name {far} address {OUTSIDE_MAC} {both} netns {self.lab.switch}"
                for index, (near, far) in enumerate(ends.items(), start=FIRST_PORT_INDEX - 1)
            ),
        )
        netns.ip(self.lab.switch, (f"link set dev {far} up" for far in ends.values()))
        self.bare.attach(f"{sink_hook}_sink", self.lab.switch, sinks)
        return box

    def router(self, name: str, sink_hook: str, ports: int = PORTS) -> Box:
        box, commands = self.box(name, sink_hook, ports), ["link set dev lo up"]
        for subnet, interface in enumerate(["in", *(f"out{port}" for port in range(ports))]):
            commands.append(f"link set dev {interface} up")
            commands.append(f"address add 2001:db8:{subnet}::1/64 dev {interface} nodad")
        for index, (address, _) in enumerate(self.receivers):
            commands.append(f"neighbour add {address} lladdr {OUTSIDE_MAC} dev out{index % PORTS}")
        netns.ip(box.namespace, commands)
        return box

    def generate(self, box: Box, frames: Sequence[bytes], *, keeps_header: bool = False) -> None:
        """Adds the method that feeds a box these frames in turn."""
        self.methods[box.name] = Method(
            lambda seconds: self.load.frames(self.lab.switch, box.generator, frames, seconds),
            "SINK_LISTS" if keeps_header else "SINK_UNICAST",
            lambda: send_frame(self.lab.switch, box.generator, frames[0]),
        )

    def measure(self, rounds: int, seconds: float, cores: int = 1) -> dict[str, float]:
        """Each method's best nanoseconds per copy."""
        costs = self.rounds(rounds, seconds, cores)
        return {name: min(each[name] for each in costs) for name in self.methods}

    def rounds(self, count: int, seconds: float, cores: int = 1) -> list[dict[str, float]]:
        """Nanoseconds per copy. The methods take turns, so noise hits all."""
        switch = self.lab.switch
        wait_until(lambda: " state LOWERLAYERDOWN " not in netns.ip(switch, ["link"]), "the links")
        cpus = sorted(os.sched_getaffinity(0))[-cores:]
        with ThreadPoolExecutor(cores) as pool:

            def cost(name: str, seconds: float) -> float:
                method = self.methods[name]
                before = self.bare.delivered(method.sink)
                runs = list(pool.map(lambda cpu: _run_on(cpu, method, seconds), cpus))
                if not (copies := self.bare.delivered(method.sink) - before):
                    raise FancastError(f"{name} delivered nothing")
                return max(run.wall_ns for run in runs) / copies

            for name in self.methods:  # fills the caches, and has the agent build its device map
                cost(name, 0.1 * PATIENCE)
            return [{name: cost(name, seconds) for name in self.methods} for _ in range(count)]

    def spreads(self, packets: int) -> dict[str, float]:
        """The median nanoseconds from a packet's first copy at the sink to its last."""
        found = {}
        with one_core():
            for name, method in self.methods.items():
                if method.once:
                    found[name] = statistics.median(
                        self.bare.spread(method.once) for _ in range(packets)
                    )
        return found


def _run_on(cpu: int, method: Method, seconds: float) -> Run:
    os.sched_setaffinity(0, {cpu})
    return method.run(seconds)


@contextlib.contextmanager
def instruments(size: int) -> Iterator[tuple[Load, Bare]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Bare(size)) as bare:
        yield Load(Path(folder)), bare


@contextlib.contextmanager
def open_rig(receivers: int, size: int, queues: int = 1) -> Iterator[Rig]:
    """With several queues on each link, the kernel hashes every copy to choose one."""
    lab = Lab(f"bench-{os.getpid()}")
    with instruments(size) as (load, bare), lab.claimed(), lab:
        yield Rig(lab, load, bare, receivers, size, queues)
