"""Sending through `fancastd local`, for a process that may not open raw sockets.

A frame is a kind, a length and a body. A datagram has no answer, and a call has one in JSON. The
first call passes the sender's UDP socket, which proves the address and the port that it may use.
"""

import contextlib
import json
import logging
import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import Any, BinaryIO

from fancast import sockets
from fancast.batch import Statistics
from fancast.endpoint import Endpoint
from fancast.engine import Settings
from fancast.errors import FancastError, InputError
from fancast.scheme import Branch, Cost, Tree

log = logging.getLogger("fancast")

VERSION = 1
DATAGRAM, CALL = range(2)
FRAME = struct.Struct("!BI")
_POLL_INTERVAL = 0.01


class AgentGoneError(Exception):
    """It never reaches an application."""


def socket_path() -> Path:
    """Each network namespace has an agent of its own."""
    default = Path("/run/fancast-local", f"{sockets.namespace_folder().name}.sock")
    return Path(os.environ.get("FANCAST_SOCKET") or default)


def peer(connection: socket.socket) -> tuple[int, int, int]:
    """The process, the user and the group at the other end."""
    return struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))


def frame(kind: int, body: bytes) -> bytes:
    return FRAME.pack(kind, len(body)) + body


def json_frame(value: object) -> bytes:
    return frame(CALL, json.dumps(value, default=str).encode())


def read_frame(reader: BinaryIO, longest: int) -> tuple[int, bytes]:
    start = reader.read(FRAME.size)
    kind, length = FRAME.unpack(start) if len(start) == FRAME.size else (0, longest + 1)
    if length > longest or len(body := reader.read(length)) < length:
        raise ConnectionError
    return kind, body


def connect(udp: socket.socket, settings: Settings) -> "Relayed | None":
    """None if no agent listens, or if it turns this user away."""
    path = socket_path()
    with contextlib.ExitStack() as undo:
        connection = undo.enter_context(socket.socket(socket.AF_UNIX))
        try:
            connection.connect(os.fspath(path))
            if peer(connection)[1] not in (0, path.parent.stat().st_uid):
                log.warning("%s is not used: its owner is neither root nor its folder's", path)
                return None
            with contextlib.suppress(BrokenPipeError):  # its refusal can still be read
                socket.send_fds(connection, [bytes([VERSION])], [udp.fileno()], socket.MSG_NOSIGNAL)
            relayed = Relayed(connection, settings)
        except (OSError, AgentGoneError):
            return None
        except InputError:
            raise
        except FancastError as error:
            log.warning("the local agent refuses: %s", error)
            return None
        undo.pop_all()
    return relayed


class Relayed:
    """An engine in the agent. No call waits there, or the datagrams behind it would too."""

    def __init__(self, connection: socket.socket, settings: Settings) -> None:
        self._connection = connection
        self._reader = connection.makefile("rb")
        self._lock = threading.Lock()
        self._last_statistics: Statistics | None = None
        try:
            self.can_replicate = bool(self._call("open", *settings))
        except BaseException:
            self._reader.close()
            raise

    def statistics(self) -> Statistics:
        return self._last_statistics or Statistics(**self._call("statistics"))

    def revision(self) -> int:
        return int(self._call("revision"))

    def tree(self) -> Tree:
        return Tree(*_contents(self._call("tree")))

    def cost(self, size: int) -> Cost:
        return Cost(*self._call("cost", size))

    def reasons(self, size: int) -> dict[Endpoint, str]:
        found = self._call("reasons", size)
        return {Endpoint(ip_address(address), port): why for (address, port), why in found}

    def add(self, member: Endpoint) -> None:
        self._call("add", member)

    def remove(self, members: Iterable[Endpoint]) -> None:
        self._call("remove", list(members))

    def wait_gone(self, members: Sequence[Endpoint], timeout: float) -> bool:
        return _poll(lambda: self._call("gone", members), timeout)

    def wait_ready(self, timeout: float | None) -> bool:
        return _poll(lambda: self._call("ready"), timeout)

    def send(self, datagrams: Sequence[bytes]) -> None:
        frames = b"".join(frame(DATAGRAM, data) for data in datagrams)
        try:
            with self._lock:
                self._connection.sendall(frames, socket.MSG_NOSIGNAL)
        except OSError:
            raise AgentGoneError from None

    def close(self) -> None:
        """Its last call also waits for the datagrams before it."""
        self._last_statistics = Statistics()
        with contextlib.suppress(AgentGoneError):
            self._last_statistics = Statistics(**self._call("statistics"))
        self._reader.close()
        self._connection.close()

    def _call(self, *request: object) -> Any:
        try:
            with self._lock:
                with contextlib.suppress(BrokenPipeError):  # an answer may still be waiting
                    self._connection.sendall(json_frame(request), socket.MSG_NOSIGNAL)
                answer = json.loads(read_frame(self._reader, 2**30)[1])
        except (OSError, ValueError):
            raise AgentGoneError from None
        if "error" in answer:
            raise (InputError if answer.get("is_input") else FancastError)(answer["error"])
        return answer["result"]


def _contents(node: dict[str, Any]) -> tuple[list[Any], list[Branch]]:
    branches = [
        Branch(ip_address(branch["router"]), branch["distance"], *_contents(branch))
        for branch in node["branches"]
    ]
    return list(map(ip_address, node["receivers"])), branches


def _poll(condition: Callable[[], object], timeout: float | None) -> bool:
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    while not condition():
        if time.monotonic() >= deadline:
            return False
        time.sleep(_POLL_INTERVAL)
    return True
