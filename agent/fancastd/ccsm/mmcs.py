"""A router's MMCs: which serves a group, and the entries that each has written."""

import contextlib
import logging
import os
import queue
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any

from fancast.endpoint import Address
from fancast.errors import FancastError
from fancast.wire.ip import Network
from fancastd.ccsm.members import Member, Members
from fancastd.ccsm.protocol import Entries, Join, Leave, Status
from fancastd.ccsm.settings import MmcEntry
from fancastd.ccsm.tables import Tables
from fancastd.ccsm.uplink import Event, Lost, Opened, Refused, Uplink
from fancastd.messages import Outcome, Tally

log = logging.getLogger("fancastd")


@dataclass
class _Mmc:
    entry: MmcEntry
    uplink: Uplink | None = None
    ranges: list[Network] = field(default_factory=list)
    problem: str | None = "not reached yet"
    keys: set[str] = field(default_factory=set)
    stale: set[str] = field(default_factory=set)  # written in an earlier session
    is_complete: bool = False
    owes_members: bool = False

    def serves(self, msi: Address) -> bool:
        return any(msi in prefix for prefix in self.ranges)


class Mmcs:
    def __init__(self, tables: Tables, tally: Tally) -> None:
        self.members = Members(self._is_reachable)
        self.doorbell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self.name: Address | None = None
        self._tables = tables
        self._tally = tally
        self._all: list[_Mmc] = []

    def configure(self, entries: list[MmcEntry], sources: Sequence[str] = ()) -> None:
        """Each connects afresh, since a credential's file may have changed. Its entries stay."""
        before, self._all = self._all, []
        for mmc in before:
            if mmc.uplink:
                mmc.uplink.close()
        for entry in entries:
            old = next((mmc for mmc in before if set(mmc.entry.urls) & set(entry.urls)), None)
            mmc = _Mmc(entry)
            if old:
                before.remove(old)
                mmc.keys, mmc.ranges = old.keys, old.ranges
            try:
                mmc.uplink = Uplink(entry, lambda: os.eventfd_write(self.doorbell, 1), sources)
            except FancastError as error:
                self._complain(mmc, str(error))
            self._all.append(mmc)
        for mmc in before:
            self._withdraw(mmc)
        for number in list(self.members.all) if not entries else ():
            self.members.remove(number)

    def _withdraw(self, mmc: _Mmc) -> None:
        while mmc.keys:
            self._tables.write_entry(mmc.keys.pop(), None)
        for number, member in list(self.members.all.items()):
            if mmc.serves(member.msi):
                self.members.remove(number)

    def take_events(self, now: float) -> None:
        with contextlib.suppress(BlockingIOError):
            os.eventfd_read(self.doorbell)
        for mmc in self._all:
            for event in _drain(mmc.uplink):
                self._on_event(mmc, event, now)
        if all(mmc.is_complete for mmc in self._all):
            self._tables.sweep_entries()

    def submit(self, status: Status) -> None:
        members = self.members
        for mmc in self._all:
            joins = [
                Join(source=r.place.aid, destination=r.destination, message=r.data.hex())
                for msi, r in members.joins
                if mmc.serves(msi)
            ]
            leaves = [
                Leave(member=f"{n:016x}", stamp=m.stamp)
                for n, m in members.leaves
                if mmc.serves(m.msi)
            ]
            listed = None
            if mmc.owes_members:
                listed = [f"{n:016x}" for n, m in members.all.items() if mmc.serves(m.msi)]
            mmc.owes_members = False
            if mmc.uplink:
                mmc.uplink.submit(status, joins, leaves, listed)
        members.joins, members.leaves = [], []

    def _is_reachable(self, msi: Address) -> bool:
        return any(mmc.serves(msi) and not mmc.problem for mmc in self._all)

    def _on_event(self, mmc: _Mmc, event: Event, now: float) -> None:
        if isinstance(event, Lost):
            self._complain(mmc, event.cause)
            if event.is_expelled:
                self._withdraw(mmc)
        elif isinstance(event, Refused):
            for join in event.joins:
                self.members.on_refusal(bytes.fromhex(join.message))
                self._tally.count("member_join", Outcome.NOT_REGISTERED)
        elif isinstance(event, Opened) and event.receipt.address != self.name:
            self._complain(
                mmc, f"this router is {self.name}, but was enrolled as {event.receipt.address}"
            )
        elif isinstance(event, Opened):
            log.info("the MMC at %s is reached", mmc.entry.urls[0])
            mmc.ranges, mmc.problem, mmc.owes_members = list(event.receipt.groups), None, True
            mmc.stale, mmc.is_complete = set(mmc.keys), False
        else:
            self._apply(mmc, event, now)

    def _complain(self, mmc: _Mmc, problem: str) -> None:
        if problem != mmc.problem:
            log.warning("cannot use the MMC: %s", problem)
        mmc.problem = problem

    def _apply(self, mmc: _Mmc, batch: Entries, now: float) -> None:
        try:
            for key, value in batch.entries.items():
                self._tally.count("entry", self._write(mmc, key, value, now))
            while batch.complete and mmc.stale:
                self._write(mmc, mmc.stale.pop(), None, now)
            mmc.is_complete |= batch.complete
        finally:
            if mmc.uplink:
                mmc.uplink.acknowledge()

    def _write(self, mmc: _Mmc, key: str, value: dict[str, Any] | None, now: float) -> Outcome:
        """An MMC has a say only in its own range."""
        try:
            kind, name, *_ = key.split("/")
            if kind == "member":
                return self._write_member(mmc, int(name, 16), value, now)
            if value is not None and kind != "tree" and not mmc.serves(ip_address(name)):
                return Outcome.GROUP_DENIED
            fits = self._tables.write_entry(key, value)
        except (KeyError, TypeError, ValueError):
            return Outcome.BAD_HEADER
        mmc.stale.discard(key)
        (mmc.keys.discard if value is None else mmc.keys.add)(key)
        return Outcome.ACCEPTED if fits else Outcome.TABLE_FULL

    def _write_member(
        self, mmc: _Mmc, number: int, value: dict[str, Any] | None, now: float
    ) -> Outcome:
        if value is None:
            self.members.remove(number)
            return Outcome.ACCEPTED
        expires = value["expires"] and value["expires"] - time.time() + now
        member = Member(
            ip_address(value["msi"]),
            value["role"],
            expires,
            bytes.fromhex(value["code"]),
            value["stamp"],
        )
        if not mmc.serves(member.msi):
            return Outcome.GROUP_DENIED
        self.members.approve(number, member, now)
        return Outcome.ACCEPTED

    def describe(self) -> list[dict[str, Any]]:
        return [
            {
                "urls": mmc.entry.urls,
                "groups": list(map(str, mmc.ranges)),
                "problem": mmc.problem,
                "entries": len(mmc.keys),
                "complete": mmc.is_complete,
            }
            for mmc in self._all
        ]


def _drain(uplink: Uplink | None) -> Iterator[Event]:
    with contextlib.suppress(queue.Empty):
        while uplink:
            yield uplink.events.get_nowait()
