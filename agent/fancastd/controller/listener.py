"""The API's port and its connections, kept within the process's limit on open files.

Each router keeps two connections open. When files run short, the controller closes a connection
after its answer, so that the clients take turns. A client that finds no room waits in the kernel's
queue. asyncio's own server is not used, because it would spend the files that the store needs.
"""

import asyncio
import contextlib
import errno
import logging
import math
import os
import resource
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fancast.endpoint import Endpoint
from fancast.errors import FancastError

_IP_FREEBIND = 15  # from <linux/in.h>. It applies to IPv6 sockets too
_BACKLOG = 4096
_RESERVED_FILES = 48  # for the store, the metrics, the log and Python's own imports
_CROWDED = 0.9  # the share of the room from which clients take turns
_IDLE = 2.0  # seconds without a request, after which a connection may be closed to make room
_PAUSE = 0.02

log = logging.getLogger("fancastd")

Address = tuple[str, int]
ProtocolFactory = Callable[[], asyncio.Protocol]


def raise_file_limit() -> int:
    """Raises the soft limit on open files to the hard one, and returns it."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def listen(endpoint: Endpoint) -> socket.socket:
    """Binds even to an address that the machine has yet to get, as at boot or with VRRP."""
    address, port = endpoint
    try:
        with contextlib.ExitStack() as on_failure:
            family = socket.AF_INET if address.version == 4 else socket.AF_INET6
            sock = on_failure.enter_context(socket.socket(family))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if address.version == 6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not address.is_unspecified)
            try:
                sock.bind((str(address), port))
            except OSError as error:
                if error.errno != errno.EADDRNOTAVAIL:
                    raise
                sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
                sock.bind((str(address), port))
                log.warning("this machine lacks %s: clients can connect once it has it", address)
            sock.listen(_BACKLOG)
            sock.setblocking(False)
            on_failure.pop_all()
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise FancastError(f"cannot listen on {endpoint}: {cause}") from None
    return sock


class _Connection(socket.socket):
    """A socket that reports when asyncio closes it."""

    on_close: Callable[[], object]
    idle_since: float  # infinite while a request is being served

    def close(self) -> None:
        self.on_close()
        super().close()


class Connections:
    """Accepts connections, and wraps the application to learn which of them are idle."""

    def __init__(self, app: ASGIApp, file_limit: int) -> None:
        self._app, self._file_limit = app, file_limit
        self._room = max(file_limit - _RESERVED_FILES, 1)
        self._open: dict[tuple[Address, Address], _Connection] = {}  # by their two ends
        self._starting: set[asyncio.Task[None]] = set()  # asyncio holds a task only weakly

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def taking_turns(message: Message) -> None:
            if message["type"] == "http.response.start" and self._is_crowded:
                message["headers"] = [*message.get("headers", ()), (b"connection", b"close")]
            await send(message)

        connection = self._open.get((scope["client"], scope["server"]))
        if connection is None:  # the client has gone already
            await self._app(scope, receive, send)
            return
        connection.idle_since = math.inf
        try:
            await self._app(scope, receive, taking_turns)
        finally:
            connection.idle_since = time.monotonic()

    async def accept(
        self, listener: socket.socket, protocol: ProtocolFactory, tls: ssl.SSLContext | None
    ) -> None:
        """Serves each new connection with a `protocol`, until it is cancelled."""
        while True:
            while len(self._open) >= self._room:
                self._close_idle()
                await asyncio.sleep(_PAUSE)
            try:
                connection = self._adopt(*await asyncio.get_running_loop().sock_accept(listener))
            except OSError as error:
                log.warning("cannot accept a connection: %s", error.strerror)
                await asyncio.sleep(_PAUSE)
                continue
            task = asyncio.create_task(self._start(connection, protocol, tls))
            self._starting.add(task)
            task.add_done_callback(self._starting.discard)
            if self._is_crowded:
                log.warning(
                    "the limit of %d open files is nearly reached, so clients take turns: raise "
                    "LimitNOFILE, or ulimit -Hn, to three for each router",
                    self._file_limit,
                )

    @property
    def _is_crowded(self) -> bool:
        return len(self._open) >= _CROWDED * self._room

    def _adopt(self, accepted: socket.socket, peer: Any) -> _Connection:
        ends = (peer[:2], accepted.getsockname()[:2])
        connection = self._open[ends] = _Connection(fileno=accepted.detach())
        connection.setblocking(False)
        connection.idle_since = time.monotonic()
        # After a reset, a newer connection may have the same two ends.
        connection.on_close = lambda: self._open.get(ends) is connection and self._open.pop(ends)
        return connection

    async def _start(
        self, connection: _Connection, protocol: ProtocolFactory, tls: ssl.SSLContext | None
    ) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(protocol, connection, ssl=tls)
        except OSError as error:  # asyncio closes the connection
            if isinstance(error, ssl.SSLError):
                log.warning("a client's TLS handshake failed: %s", error.reason)

    def _close_idle(self) -> None:
        """asyncio sees the end of each stream, and closes its socket."""
        long_ago = time.monotonic() - _IDLE
        for connection in self._open.values():
            if connection.idle_since <= long_ago:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RD)
