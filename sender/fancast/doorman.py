"""A thread that serves receivers' requests on the sender's port, and asks if they are alive."""

import contextlib
import logging
import os
import select
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from fancast.admission import Admission
from fancast.endpoint import Address, Endpoint, from_sockaddr
from fancast.errors import FancastError, check_function, check_range
from fancast.outlet import send_control

log = logging.getLogger("fancast")

_ERROR_PAUSE = 0.01
_ERRORS_PER_TURN = 1024


class Group(Protocol):
    @property
    def members(self) -> list[Endpoint]: ...

    def __contains__(self, member: Endpoint) -> bool: ...

    def add(self, address: Address, port: int) -> None: ...

    def remove(self, address: Address, port: int) -> None: ...


@dataclass(frozen=True)
class Rules:
    on_join: Callable[[Endpoint], bool] | None = None
    on_leave: Callable[[Endpoint], object] | None = None
    liveness_interval: float | None = None
    liveness_misses: int = 3

    def __post_init__(self) -> None:
        for name, function in (("on_join", self.on_join), ("on_leave", self.on_leave)):
            if function is not None:
                check_function(name, function)
        if self.liveness_interval is not None:
            check_range("liveness_interval", self.liveness_interval, 0.05, 86400)
        check_range("liveness_misses", self.liveness_misses, 1, 1000)


class Doorman:
    """The application's functions run on its thread, so they never hold up the content."""

    def __init__(self, group: Group, sock: socket.socket, rules: Rules) -> None:
        self._group = group
        self._socket = sock
        self._rules = rules
        self._admission = Admission(self._approve, rules.liveness_misses)
        self._doorbell = os.eventfd(0, os.EFD_CLOEXEC)
        self._closed = False
        self._thread = threading.Thread(target=self._work, name="fancast-doorman", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed = True
        os.eventfd_write(self._doorbell, 1)
        if threading.current_thread() is not self._thread:
            self._thread.join()
        os.close(self._doorbell)

    def _work(self) -> None:
        poller, interval = select.poll(), self._rules.liveness_interval
        for fd in (self._socket.fileno(), self._doorbell):
            poller.register(fd, select.POLLIN)
        due = time.monotonic() + (interval or 0)
        while not self._closed:
            waiting = poller.poll(max(0.0, due - time.monotonic()) * 1000 if interval else None)
            with contextlib.suppress(OSError, FancastError):  # as when the sender has closed
                if waiting and not self._closed:
                    self._attend(waiting[0][1])
                if interval and due <= time.monotonic() and not self._closed:
                    due = time.monotonic() + interval
                    self._inquire()

    def _attend(self, events: int) -> None:
        """The socket hears ICMP errors (outlet.py says why), and unread ones would fill it."""
        if events & select.POLLERR:
            if not events & select.POLLIN:
                time.sleep(_ERROR_PAUSE)  # so that a stream of them costs few turns
            self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            with contextlib.suppress(BlockingIOError):
                for _ in range(_ERRORS_PER_TURN):
                    self._socket.recv(1, socket.MSG_ERRQUEUE | socket.MSG_DONTWAIT)
        if events & select.POLLIN:
            self._serve()

    def _serve(self) -> None:
        data, sockaddr = self._socket.recvfrom(256, socket.MSG_DONTWAIT)
        source = from_sockaddr(sockaddr)
        if decision := self._admission.on_datagram(data, source, source in self._group):
            # A join is answered first, so that the answer comes before any content.
            if decision.leaves:
                self._dismiss(source)
            send_control(self._socket, decision.answer, sockaddr)
            if decision.joins:
                self._group.add(*source)

    def _inquire(self) -> None:
        inquiries, silent = self._admission.inquire(self._group.members)
        for member, inquiry in inquiries.items():
            with contextlib.suppress(OSError):
                send_control(self._socket, inquiry, member.sockaddr())
        for member in silent:
            self._dismiss(member)

    def _approve(self, member: Endpoint) -> bool:
        return bool(self._rules.on_join and _call(self._rules.on_join, member))

    def _dismiss(self, member: Endpoint) -> None:
        self._group.remove(*member)
        if self._rules.on_leave:
            _call(self._rules.on_leave, member)


def _call(function: Callable[[Endpoint], object], member: Endpoint) -> object:
    try:
        return function(member)
    except Exception:  # the application's fault, which must not end the thread
        log.exception("%r failed for %s", function, member)
        return False
