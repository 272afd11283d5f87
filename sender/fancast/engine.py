"""Sockets, a clock and a thread around a protocol's scheme."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import os
import secrets
import selectors
import socket
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from fancast import routes
from fancast.batch import Batch, Dispatch, Statistics
from fancast.endpoint import Endpoint, from_sockaddr
from fancast.errors import FancastError
from fancast.exempt import Exempting
from fancast.host_policy import HostPolicy
from fancast.ledger import Ledger
from fancast.messages import pack_sockaddr
from fancast.protocols import SCHEMES
from fancast.scheme import Cost, Host, Tree
from fancast.wire import ip
from fancast.wires import Wires

log = logging.getLogger("fancast")

_CACHED_SIZES = 4096
_IDLE_SIZE = 10.0  # a size's batch is kept current for this long after its last use
_NO_RAW = "this process lacks CAP_NET_RAW, and no local agent serves it"


class Settings(NamedTuple):
    protocol: str
    hop_limit: int
    traffic_class: int
    options: dict[str, Any]


def may_open_raw_sockets() -> bool:
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW).close()
    except PermissionError:
        return False
    return True


class Engine:
    """send() takes no lock of the scheme's. Whoever changes the scheme renews the batches, and a
    datagram uses one batch from start to end, so a switch loses and doubles none.
    """

    def __init__(self, udp: socket.socket, settings: Settings) -> None:
        local, has_raw = from_sockaddr(udp.getsockname()), may_open_raw_sockets()
        host = Host(
            local.port,
            functools.partial(routes.route, local),
            settings.hop_limit,
            settings.traffic_class,
            functools.partial(routes.next_hop, local),
            functools.partial(routes.mac, local),
            flow_label=1 + secrets.randbelow(ip.FLOWS),
            has_raw=has_raw,
        )
        self._scheme = scheme = Exempting(SCHEMES[settings.protocol](host, settings.options))
        self.can_replicate = has_raw or not scheme.uses_raw
        self._changed = threading.Condition()
        self._names: dict[Endpoint, bytes] = {}  # each member's socket address
        self._loop_cost = (0, 0)
        self._by_size: dict[int, Batch] = {}
        self._batches: list[Batch] = []
        self._used: set[int] = set()  # sizes, since the last renewal
        self._sizes: dict[int, float] = {}  # and when each was last known to be
        self._revision = scheme.revision  # that the batches are of
        self._closed = False
        self._failure: Exception | None = None  # what ended the thread

        with contextlib.ExitStack() as stack:
            self._wires = stack.enter_context(Wires(local))
            self._policy = stack.enter_context(HostPolicy(udp, settings.traffic_class))
            scheme.set_claims(self._policy.claims(), time.monotonic())
            self._dispatch = Dispatch(udp, self._wires)
            self._doorbell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            stack.callback(os.close, self._doorbell)
            if self.can_replicate and scheme.uses_raw:
                self._wires.open_raw(scheme.ipv4_protocols)
            if scheme.uses_udp:
                self._wires.open_udp(settings.hop_limit, settings.traffic_class)
            thread = threading.Thread(target=self._work, name="fancast", daemon=True)
            thread.start()
            stack.callback(thread.join)
            self._resources = stack.pop_all()

    def statistics(self) -> Statistics:
        return dataclasses.replace(self._dispatch.statistics)

    def record(self, ledger: Ledger) -> None:
        ledger.write(self._dispatch.statistics)

    def revision(self) -> int:
        return self._scheme.revision

    def tree(self) -> Tree:
        with self._changed:
            return self._scheme.tree()

    def cost(self, size: int) -> Cost:
        with self._changed:
            layout = self._scheme.layout(size)
            volume = layout.packets * size + layout.header_bytes()
            return Cost(self._scheme.name_for(size), layout.packets, volume, len(layout.shared))

    def reasons(self, size: int) -> dict[Endpoint, str]:
        with self._changed:
            layout = self._scheme.layout(size)
            alone = [*layout.unicast, *(each.member for each in layout.fragmented)]
            if not self.can_replicate:
                return dict.fromkeys(alone, _NO_RAW)
            return {member: self._scheme.why_unicast(member, size) for member in alone}

    def add(self, member: Endpoint) -> None:
        name = pack_sockaddr(member.sockaddr())
        with self._changed:
            self._check_open()
            if member not in self._names:
                self._names[member] = name
                self._count(member, 1)
                self._scheme.add(member, time.monotonic())
                for batch in self._batches:
                    batch.newcomers.append(member)
                self._wake()

    def remove(self, members: Iterable[Endpoint]) -> None:
        with self._changed:
            self._check_open()
            for member in members:
                if self._names.pop(member, None):
                    self._count(member, -1)
                    self._scheme.remove(member, time.monotonic())
            if self._used:
                self._renew()
            else:  # so many removals in a row renew nothing but once
                self._by_size, self._batches = {}, []
            self._wake()

    def wait_gone(self, members: Sequence[Endpoint], timeout: float) -> bool:
        """Where routers hold the members, until they have let these go."""

        def are_gone() -> bool:
            lingering = filter(self._scheme.lingers, members)
            return self._closed or all(member in self._names for member in lingering)

        with self._changed:
            return self._changed.wait_for(are_gone, timeout)

    def wait_ready(self, timeout: float | None) -> bool:
        def is_ready() -> bool:
            is_known = not self.can_replicate or self._scheme.ready()
            return is_known and self._revision == self._scheme.revision

        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._failure or is_ready(), timeout)
            self._check_open()
            return is_ready()

    def send(self, datagrams: Sequence[bytes]) -> None:
        if len(datagrams) == 1:
            self._dispatch.send(self._batch(datagrams[0]), datagrams, self._loop_cost)
        else:
            for batch, run in itertools.groupby(datagrams, self._batch):
                self._dispatch.send(batch, list(run), self._loop_cost)
        self._check_open()

    def close(self) -> None:
        with self._changed:
            if self._closed:
                return
            self._closed, self._by_size = True, {}
            self._wake()
            self._changed.notify_all()
        self._resources.close()

    def abandon(self) -> None:
        """Closes a forked child's copies of the sockets. It takes no lock, and tells no router."""
        if not self._closed:
            self._closed = True
            self._wires.close()
            self._policy.close()
            os.close(self._doorbell)

    def _check_open(self) -> None:
        if self._closed:
            raise FancastError("the sender is closed")
        if self._failure:
            raise FancastError(f"discovery has failed, so make a new sender: {self._failure!r}")

    def _count(self, member: Endpoint, change: int) -> None:
        packets, headers = self._loop_cost
        headers += change * ip.udp_headers_len(member.address.version)
        self._loop_cost = (packets + change, headers)

    def _wake(self) -> None:
        os.eventfd_write(self._doorbell, 1)

    def _batch(self, data: bytes) -> Batch:
        self._used.add(size := len(data))
        while not (batch := self._by_size.get(size)):
            if self._changed.acquire(timeout=0.001):
                try:
                    return self._add_batch(size)
                finally:
                    self._changed.release()
            for larger, batch in sorted(self._by_size.copy().items()):  # in place of a wait
                if larger > size and not batch.layout.fragmented:
                    return batch
        return batch

    def _add_batch(self, size: int) -> Batch:
        self._check_open()
        if len(self._by_size) >= _CACHED_SIZES:
            self._by_size, self._batches, self._sizes = {}, [], {}
        self._by_size[size] = self._batch_of(size, self._batches)
        return self._by_size[size]

    def _batch_of(self, size: int, made: list[Batch]) -> Batch:
        """Many sizes share a layout."""
        layout = self._scheme.layout(size)
        if not (batch := next((each for each in made if each.layout is layout), None)):
            made.append(batch := self._dispatch.prepare(layout, self._names))
        return batch

    def _renew(self) -> None:
        now, used, self._used = time.monotonic(), self._used, set()
        recent = {size: when for size, when in self._sizes.items() if now < when + _IDLE_SIZE}
        self._sizes = recent | dict.fromkeys(list(used), now)
        made: list[Batch] = []
        self._by_size = {size: self._batch_of(size, made) for size in self._sizes}
        self._batches, self._revision = made, self._scheme.revision

    def _work(self) -> None:
        try:
            self._discover()
        except Exception as error:  # or content would go on to routers that may have gone
            log.exception("discovery has failed")
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _discover(self) -> None:
        with selectors.DefaultSelector() as selector:
            listeners = (*self._wires.listeners, *self._policy.listeners)
            for fd in (*(sock.fileno() for sock in listeners), self._doorbell):
                selector.register(fd, selectors.EVENT_READ)
            while not self._closed:
                selector.select(self._turn())
                with contextlib.suppress(BlockingIOError):
                    os.eventfd_read(self._doorbell)
        with self._changed:
            farewell = self._scheme.farewell()
        self._dispatch.send_control(farewell)

    def _turn(self) -> float | None:
        """One round of control traffic. Returns how long nothing more is due."""
        incoming, outgoing, deadline = list(self._wires.receive()), [], None
        claims = self._policy.claims() if self._policy.has_changed() else None
        with self._changed:
            if self._sizes and not self._batches:
                self._renew()  # first, since a datagram may be waiting for it
            now = time.monotonic()
            if claims is not None:
                self._scheme.set_claims(claims, now)
            for packet in incoming:
                self._scheme.receive(packet, now)
            if self.can_replicate:
                outgoing, deadline = self._scheme.poll(now), self._scheme.deadline()
            if self._revision != self._scheme.revision and not self._closed:
                self._renew()
            self._changed.notify_all()
        self._dispatch.send_control(outgoing)
        return None if deadline is None else max(0.0, deadline - time.monotonic())
