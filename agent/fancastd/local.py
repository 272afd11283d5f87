"""`fancastd local`: runs senders for this host's applications, which then need no privileges.

A client can do what a Sender does, from a UDP socket that it holds, and nothing else.
"""

import contextlib
import dataclasses
import grp
import json
import logging
import os
import pwd
import socket
import struct
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from ipaddress import ip_address
from pathlib import Path
from typing import Any, BinaryIO

from fancast import ledger, local, sockets
from fancast.endpoint import Endpoint, from_sockaddr, receiver
from fancast.engine import Engine, Settings
from fancast.errors import FancastError, InputError, check_range
from fancast.options import check_choice
from fancast.protocols import SCHEMES
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD
from fancastd import notify, privileges
from fancastd.privileges import Capability

log = logging.getLogger("fancastd")

MAX_SENDERS_PER_USER = 32
MAX_MEMBERS = 100_000  # of one sender
MAX_FRAME = 2**20
_OPENING_TIME = 5.0
_SO_PEERGROUPS = 59


@dataclasses.dataclass(frozen=True)
class Access:
    """Root may always send."""

    users: frozenset[int]
    groups: frozenset[int]

    @classmethod
    def named(cls, users: Iterable[str], groups: Iterable[str]) -> "Access":
        try:
            uids = (int(n) if n.isdecimal() else pwd.getpwnam(n).pw_uid for n in users)
            gids = (int(n) if n.isdecimal() else grp.getgrnam(n).gr_gid for n in groups)
            return cls(frozenset((0, *uids)), frozenset(gids))
        except KeyError as error:
            name = error.args[0].rpartition(": ")[2]
            raise InputError(f"there is no user or group {name}: see --user and --group") from None

    def admits(self, connection: socket.socket) -> bool:
        _, user, group = local.peer(connection)
        others = b""
        with contextlib.suppress(OSError):  # it is in over 256 groups
            others = connection.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
        groups = {group, *(each for (each,) in struct.iter_unpack("I", others))}
        return user in self.users or bool(groups & self.groups)


class Server:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._lock = threading.Lock()
        self._senders: Counter[int] = Counter()

    def run(self, path: Path) -> None:
        privileges.require(Capability.NET_RAW)
        with _listen(path) as listener, contextlib.suppress(KeyboardInterrupt):  # the way to stop
            privileges.shed(Capability.NET_RAW | Capability.DAC_READ_SEARCH)
            log.info("listening on %s", path)
            notify.ready(f"listening on {path}")
            try:
                while True:
                    self._accept(listener.accept()[0])
            finally:
                path.unlink(missing_ok=True)

    def _accept(self, connection: socket.socket) -> None:
        user, refusal = local.peer(connection)[1], None
        with self._lock:
            if not self._access.admits(connection):
                refusal = f"user {user} is not among those of --user and --group"
            elif self._senders[user] >= MAX_SENDERS_PER_USER:
                refusal = f"user {user} has {MAX_SENDERS_PER_USER} senders, which is the most"
            else:
                self._senders[user] += 1
        if refusal is None:
            threading.Thread(target=self._serve, args=(connection, user), daemon=True).start()
            return
        with connection, contextlib.suppress(OSError):
            answer = local.json_frame({"error": refusal})
            connection.send(answer, socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)

    def _serve(self, connection: socket.socket, user: int) -> None:
        try:
            with contextlib.suppress(OSError), connection, _Client(connection) as client:
                client.serve()
        finally:
            with self._lock:
                self._senders[user] -= 1


class _Client(contextlib.ExitStack):
    def __init__(self, connection: socket.socket) -> None:
        super().__init__()
        self._connection = connection
        self._engine: Engine | None = None
        self._members: set[Endpoint] = set()
        self._ledger: ledger.Ledger | None = None

    def serve(self) -> None:
        self._connection.settimeout(_OPENING_TIME)
        version, descriptors, _, _ = socket.recv_fds(self._connection, 1, 1)
        for descriptor in descriptors:
            self.callback(os.close, descriptor)
        reader: BinaryIO = self.enter_context(self._connection.makefile("rb"))
        while True:
            kind, body = local.read_frame(reader, MAX_FRAME)
            if kind == local.DATAGRAM and self._engine and len(body) <= MAX_UDP_PAYLOAD:
                self._engine.send((body,))
                if self._ledger:
                    self._engine.record(self._ledger)
                continue
            try:
                name, *arguments = json.loads(body)
                if self._engine and name == "ledger" and not self._ledger:
                    self._share_ledger()
                    continue
                if self._engine:
                    answer = {"result": self._call(self._engine, name, *arguments)}
                else:
                    answer = {"result": self._open(version, descriptors, Settings(*arguments))}
            except FancastError as error:
                answer = {"error": str(error), "is_input": isinstance(error, InputError)}
            except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
                answer = {"error": "the request is malformed"}
            self._connection.sendall(local.json_frame(answer), socket.MSG_NOSIGNAL)

    def _open(self, version: bytes, descriptors: list[int], settings: Settings) -> bool:
        if version != bytes([local.VERSION]):
            raise FancastError("the library and the agent are of releases that do not agree")
        check_choice("protocol", settings.protocol, tuple(SCHEMES))
        check_range("hop_limit", settings.hop_limit, 1, 255)
        check_range("the traffic class", settings.traffic_class, 0, 255)
        if "ip_protocol" in settings.options:
            raise InputError("ip_protocol would open other raw sockets, so it needs CAP_NET_RAW")
        udp = socket.socket(fileno=descriptors[0])
        self.callback(udp.detach)
        self._check_socket(udp)
        self._engine = Engine(udp, settings)
        self.callback(self._engine.close)
        self._connection.settimeout(None)
        return self._engine.can_replicate

    def _share_ledger(self) -> None:
        descriptor = ledger.create()
        try:
            self._ledger = self.enter_context(contextlib.closing(ledger.Ledger(descriptor)))
            socket.send_fds(self._connection, [local.json_frame({"result": None})], [descriptor])
        finally:
            os.close(descriptor)

    def _check_socket(self, udp: socket.socket) -> None:
        """Anyone may bind in a namespace of their own, or with IP_FREEBIND to another's address."""
        with socket.socket(socket.AF_UNIX) as own:
            is_here = sockets.namespace_cookie(udp) == sockets.namespace_cookie(own)
        is_udp = (udp.family, udp.proto) == (socket.AF_INET6, socket.IPPROTO_UDP)
        if not (is_here and is_udp and udp.getsockname()[1]):
            raise FancastError("the socket is not a bound UDP socket of this network namespace")
        sockets.bound_udp(from_sockaddr(udp.getsockname())._replace(port=0)).close()

    def _call(self, engine: Engine, name: str, argument: Any = None) -> Any:
        if name == "add":
            member = _member(argument)
            if len(self._members) >= MAX_MEMBERS and member not in self._members:
                raise InputError(
                    f"the local agent holds {MAX_MEMBERS:,} members of a sender at most"
                )
            engine.add(member)
            return self._members.add(member)
        if name == "remove":
            self._members.difference_update(members := list(map(_member, argument)))
            return engine.remove(members)
        if name in ("cost", "reasons"):
            check_range("size", argument, 0, MAX_UDP_PAYLOAD)
        answers: dict[str, Callable[[], object]] = {
            "gone": lambda: engine.wait_gone(list(map(_member, argument)), 0),
            "ready": lambda: engine.wait_ready(0),
            "revision": engine.revision,
            "statistics": lambda: dataclasses.asdict(engine.statistics()),
            "tree": lambda: dataclasses.asdict(engine.tree()),
            "cost": lambda: engine.cost(argument),
            "reasons": lambda: list(engine.reasons(argument).items()),
        }
        return answers[name]()


def _member(pair: list[Any]) -> Endpoint:
    return receiver(ip_address(pair[0]), pair[1])


def _listen(path: Path) -> socket.socket:
    """Anyone may connect, so that a refusal can say why."""
    with contextlib.ExitStack() as undo, socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(os.fspath(path)) == 0:
            raise FancastError(f"a local agent is running at {path}: stop it first")
        listener = undo.enter_context(socket.socket(socket.AF_UNIX))
        try:
            if not path.parent.exists():
                path.parent.mkdir(parents=True)
                path.parent.chmod(0o755)
            if path.is_socket():
                path.unlink()
            listener.bind(os.fspath(path))
        except OSError as error:
            raise FancastError(f"cannot listen on {path}: {error.strerror or error}") from None
        path.chmod(0o666)
        listener.listen(128)
        undo.pop_all()
    return listener
