"""Where `fancast send` gets its datagrams: standard input, or a UDP socket."""

import contextlib
import logging
import os
import socket
import time
from typing import Protocol

from fancast import routes, sockets
from fancast.endpoint import from_sockaddr
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD

log = logging.getLogger("fancast")

_LOOK_INTERVAL = 0.1  # seconds between looks at the socket's count of drops
_LOG_INTERVAL = 10.0
_MOST_WAITING = 2**16  # more datagrams than the socket's buffer can hold


class Input(Protocol):
    def fileno(self) -> int: ...

    def read(self, most: int) -> list[bytes] | None:
        """Up to so many datagrams, once the descriptor is readable. None at the input's end."""

    def rest(self) -> list[bytes]:
        """What has been taken in and not yet read, for a relay that is about to stop."""
        return []


class StandardInput(Input):
    """Whatever has arrived is sent at once, so a slow writer is not held back."""

    def __init__(self, size: int) -> None:
        self._size = size

    def fileno(self) -> int:
        return 0

    def read(self, most: int) -> list[bytes] | None:
        data = os.read(0, self._size)
        return [data] if data else None


class UdpInput(Input):
    """UDP cannot slow its sender down, so what overflows the socket is counted and logged."""

    def __init__(self, sock: socket.socket, own_port: int) -> None:
        """`own_port` is the one that the relay sends from."""
        sockets.enlarge(sock, socket.SO_RCVBUF)
        self._socket = sock
        self._own_port = own_port
        self._looped = 0
        self._logged, self._due = 0, 0.0

    @property
    def dropped(self) -> int:
        return sockets.drops(self._socket) + self._looped

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self, most: int) -> list[bytes]:
        datagrams = []
        with contextlib.suppress(BlockingIOError):
            for _ in range(most):
                data, sockaddr = self._socket.recvfrom(MAX_UDP_PAYLOAD, socket.MSG_DONTWAIT)
                if sockaddr[1] != self._own_port or not self._has_looped(sockaddr):
                    datagrams.append(data)
        if self._due <= (now := time.monotonic()):
            self._due = now + (_LOG_INTERVAL if self._log_drops() else _LOOK_INTERVAL)
        return datagrams

    def rest(self) -> list[bytes]:
        return self.read(_MOST_WAITING)

    def _has_looped(self, sockaddr: sockets.Sockaddr) -> bool:
        """A receiver can become this host after the start, as when an address fails over."""
        if len(sockaddr) == 2 or not routes.is_local(from_sockaddr(sockaddr).address):
            return False  # the first is an IPv4 group's socket, which no unicast reaches
        if not self._looped:
            log.warning("a receiver is this relay's own input, so its copies are dropped there")
        self._looped += 1
        return True

    def _log_drops(self) -> bool:
        before, self._logged = self._logged, sockets.drops(self._socket)
        if self._logged > before:
            total = f"{self._logged:,}"
            log.warning("the input comes faster than it is relayed: %s dropped so far", total)
        return self._logged > before
