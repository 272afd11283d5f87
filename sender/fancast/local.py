"""Sending through `fancastd local`, for a process that may not open raw sockets.

A frame is a kind, a length and a body. A datagram has no answer, and a call has one in JSON. The
first call passes the sender's UDP socket, which proves the address and the port that it may use.
The answer to the call "ledger" passes memory in which the agent keeps the sender's statistics.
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
from fancast.ledger import Ledger
from fancast.scheme import Branch, Cost, Tree

log = logging.getLogger("fancast")

VERSION = 1
DATAGRAM, CALL = range(2)
FRAME = struct.Struct("!BI")
_POLL_INTERVAL = 0.01


class AgentGoneError(Exception):
    """It never reaches an application."""

    def __init__(self, sent: int = 0) -> None:
        self.sent = sent  # of the datagrams in the call that failed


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
        self._handed = 0  # datagrams
        try:
            self.can_replicate = bool(self._call("open", *settings))
            self._ledger = self._ask_for_ledger()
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
        with self._lock:
            try:
                self._connection.sendall(frames, socket.MSG_NOSIGNAL)
            except OSError:
                # The agent may have sent the first of these. Only the rest are to be sent again.
                ledger = None if self._last_statistics else self._ledger
                done = ledger.read().datagrams if ledger else 0
                sent = max(0, done - self._handed)
                self._handed += sent
                raise AgentGoneError(sent) from None
            self._handed += len(datagrams)

    def close(self, members: int = 0) -> None:
        """Its last call also waits for the datagrams before it.

        If the agent has died, each datagram that it never sent is an error for each of `members`.
        """
        if self._last_statistics:
            return
        try:
            last = Statistics(**self._call("statistics"))
        except AgentGoneError:
            last = self._ledger.read() if self._ledger else Statistics()
            if self._ledger and (lost := self._handed - last.datagrams):
                log.warning("%s datagrams were lost with the local agent", f"{lost:,}")
                last.datagrams += lost
                last.errors += lost * members
        with self._lock:
            self._last_statistics = last
            if self._ledger:
                self._ledger.close()
        self._reader.close()
        self._connection.close()

    def abandon(self) -> None:
        """Closes a forked child's copy of the connection. It takes no lock, and sends nothing."""
        if (descriptor := self._connection.detach()) >= 0:
            os.close(descriptor)

    def _ask_for_ledger(self) -> Ledger | None:
        """None from an agent of an earlier release, which answers with an error."""
        self._connection.sendall(json_frame(["ledger"]), socket.MSG_NOSIGNAL)
        start, descriptors, _, _ = socket.recv_fds(self._connection, FRAME.size, 1)
        try:
            if len(start) < FRAME.size:
                raise AgentGoneError
            self._reader.read(FRAME.unpack(start)[1])
            return Ledger(descriptors[0]) if descriptors else None
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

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
