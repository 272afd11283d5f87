"""A numbered stream through a lab, by any of the protocols, and the account of what arrived."""

import abc
import contextlib
import itertools
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address
from typing import Any, NamedTuple

import fancast
from fancast.ccsm import Client
from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError
from fancast.sockets import unicast_socket
from fancast.wire.ip import UNSPECIFIED
from fanlab.lab import Lab
from fanlab.pace import stretch
from fanlab.traffic import Receiver, numbered, one_core
from fanlab.waiting import PATIENCE, wait_until

# The ways to send, each with the protocol of its lab. Xcast has two.
LISTED = ("meadcast", "xcast", "source-multicast")
NATIVE = ("xcast+", "ccsm", "oasis")
KINDS = {kind: kind.removesuffix("+") for kind in (*LISTED, *NATIVE)}

SIZE = 200
_GROUPS = {4: ip_address("239.193.0.0"), 6: ip_address("ff18::1:0")}  # an MMC has them too
_serials = itertools.count()


class Account(NamedTuple):
    lost: int = 0
    doubled: int = 0
    reordered: int = 0
    damaged: int = 0


class Member(Receiver):
    """It keeps only the numbers of the datagrams."""

    def __init__(self, lab: Lab, node: str, port: int, version: int, group: Address | None) -> None:
        super().__init__(lab, node, port, version, group)
        self.numbers: list[int] = []
        self.damaged = 0
        self.held = contextlib.ExitStack()  # what its membership needs
        self.held.enter_context(self.socket)

    def take(self) -> list[int]:
        for datagram in self.read():
            number = int.from_bytes(datagram[:4])
            if datagram == numbered(number, len(datagram)):
                self.numbers.append(number)
            else:
                self.damaged += 1
        self.datagrams.clear()
        return self.numbers

    def account(self, expected: range) -> Account:
        got = [number for number in self.take() if number in expected]
        late = sum(after < before for before, after in itertools.pairwise(got))
        return Account(len(expected) - len(set(got)), len(got) - len(set(got)), late, self.damaged)


class Stream(contextlib.ExitStack, abc.ABC):
    """`first` is the number of the datagram from which the account runs."""

    group: Address | None = None

    def __init__(self, lab: Lab, source: str, version: int) -> None:
        super().__init__()
        self.lab, self.source, self.version = lab, source, version
        self.serial = next(_serials) % 20_000
        self.port = 5004 + self.serial
        self.members: dict[str, Member] = {}
        self.sent_at: list[float] = []
        self.first = 0
        self._lock = threading.RLock()

    def join(self, *nodes: str) -> None:
        for node in nodes:
            member = Member(self.lab, node, self.port, self.version, self.group)
            with contextlib.ExitStack() as undo:
                undo.push(member.held)
                self._admit(member)
                undo.pop_all()
            with self._lock:
                self.members[node] = member

    def leave(self, node: str) -> Member:
        with self._lock:
            member = self.members.pop(node)
        member.take()
        member.held.close()
        return member

    def __exit__(self, *details: Any) -> bool:
        self.callback(lambda: [self.leave(node) for node in list(self.members)])
        return bool(super().__exit__(*details))

    def send(self, count: int = 1, size: int = SIZE) -> None:
        with self._lock, one_core():  # veth queues by CPU, so one that moves can overtake itself
            for _ in range(count):
                self.sent_at.append(time.monotonic())
                self._transmit(numbered(len(self.sent_at) - 1, size))

    def has_arrived(self, number: int, nodes: Iterable[str] = ()) -> bool:
        with self._lock:
            return all(number in self.members[n].take()[-64:] for n in nodes or self.members)

    def settle(self, size: int = SIZE, timeout: float = 15.0) -> None:
        """Sends until the network has set itself up, and starts the account afresh."""

        def all_hear() -> bool:
            self.send(1, size)
            with self._lock:
                return all(max(m.take(), default=-1) >= start for m in self.members.values())

        for _ in range(2):  # the second round finds nothing of the first still on its way
            start, what = len(self.sent_at), f"the stream from {self.source} to reach its members"
            wait_until(all_hear, what, timeout * stretch(self.lab.blueprint.topology))
        self.first = len(self.sent_at)

    def accounts(self, nodes: Iterable[str] = ()) -> dict[str, Account]:
        """Of the members that did not get the stream exactly. It waits for stragglers."""
        expected, named = range(self.first, len(self.sent_at)), list(nodes or self.members)

        def faults() -> dict[str, Account]:
            with self._lock:
                found = {node: self.members[node].account(expected) for node in named}
            return {node: account for node, account in found.items() if any(account)}

        with contextlib.suppress(FancastError):
            wait_until(lambda: not any(each.lost for each in faults().values()), "stragglers", 3)
        return faults()

    @contextlib.contextmanager
    def flowing(self, rate: float = 500, seconds: float = 120) -> Iterator[None]:
        """Sends in the background, for `seconds` at most."""
        stop, deadline = threading.Event(), time.monotonic() + seconds * PATIENCE

        def flow() -> None:
            while not stop.wait(PATIENCE / rate):
                if time.monotonic() > deadline:
                    raise FancastError(f"the stream stopped at its bound of {seconds:g} s")
                with self._lock:
                    self.send()
                    for member in self.members.values():
                        member.take()

        with ThreadPoolExecutor(thread_name_prefix="stream") as pool:
            flowing = pool.submit(flow)
            try:
                self.wait_for_more()
                yield
                self.wait_for_more()
            finally:
                stop.set()
                flowing.result()  # raises what ended the stream early

    def wait_for_more(self, count: int = 20) -> None:
        target = len(self.sent_at) + count
        wait_until(lambda: len(self.sent_at) >= target, "the stream to go on")

    def _open_socket(self) -> socket.socket:
        with self.lab.inside(self.source):
            return self.enter_context(unicast_socket(Endpoint(UNSPECIFIED[6], 0), 64, 0))

    @abc.abstractmethod
    def _admit(self, member: Member) -> None: ...

    @abc.abstractmethod
    def _transmit(self, datagram: bytes) -> None: ...


class Unicast(Stream):
    """A plain loop over the members, to compare with."""

    def __init__(self, lab: Lab, source: str, version: int) -> None:
        super().__init__(lab, source, version)
        self.socket = self._open_socket()

    def _admit(self, member: Member) -> None:
        """The loop needs only its address."""

    def _transmit(self, datagram: bytes) -> None:
        for member in self.members.values():
            with contextlib.suppress(OSError):  # the account shows it
                self.socket.sendto(datagram, member.endpoint.sockaddr())


class Listed(Stream):
    def __init__(self, lab: Lab, source: str, version: int, protocol: str, **options: Any) -> None:
        super().__init__(lab, source, version)
        # One operation wakes every ACR, and in a large lab the SCR then waits seconds for a CPU.
        factor = stretch(lab.blueprint.topology) if protocol == "source-multicast" else 1
        options.setdefault("discovery_timeout", 0.5 * max(PATIENCE, factor))
        with lab.inside(source), one_core():  # its thread's probes take the stream's way
            self.sender = self.enter_context(fancast.Sender(protocol, **options))
        self._is_ending = False

    def __exit__(self, *details: Any) -> bool:
        self._is_ending = True  # the sender's end lets all go at once
        return super().__exit__(*details)

    def settle(self, size: int = SIZE, timeout: float = 15.0) -> None:
        if not self.sender.wait_ready(timeout * PATIENCE):
            raise FancastError("discovery did not finish")
        super().settle(size, timeout)

    def _admit(self, member: Member) -> None:
        self.sender.add(*member.endpoint)
        member.held.callback(self._dismiss, member)

    def _dismiss(self, member: Member) -> None:
        if not self._is_ending:
            self.sender.remove(*member.endpoint)

    def _transmit(self, datagram: bytes) -> None:
        self.sender.send(datagram)


class Native(Stream):
    """Ordinary multicast sockets at both ends."""

    def __init__(self, lab: Lab, source: str, version: int) -> None:
        super().__init__(lab, source, version)
        self.group = _GROUPS[version] + self.serial
        self.socket = self._open_socket()
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 64)
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 64)
        # IPv6 would pick any device, such as the wire beneath a tunnel that is the host's link.
        interface, *others = lab.node(source)["interfaces"]
        if not others:
            with lab.inside(source):
                index = socket.if_nametoindex(interface)
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)

    @property
    def destination(self) -> Endpoint:
        assert self.group
        return Endpoint(self.group, self.port)

    def _admit(self, member: Member) -> None:
        """Its socket has joined."""

    def _transmit(self, datagram: bytes) -> None:
        with contextlib.suppress(OSError):  # the account shows it
            self.socket.sendto(datagram, self.destination.sockaddr())


class Controlled(Native):
    """The same, with CCSM's tokens."""

    def __init__(self, lab: Lab, source: str, version: int) -> None:
        super().__init__(lab, source, version)
        with lab.inside(source):
            self._owner = self.enter_context(Client())
            self._token = self._owner.create(self.group).token
        self.enter_context(self._join(source, self._token))
        self._receivers_token = self._grant("receiver")

    def authorise(self, node: str, role: str) -> contextlib.AbstractContextManager[None]:
        return self._join(node, self._grant(role))

    def _admit(self, member: Member) -> None:
        member.held.enter_context(self._join(member.node, self._receivers_token))

    def _grant(self, role: str) -> str:
        with self.lab.inside(self.source):
            return self._owner.grant(self.destination.address, self._token, role).token

    @contextlib.contextmanager
    def _join(self, node: str, token: str) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with self.lab.inside(node), one_core():
                client, group = stack.enter_context(Client()), self.destination.address
                stack.enter_context(client.join(group, token, timeout=10 * PATIENCE))
            yield


def open_stream(
    lab: Lab, kind: str, source: str, members: Iterable[str], version: int = 6, **options: Any
) -> Stream:
    """`kind` is one of KINDS, or "unicast". `options` are a sender's."""
    if kind in NATIVE:
        stream: Stream = (Controlled if kind == "ccsm" else Native)(lab, source, version)
    elif kind == "unicast":
        stream = Unicast(lab, source, version)
    else:
        stream = Listed(lab, source, version, kind, **options)
    with contextlib.ExitStack() as undo:
        undo.push(stream)
        stream.join(*members)
        stream.settle()
        undo.pop_all()
    return stream
