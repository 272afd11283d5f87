"""A router's connections to one MMC: reports go out on one thread, and entries come on another."""

import queue
import threading
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import NamedTuple, TypeVar

import pydantic

from fancast.errors import FancastError
from fancastd import privileges
from fancastd.ccsm.protocol import (
    MAX_EVENTS,
    Entries,
    Join,
    Leave,
    Receipt,
    Report,
    Request,
    Status,
)
from fancastd.ccsm.settings import MmcEntry

RETRY = 0.25
LONGEST_POLL = 10.0

M = TypeVar("M", bound=pydantic.BaseModel)


class Opened(NamedTuple):
    receipt: Receipt


class Refused(NamedTuple):
    joins: list[Join]


class Lost(NamedTuple):
    cause: str
    is_expelled: bool


Event = Opened | Refused | Lost | Entries


class Uplink:
    """The agent's thread takes `events` when `wake` has been called, and calls the methods."""

    def __init__(
        self, entry: MmcEntry, wake: Callable[[], None], sources: Sequence[str] = ()
    ) -> None:
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._connections = (entry.connect(sources), entry.connect(sources))
        self._wake = wake
        self._changed = threading.Condition()
        self._session: str | None = None
        self._is_synced = self._is_due = self._is_closed = False
        self._status: Status | None = None
        self._members: list[str] | None = None
        self._joins: list[Join] = []
        self._leaves: list[Leave] = []
        self._applied = threading.Event()
        for work in (self._report, self._fetch):
            privileges.start_thread(work, "fancast-mmc")

    def submit(
        self, status: Status, joins: list[Join], leaves: list[Leave], members: list[str] | None
    ) -> None:
        with self._changed:
            if joins or leaves or members is not None or status != self._status:
                self._status, self._is_due = status, True
                self._joins += joins
                self._leaves += leaves
                self._members = self._members if members is None else members
                self._changed.notify_all()

    def acknowledge(self) -> None:
        """The last entries are in the maps."""
        self._applied.set()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._applied.set()
            self._changed.notify_all()

    def _post(self, event: Event) -> None:
        self.events.put(event)
        self._wake()

    def _call(
        self, number: int, path: str, body: pydantic.BaseModel, answer: type[M], timeout: float
    ) -> M:
        found = self._connections[number].call(
            "POST", path, body.model_dump(mode="json"), timeout=timeout
        )
        try:
            return answer.model_validate(found)
        except pydantic.ValidationError:
            raise FancastError("its answer is not an MMC's") from None

    def _report(self) -> None:
        interval = 0.0
        while report := self._next_report(interval):
            try:
                receipt = self._call(0, "/v1/router/reports", report, Receipt, 5.0)
            except FancastError as error:
                self._restart(
                    None, Lost(str(error), getattr(error, "status", 0) == HTTPStatus.UNAUTHORIZED)
                )
                interval = RETRY
                continue
            interval = receipt.interval
            if receipt.session != report.session:
                self._restart(receipt.session, Opened(receipt))
            elif receipt.refused:
                self._post(Refused([j for n, j in enumerate(report.joins) if n in receipt.refused]))
            with self._changed:
                self._is_synced |= report.members is not None and receipt.session == report.session
                self._changed.notify_all()
        self._connections[0].close()

    def _next_report(self, interval: float) -> Report | None:
        with self._changed:
            self._changed.wait_for(
                lambda: self._is_closed or (self._is_due and self._session), interval
            )
            self._changed.wait_for(lambda: self._is_closed or self._status)
            if self._is_closed or self._status is None:
                return None
            leaves, self._leaves = self._leaves[:MAX_EVENTS], self._leaves[MAX_EVENTS:]
            joins, self._joins = self._joins[:MAX_EVENTS], []  # their hosts ask again
            members, self._members, self._is_due = self._members, None, bool(self._leaves)
            return Report(
                session=self._session,
                status=self._status,
                members=members,
                leaves=leaves,
                joins=joins,
            )

    def _restart(self, session: str | None, event: Event) -> None:
        """What may have been lost is made good by the new session's list of members."""
        with self._changed:
            self._session, self._is_synced = session, False
            self._joins, self._leaves, self._members = [], [], None
            self._post(event)

    def _fetch(self) -> None:
        session, applied = None, 0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed or self._is_synced)
                if self._is_closed or self._session is None:
                    break
                session, applied = self._session, applied if session == self._session else 0
            try:
                request = Request(session=session, applied=applied)
                entries = self._call(1, "/v1/router/entries", request, Entries, LONGEST_POLL)
            except FancastError:
                with self._changed:
                    self._changed.wait(RETRY)
                continue
            with self._changed:
                if session != self._session or self._is_closed:
                    continue
                self._applied.clear()
                self._post(entries)
            self._applied.wait()
            applied = entries.version
        self._connections[1].close()
