"""Membership events, and the thread that hands them to an application."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, Protocol

from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError
from fancast.scheme import Branch, Tree

log = logging.getLogger("fancast")

_LOOK_INTERVAL = 0.1
_COST_FACTOR = 20  # looking at a large tree takes a twentieth of the time at most


class Event(NamedTuple):
    """`replicated`: a router that can copy for the member has been found. `unicast`: no longer."""

    kind: Literal["joined", "left", "replicated", "unicast"]
    member: Endpoint


Listener = Callable[[Event], object]


class Watched(Protocol):
    @property
    def members(self) -> list[Endpoint]: ...

    @property
    def revision(self) -> int: ...

    def tree(self) -> Tree: ...


class Notifier:
    """Listeners run on its thread, one event at a time, so they never hold up the content."""

    def __init__(self, group: Watched, listeners: list[Listener]) -> None:
        """The group may change the list of listeners at any time."""
        self._listeners = listeners
        self._group = group
        self._events: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        self._replicated: set[Endpoint] = set()
        self._revision: int | None = None
        self._thread = threading.Thread(target=self._work, name="fancast-events", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def tell(self, event: Event) -> None:
        self._events.put(event)

    def close(self) -> None:
        self._events.put(None)
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _work(self) -> None:
        due = 0.0
        while True:
            try:
                event = self._events.get(timeout=max(0.0, due - time.monotonic()))
            except queue.Empty:
                start = time.monotonic()
                self._look()
                due = start + max(_LOOK_INTERVAL, _COST_FACTOR * (time.monotonic() - start))
                continue
            if event is None:
                return
            self._replicated.discard(event.member)
            self._revision = None
            self._deliver(event)

    def _look(self) -> None:
        try:
            if self._revision == (revision := self._group.revision):
                return
            behind = set(_behind_routers(self._group.tree().branches))
        except FancastError:  # the sender has closed
            return
        members = self._group.members
        if not self._events.empty():  # a member's join comes before any other news of it
            return
        self._revision = revision
        for member in members:
            if member.address in behind and member not in self._replicated:
                self._replicated.add(member)
                self._deliver(Event("replicated", member))
            elif member.address not in behind and member in self._replicated:
                self._replicated.remove(member)
                self._deliver(Event("unicast", member))

    def _deliver(self, event: Event) -> None:
        for listener in list(self._listeners):
            try:
                listener(event)
            except Exception:  # the application's fault, which must not end the thread
                log.exception("%r failed for %s", listener, event)


def _behind_routers(branches: list[Branch]) -> Iterator[Address]:
    for branch in branches:
        yield from branch.receivers
        yield from _behind_routers(branch.branches)
