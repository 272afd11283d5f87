"""The sender, as applications see it."""

import contextlib
import logging
import os
import socket
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self, TypeVar

from fancast import local, sockets
from fancast.batch import Statistics
from fancast.doorman import Doorman, Rules
from fancast.endpoint import (
    Address,
    Endpoint,
    address_or_name,
    local_endpoint,
    parse_port,
    prefix_members,
    receiver,
)
from fancast.engine import Engine, Settings, may_open_raw_sockets
from fancast.errors import (
    FancastError,
    InputError,
    InputTypeError,
    check_function,
    check_range,
    check_timeout,
    check_type,
)
from fancast.events import Event, Listener, Notifier
from fancast.options import check_choice
from fancast.protocols import SCHEMES
from fancast.scheme import Cost, Tree
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD

log = logging.getLogger("fancast")

_REMOVAL_PATIENCE = 3.0

T = TypeVar("T")
Payload = bytes | bytearray | memoryview


class Sender:
    """Sends each datagram to every member, with as few packets as the network allows.

    Every method may be called from any thread. `options` belong to the protocol, and are
    listed in docs/library.md.
    """

    def __init__(
        self,
        protocol: str = "auto",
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
        check_type("protocol", protocol, str, "a protocol's name (give members to add())")
        check_choice("protocol", protocol, tuple(SCHEMES))
        check_range("hop_limit", hop_limit, 1, 255)
        check_range("dscp", dscp, 0, 63)
        self._rules = Rules(on_join, on_leave, liveness_interval, liveness_misses)
        here = local_endpoint("source", source)

        self._settings = Settings(protocol, hop_limit, dscp << 2, options)
        self._lock = threading.RLock()
        self._members: dict[Endpoint, None] = {}
        self._listeners: list[Listener] = []
        self._notifier: Notifier | None = None
        self._named: dict[tuple[str, int], set[Endpoint]] = {}  # the members added by a host name
        self._source = here.address
        self._earlier: Statistics | None = None  # what a local agent sent before it went
        self._closed = False
        self._is_inherited = False  # from the parent of this process, whose threads are not here
        with contextlib.ExitStack() as undo:
            self._udp = undo.enter_context(sockets.unicast_socket(here, hop_limit, dscp << 2))
            self._start()
            undo.pop_all()
        _senders.add(self)

    @property
    def port(self) -> int:
        """The UDP source port that receivers see."""
        return int(self._udp.getsockname()[1])

    @property
    def can_replicate(self) -> bool:
        """False if the protocol needs privileges that are lacking. All then goes by unicast."""
        return self._engine.can_replicate

    @property
    def members(self) -> list[Endpoint]:
        with self._lock:
            return list(self._members)

    @property
    def statistics(self) -> Statistics:
        with self._lock:
            counted = self._ask(lambda engine: engine.statistics())
            return counted + self._earlier if self._earlier else counted

    @property
    def revision(self) -> int:
        """It changes whenever the members or their ways may have."""
        return self._ask(lambda engine: engine.revision())

    def tree(self) -> Tree:
        """The routers found so far, and the members behind each."""
        return self._ask(lambda engine: engine.tree())

    def cost(self, size: int) -> Cost:
        """What a datagram of this size would now put on this host's links."""
        check_range("size", size, 0, MAX_UDP_PAYLOAD)
        return self._ask(lambda engine: engine.cost(size))

    def unicast_reasons(self, size: int) -> dict[Endpoint, str]:
        """The members that would get a datagram of this size by unicast, each with the cause."""
        check_range("size", size, 0, MAX_UDP_PAYLOAD)
        return self._ask(lambda engine: engine.reasons(size))

    def subscribe(self, listener: Listener) -> Callable[[], None]:
        """Has a function called with each later Event. Returns the function that ends that."""
        check_function("listener", listener)
        self._adopt()
        with self._lock:
            self._check_open()
            listeners = self._listeners
            listeners.append(listener)
            self._notify()
        is_subscribed = True

        def unsubscribe() -> None:
            nonlocal is_subscribed
            with self._lock:
                if is_subscribed:
                    is_subscribed = False
                    listeners.remove(listener)

        return unsubscribe

    def add(self, address: str | Address, port: int) -> None:
        """The next datagram reaches this member. Adding it twice is the same as once."""
        member = receiver(address, port, self._source)
        with self._lock:
            self._ask(lambda engine: engine.add(member))
            if isinstance(address, str) and isinstance(address_or_name(address), str):
                self._named.setdefault((address, member.port), set()).add(member)
            if member not in self._members:
                self._members[member] = None
                self._tell(Event("joined", member))

    def remove(self, address: str | Address, port: int) -> None:
        """No later send() reaches this member. Removing a stranger does nothing.

        Where routers hold the members, it waits for their word, for a few seconds at most.
        """
        # A name may have come to stand for another address since it was added.
        named = self._named.pop((str(address), parse_port(port)), None)
        self._remove(list(named or [receiver(address, port, self._source)]))

    def add_prefix(self, prefix: str, port: int) -> None:
        """Adds every host address of a prefix, which may hold up to 256."""
        for member in prefix_members(prefix, port):
            self.add(*member)

    def remove_prefix(self, prefix: str, port: int) -> None:
        self._remove(prefix_members(prefix, port))

    def __contains__(self, member: Endpoint) -> bool:
        return isinstance(member, Hashable) and member in self._members

    def wait_ready(self, timeout: float | None = None) -> bool:
        """Waits until discovery has finished for every member. False if the time ran out."""
        check_timeout(timeout)
        if timeout is not None and timeout > threading.TIMEOUT_MAX:
            timeout = None
        return self._ask(lambda engine: engine.wait_ready(timeout))

    def send(self, payload: Payload) -> None:
        """Sends one datagram. A member that cannot be reached is counted, and holds up no other."""
        self._send((checked(payload),))

    def send_many(self, payloads: Iterable[Payload]) -> None:
        """The same for each in turn, with fewer system calls. If one is too large, none is sent."""
        self._send(all_checked(payloads))

    def close(self) -> None:
        with self._lock:
            was_closed, self._closed = self._closed, True
        if not was_closed:
            _senders.discard(self)
            with self._udp:
                self._running.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self) -> None:
        """Starts the threads, or has the local agent run them."""
        sockets.hear_errors(self._udp)
        with contextlib.ExitStack() as stack:
            relayed = None if may_open_raw_sockets() else local.connect(self._udp, self._settings)
            self._engine: Engine | local.Relayed = relayed or self._own_engine()
            stack.callback(self._close_engine)
            for member in self._members:
                self._engine.add(member)
            stack.callback(Doorman(self, self._udp, self._rules).close)
            self._running = stack.pop_all()

    def _close_engine(self) -> None:
        if isinstance(self._engine, local.Relayed):
            self._engine.close(len(self._members))
        else:
            self._engine.close()

    def _notify(self) -> None:
        if self._listeners and not self._notifier:
            self._notifier = Notifier(self, self._listeners)
            self._notifier.start()
            self._running.callback(self._notifier.close)

    def _after_fork(self) -> None:
        """Runs in the child, where only the forking thread lives on, and any lock may be held."""
        self._lock, self._notifier, self._is_inherited = threading.RLock(), None, True
        self._running = contextlib.ExitStack()
        self._engine.abandon()

    def _adopt(self) -> None:
        """On its first use in a forked child, a sender starts a discovery of its own."""
        with self._lock:
            if not self._is_inherited:
                return
            self._check_open()
            with socket.socket(socket.AF_UNIX) as own:
                has_moved = sockets.namespace_cookie(own) != sockets.namespace_cookie(self._udp)
            if has_moved or self._rules.on_join or self._rules.liveness_interval:
                cause = "another network namespace" if has_moved else "on_join or liveness_interval"
                raise FancastError(
                    f"a sender with {cause} cannot be used after fork(): make it in the child"
                )
            self._earlier = None
            self._start()
            self._is_inherited = False
            self._notify()

    def _check_open(self) -> None:
        if self._closed:
            raise FancastError("the sender is closed")

    def _send(self, datagrams: Sequence[bytes]) -> None:
        if self._is_inherited:
            self._adopt()
        engine = self._engine
        try:
            engine.send(datagrams)
        except local.AgentGoneError as gone:
            self._replace(engine).send(datagrams[gone.sent :])

    def _remove(self, members: list[Endpoint]) -> None:
        with self._lock:
            self._ask(lambda engine: engine.remove(members))
            for member in filter(self._members.__contains__, members):
                del self._members[member]
                self._tell(Event("left", member))
        self._ask(lambda engine: engine.wait_gone(members, _REMOVAL_PATIENCE))

    def _tell(self, event: Event) -> None:
        if self._notifier:
            self._notifier.tell(event)

    def _own_engine(self) -> Engine:
        engine = Engine(self._udp, self._settings)
        if not engine.can_replicate:
            log.warning("no CAP_NET_RAW, so sending by unicast. Grant it to have routers copy.")
        elif self._settings.protocol == "auto" and not may_open_raw_sockets():
            log.warning("no CAP_NET_RAW, so only routers that take MEADcast inside UDP can copy")
        return engine

    def _ask(self, request: Callable[["Engine | local.Relayed"], T]) -> T:
        if self._is_inherited:
            self._adopt()
        engine = self._engine
        try:
            return request(engine)
        except local.AgentGoneError:
            return request(self._replace(engine))

    def _replace(self, gone: "Engine | local.Relayed") -> "Engine | local.Relayed":
        """The local agent has gone, so this process does what it can by itself."""
        with self._lock:
            self._check_open()
            if gone is self._engine:
                log.warning("the local agent has gone")
                self._close_engine()
                sockets.hear_errors(self._udp)  # which the agent may have switched off
                own = self._own_engine()
                for member in self._members:
                    own.add(member)
                self._engine, self._earlier = own, gone.statistics()
            return self._engine


_senders: "weakref.WeakSet[Sender]" = weakref.WeakSet()  # those that are open


def _after_fork() -> None:
    for sender in _senders:
        sender._after_fork()


os.register_at_fork(after_in_child=_after_fork)


def checked(payload: Payload) -> bytes:
    """A payload as bytes, which the caller can no longer change."""
    try:
        data = payload if type(payload) is bytes else memoryview(payload).tobytes()
    except TypeError:
        fix = ": encode() it first" if isinstance(payload, str) else ""
        kind = type(payload).__name__
        raise InputTypeError(f"a datagram must be a bytes-like object, not {kind}{fix}") from None
    if len(data) > MAX_UDP_PAYLOAD:
        raise InputError(f"a datagram holds at most {MAX_UDP_PAYLOAD} bytes, not {len(data)}")
    return data


def all_checked(payloads: Iterable[Payload]) -> list[bytes]:
    try:
        each = iter(payloads)
    except TypeError:
        kind = type(payloads).__name__
        raise InputTypeError(f"payloads must be an iterable of datagrams, not {kind}") from None
    return list(map(checked, each))
