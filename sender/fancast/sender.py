"""The sender, as applications see it."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

from fancast import local, sockets
from fancast.batch import Statistics
from fancast.doorman import Doorman, Rules
from fancast.endpoint import Address, Endpoint, parse_port, prefix_members, receiver, resolve
from fancast.engine import Engine, Settings, may_open_raw_sockets
from fancast.errors import FancastError, InputError, check_range
from fancast.events import Event, Listener, Notifier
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
        if protocol not in SCHEMES:
            raise InputError(f"unknown protocol {protocol!r}: choose from {', '.join(SCHEMES)}")
        check_range("hop_limit", hop_limit, 1, 255)
        check_range("dscp", dscp, 0, 63)
        rules = Rules(on_join, on_leave, liveness_interval, liveness_misses)
        here = Endpoint(resolve(source[0]), parse_port(source[1], lowest=0))

        self._settings = Settings(protocol, hop_limit, dscp << 2, options)
        self._lock = threading.RLock()
        self._members: dict[Endpoint, None] = {}
        self._notifier: Notifier | None = None
        self._closed = False
        with contextlib.ExitStack() as stack:
            self._udp = stack.enter_context(sockets.unicast_socket(here, hop_limit, dscp << 2))
            relayed = None if may_open_raw_sockets() else local.connect(self._udp, self._settings)
            self._engine: Engine | local.Relayed = relayed or self._own_engine()
            stack.callback(lambda: self._engine.close())
            if rules != Rules() or protocol == "source-multicast":
                stack.callback(Doorman(self, self._udp, rules).close)
            self._resources = stack.pop_all()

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
        return self._ask(lambda engine: engine.statistics())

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
        with self._lock:
            if self._closed:
                raise FancastError("the sender is closed")
            notifier, is_new = self._notifier or Notifier(self), self._notifier is None
            notifier.listeners.append(listener)
            if is_new:
                self._notifier = notifier
                notifier.start()
                self._resources.callback(notifier.close)
        return lambda: notifier.listeners.remove(listener)

    def add(self, address: str | Address, port: int) -> None:
        """The next datagram reaches this member. Adding it twice is the same as once."""
        member = receiver(address, port)
        with self._lock:
            self._ask(lambda engine: engine.add(member))
            if member not in self._members:
                self._members[member] = None
                self._tell(Event("joined", member))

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

    def wait_ready(self, timeout: float | None = None) -> bool:
        """Waits until discovery has finished for every member. False if the time ran out."""
        return self._ask(lambda engine: engine.wait_ready(timeout))

    def send(self, payload: Payload) -> None:
        """Sends one datagram. A member that cannot be reached is counted, and holds up no other."""
        datagrams = (_checked(payload),)
        self._ask(lambda engine: engine.send(datagrams))

    def send_many(self, payloads: Iterable[Payload]) -> None:
        """The same for each in turn, with fewer system calls. If one is too large, none is sent."""
        datagrams = list(map(_checked, payloads))
        self._ask(lambda engine: engine.send(datagrams))

    def close(self) -> None:
        with self._lock:
            was_closed, self._closed = self._closed, True
        if not was_closed:
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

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
        """If the local agent has gone, this process does what it can by itself."""
        engine = self._engine
        try:
            return request(engine)
        except local.AgentGoneError:
            with self._lock:
                if self._closed:
                    raise FancastError("the sender is closed") from None
                if engine is self._engine:
                    log.warning("the local agent has gone")
                    engine.close()
                    own = self._own_engine()
                    for member in self._members:
                        own.add(member)
                    self._engine = own
            return request(self._engine)


def _checked(payload: Payload) -> bytes:
    data = payload if type(payload) is bytes else memoryview(payload).tobytes()
    if len(data) > MAX_UDP_PAYLOAD:
        raise InputError(f"a datagram holds at most {MAX_UDP_PAYLOAD} bytes, not {len(data)}")
    return data
