"""The sender: sockets, a clock and a thread around a protocol's scheme."""

import contextlib
import dataclasses
import functools
import logging
import os
import secrets
import selectors
import socket
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from fancast import routes, sockets
from fancast.doorman import Doorman, Rules
from fancast.endpoint import Address, Endpoint, parse_port, prefix_members, receiver, resolve
from fancast.errors import FancastError, InputError, check_range
from fancast.protocols import SCHEMES
from fancast.scheme import Host, Layout, Outgoing, Tree
from fancast.sockets import Sockaddr
from fancast.wire.ip import Template, fragments
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD, ones_complement_sum

log = logging.getLogger("fancast")

_CACHED_SIZES = 4096
_REMOVAL_PATIENCE = 3.0


@dataclasses.dataclass
class Statistics:
    datagrams: int = 0
    shared_packets: int = 0  # packets that routers copy
    unicast_packets: int = 0
    errors: int = 0  # unicast packets that the kernel refused


class _Batch(NamedTuple):
    """A layout, in the form that the sockets take."""

    shared: list[tuple[Template, socket.socket, Sockaddr, list[Sockaddr]]]
    unicast: list[Sockaddr]
    fragmented: list[tuple[Template, int, Endpoint]]


class Sender:
    """Sends each datagram to every member, with as few packets as the network allows.

    Every method may be called from any thread. `options` belong to the protocol, and are
    listed in docs/library.md.
    """

    def __init__(
        self,
        protocol: str = "meadcast",
        *,
        source: tuple[str | Address, int] = ("::", 0),
        hop_limit: int = 64,
        dscp: int = 0,
        on_join: Callable[[Endpoint], bool] | None = None,
        on_leave: Callable[[Endpoint], object] | None = None,
        liveness_interval: float | None = None,
        liveness_misses: int = 3,
        **options: Any,
    ) -> None:
        if protocol not in SCHEMES:
            raise InputError(f"unknown protocol {protocol!r}: choose from {', '.join(SCHEMES)}")
        check_range("hop_limit", hop_limit, 1, 255)
        check_range("dscp", dscp, 0, 63)
        rules = Rules(on_join, on_leave, liveness_interval, liveness_misses)
        local = Endpoint(resolve(source[0]), parse_port(source[1], lowest=0))

        self._changed = threading.Condition()
        # One packet enters the network at a time. Over veth the sending CPU does the routers'
        # work too, and two CPUs at once would reorder the stream and overrun its queues.
        self._wire = threading.Lock()
        self._members: dict[Endpoint, Sockaddr] = {}
        self._by_size: dict[int, _Batch] = {}
        self._by_layout: dict[int, tuple[Layout, _Batch]] = {}
        self._revision = 0
        self._statistics = Statistics()
        self._reported: set[int | None] = set()
        self._closed = False

        with contextlib.ExitStack() as stack:
            self._udp = stack.enter_context(sockets.unicast_socket(local, hop_limit, dscp << 2))
            host = Host(
                self.port,
                functools.partial(routes.route, local),
                hop_limit,
                dscp << 2,
                functools.partial(routes.next_hop, local),
                functools.partial(routes.mac, local),
                flow_label=1 + secrets.randbelow(0xFFFFF),
            )
            self._scheme = SCHEMES[protocol](host, options)
            self._raw = self._start(local, stack)
            if rules != Rules() or protocol == "source-multicast":
                stack.callback(Doorman(self, self._udp, rules).close)
            self._resources = stack.pop_all()

    def _start(self, local: Endpoint, stack: contextlib.ExitStack) -> sockets.RawSockets | None:
        try:
            raw = sockets.RawSockets(local, self._scheme.ipv4_protocols)
        except PermissionError:
            log.warning("no CAP_NET_RAW, so sending by unicast. Grant it to have routers copy.")
            return None
        stack.callback(raw.close)
        self._doorbell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        stack.callback(os.close, self._doorbell)
        thread = threading.Thread(target=self._work, args=(raw,), name="fancast", daemon=True)
        thread.start()
        stack.callback(thread.join)
        return raw

    @property
    def port(self) -> int:
        """The UDP source port that receivers see."""
        return int(self._udp.getsockname()[1])

    @property
    def can_replicate(self) -> bool:
        """False without CAP_NET_RAW: every member is then served by unicast."""
        return self._raw is not None

    @property
    def members(self) -> list[Endpoint]:
        with self._changed:
            return list(self._members)

    @property
    def statistics(self) -> Statistics:
        return dataclasses.replace(self._statistics)

    def tree(self) -> Tree:
        """The routers found so far, and the members behind each."""
        with self._changed:
            return self._scheme.tree()

    def add(self, address: str | Address, port: int) -> None:
        """The next datagram reaches this member. Adding it twice is the same as once."""
        member = receiver(address, port)
        sockaddr = member.sockaddr()
        with self._changed:
            self._check_open()
            if member not in self._members:
                self._members[member] = sockaddr
                self._scheme.add(member, time.monotonic())
                self._follow_scheme()
                self._wake()

    def remove(self, address: str | Address, port: int) -> None:
        """No later send() reaches this member. Removing a stranger does nothing.

        Where routers hold the members, it waits for their word, for a few seconds at most.
        """
        self._remove([receiver(address, port)])

    def add_prefix(self, prefix: str, port: int) -> None:
        """Adds every host address of a prefix, which may hold up to 256."""
        for member in prefix_members(prefix, port):
            self.add(*member)

    def remove_prefix(self, prefix: str, port: int) -> None:
        self._remove(prefix_members(prefix, port))

    def __contains__(self, member: Endpoint) -> bool:
        return member in self._members

    def _remove(self, members: list[Endpoint]) -> None:
        with self._changed:
            self._check_open()
            for member in members:
                if self._members.pop(member, None):
                    self._scheme.remove(member, time.monotonic())
            self._follow_scheme()
            self._wake()

            def are_gone() -> bool:
                lingering = filter(self._scheme.lingers, members)
                return self._closed or all(member in self._members for member in lingering)

            self._changed.wait_for(are_gone, _REMOVAL_PATIENCE)

    def wait_ready(self, timeout: float | None = None) -> bool:
        """Waits until discovery has finished for every member. False if the time ran out."""
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._ready(), timeout)
            self._check_open()
            return self._ready()

    def send(self, payload: bytes | bytearray | memoryview) -> None:
        """Sends one datagram. A member that cannot be reached is counted, and holds up no other."""
        data = payload if type(payload) is bytes else memoryview(payload).tobytes()
        # The scheme's lock is not needed for a size that was seen before.
        batch = self._by_size.get(len(data)) or self._batch_for(len(data))
        self._statistics.datagrams += 1
        total = ones_complement_sum(data) if batch.shared or batch.fragmented else 0
        for template, sock, destination, members in batch.shared:
            try:
                with self._wire:
                    sock.sendto(template.fill(data, total), destination)
                    self._statistics.shared_packets += 1
            except OSError:
                self._unicast(data, members)
        if batch.unicast:
            self._unicast(data, batch.unicast)
        for template, mtu, member in batch.fragmented:
            self._fragment(template.fill(data, total), mtu, member)

    def close(self) -> None:
        with self._changed:
            if self._closed:
                return
            self._closed = True
            self._by_size = {}
            self._wake()
            self._changed.notify_all()
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed:
            raise FancastError("the sender is closed")

    def _ready(self) -> bool:
        return self._raw is None or self._scheme.ready()

    def _wake(self) -> None:
        if self._raw:
            os.eventfd_write(self._doorbell, 1)

    def _unicast(self, data: bytes, members: list[Sockaddr]) -> None:
        for member in members:
            try:
                with self._wire:
                    self._udp.sendto(data, member)
                    self._statistics.unicast_packets += 1
            except OSError as error:
                self._failed(member, error)

    def _fragment(self, packet: bytes, mtu: int, member: Endpoint) -> None:
        sock, destination = self._way_to(member.address)
        try:
            with self._wire:
                for fragment in fragments(packet, mtu, secrets.randbits(32)):
                    sock.sendto(fragment, destination)
                self._statistics.unicast_packets += 1
        except OSError as error:
            self._failed(destination, error)

    def _way_to(self, address: Address) -> tuple[socket.socket, Sockaddr]:
        assert self._raw  # only discovery can have found a router or an MTU
        return self._raw.way_to(address)

    def _failed(self, member: Sockaddr, error: OSError) -> None:
        self._check_open()
        self._statistics.errors += 1
        if error.errno not in self._reported:
            self._reported.add(error.errno)
            log.warning("cannot send to %s: %s", member[0], error.strerror)

    def _batch_for(self, size: int) -> _Batch:
        if size > MAX_UDP_PAYLOAD:
            raise InputError(f"a datagram holds at most {MAX_UDP_PAYLOAD} bytes, not {size}")
        with self._changed:
            self._check_open()
            layout = self._scheme.layout(size)
            # Many sizes share a layout. Holding it keeps its id() from being reused.
            if id(layout) not in self._by_layout:
                self._by_layout[id(layout)] = (layout, self._prepare(layout))
            if len(self._by_size) >= _CACHED_SIZES:
                self._by_size = {}
            batch = self._by_size[size] = self._by_layout[id(layout)][1]
            return batch

    def _prepare(self, layout: Layout) -> _Batch:
        sockaddr = self._members
        return _Batch(
            [
                (template, *self._way_to(destination), [sockaddr[member] for member in members])
                for destination, template, members in layout.shared
            ],
            [sockaddr[member] for member in layout.unicast],
            [(template, mtu, member) for member, template, mtu in layout.fragmented],
        )

    def _follow_scheme(self) -> None:
        """A datagram uses one batch from start to end, so a switch loses and doubles none."""
        if self._revision != self._scheme.revision:
            self._revision = self._scheme.revision
            self._by_size, self._by_layout = {}, {}
        self._changed.notify_all()

    def _work(self, raw: sockets.RawSockets) -> None:
        with selectors.DefaultSelector() as selector:
            for fd in (*(sock.fileno() for sock in raw.listeners), self._doorbell):
                selector.register(fd, selectors.EVENT_READ)
            while not self._closed:
                selector.select(self._turn(raw))
                with contextlib.suppress(BlockingIOError):
                    os.eventfd_read(self._doorbell)
        with self._changed:
            farewell = self._scheme.farewell()
        self._send_control(raw, farewell)

    def _turn(self, raw: sockets.RawSockets) -> float | None:
        """One round of control traffic. Returns how long nothing more is due."""
        incoming = list(raw.receive())
        with self._changed:
            now = time.monotonic()
            for packet in incoming:
                self._scheme.receive(packet, now)
            outgoing = self._scheme.poll(now)
            deadline = self._scheme.deadline()
            self._follow_scheme()
        self._send_control(raw, outgoing)
        return None if deadline is None else max(0.0, deadline - time.monotonic())

    def _send_control(self, raw: sockets.RawSockets, outgoing: list[Outgoing]) -> None:
        with self._wire if outgoing else contextlib.nullcontext():
            for destination, data in outgoing:
                # A request that cannot leave is as good as lost, and schemes expect loss.
                with contextlib.suppress(OSError):
                    sock, sockaddr = raw.way_to(destination)
                    sock.sendto(data, socket.MSG_DONTWAIT, sockaddr)
