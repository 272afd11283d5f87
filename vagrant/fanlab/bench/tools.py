"""The benchmark's instruments: the load program, the sink and the bare loops."""

import contextlib
import ctypes
import shutil
import socket
import struct
import subprocess
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from fancast.endpoint import Endpoint
from fancast.errors import FancastError
from fancast.wire import ipv6
from fancast.wire.ip import ETHERNET_LEN
from fancastd.kernel.compiler import compile_image
from fancastd.kernel.hooks import Xdp, tc_hook
from fancastd.kernel.netlink import Netlink
from fancastd.kernel.objects import Objects
from fanlab import netns


class Run(NamedTuple):
    wall_ns: int
    cpu_ns: int


class Load:
    """load.c, built in a folder."""

    def __init__(self, folder: Path) -> None:
        if shutil.which("gcc") is None:
            raise FancastError("the benchmark's C baseline needs gcc: apt install gcc libc6-dev")
        self._program = folder / "load"
        _run(["gcc", "-O2", "-o", self._program, Path(__file__).with_name("load.c")], b"")

    def frames(
        self,
        namespace: str,
        interface: str,
        frames: Sequence[bytes],
        seconds: float,
        *,
        when_idle: bool = False,
    ) -> Run:
        """They have one length, and take turns."""
        mode = "idle" if when_idle else "frames"
        return self._load(namespace, [seconds, mode, interface, len(frames)], b"".join(frames))

    def fanout(self, namespace: str, to: Iterable[Endpoint], payload: bytes, seconds: float) -> Run:
        return self._load(namespace, [seconds, "fanout", *(x for e in to for x in e)], payload)

    def _load(self, namespace: str, arguments: list[object], data: bytes) -> Run:
        with netns.entered(namespace):
            return Run(*map(int, _run([self._program, *arguments], data).split()))


def _run(command: list[object], data: bytes) -> bytes:
    done = subprocess.run(list(map(str, command)), input=data, capture_output=True, check=False)
    if done.returncode:
        raise FancastError(f"{command[0]} failed: {done.stderr.decode().strip()}")
    return done.stdout


def send_frame(namespace: str, interface: str, frame: bytes) -> None:
    with netns.entered(namespace), socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sock:
        sock.sendto(frame, (interface, 0))


class Target(NamedTuple):
    endpoint: Endpoint
    ifindex: int
    macs: bytes


class Bare:
    """bare.c, loaded."""

    def __init__(self, payload_len: int) -> None:
        self._objects = Objects.load(compile_image(Path(__file__).with_name("bare.c")))
        self._table = self._objects.maps["bench"]
        self._value = self._table.value_type()
        self._value.frame_len = ETHERNET_LEN + ipv6.HEADER_LEN + ipv6.UDP_HEADER_LEN + payload_len
        self._table[0] = self._value

    def close(self) -> None:
        self._objects.close()

    def aim(self, namespace: str, targets: Sequence[Target]) -> None:
        """Tells the loops their receivers. The device map is for the ports of `namespace`."""
        value = self._value
        value.count = len(targets)
        for index, (endpoint, ifindex, macs) in reversed(list(enumerate(targets))):
            target = value.target[index]
            ctypes.memmove(ctypes.byref(target.dst), endpoint.address.packed, 16)
            ctypes.memmove(ctypes.byref(target.macs), macs, len(macs))
            (target.port,) = struct.unpack("H", endpoint.port.to_bytes(2))
            target.ifindex = ifindex
            target.next_on_port, value.first_on_port[ifindex] = value.first_on_port[ifindex], index
        self._table[0] = value

        egress = self._objects.programs["egress_bare"]
        with netns.entered(namespace):
            for index, ifindex in enumerate(sorted(target.ifindex for target in targets)):
                self._objects.maps["devices"][index] = struct.pack("Ii", ifindex, egress)

    def aim_batches(self, namespace: str, interface: str) -> None:
        batch = self._objects.maps["batch"]
        with netns.entered(namespace):
            for index in range(batch.spec.max_entries):
                batch[index] = socket.if_nametoindex(interface)

    def program(self, name: str) -> int:
        return self._objects.programs[name]

    def attach(self, program: str, namespace: str, interfaces: Sequence[str]) -> None:
        with netns.entered(namespace), contextlib.closing(Netlink()) as netlink:
            hook = tc_hook(netlink) if program.startswith("tc_") else Xdp(netlink)
            for link in netlink.links():
                if link.name in interfaces:
                    hook.attach(link, self._objects.programs[program])

    def spread(self, send: Callable[[], object]) -> int:
        """The nanoseconds from the first copy that `send` causes to the last."""
        table = self._objects.maps["arrivals"]
        table[0] = table.value_type(is_on=True)
        send()
        found, table[0] = table.get(0), table.value_type()
        return int(found.last - found.first)

    def delivered(self, kind: str = "SINK_UNICAST") -> int:
        index = self._objects.image.constant(kind)
        return sum(cpu.value for cpu in self._objects.maps["delivered"].per_cpu(index))
