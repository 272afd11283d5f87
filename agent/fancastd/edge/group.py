"""A router's state for one group on one link (RFC 3376, section 6; RFC 3810, section 7)."""

from collections.abc import Set
from dataclasses import dataclass, field
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire.membership import LATEST, Kind, Record
from fancastd.edge.filters import Filter
from fancastd.timers import earliest

BLOCKED = 0.0  # a source timer that is not running


class Change(NamedTuple):
    """A row of the tables in section 6.4, worked out and not yet applied."""

    group_timer: float | None
    sources: dict[Address, float]
    query_sources: Set[Address] = frozenset()
    query_group: bool = False


@dataclass
class Group:
    group_timer: float | None = None  # it runs just in EXCLUDE mode
    sources: dict[Address, float] = field(default_factory=dict)
    older_hosts: dict[int, float] = field(default_factory=dict)  # timers, by version
    reporters: set[Address] = field(default_factory=set)  # the first two

    # The specific queries that are still to be sent.
    group_queries: int = 0
    source_queries: dict[Address, int] = field(default_factory=dict)
    query_at: float | None = None

    def filter(self) -> Filter:
        if self.group_timer is None:
            return Filter(False, frozenset(self.sources))
        return Filter(True, frozenset(s for s, timer in self.sources.items() if timer == BLOCKED))

    def version(self, now: float) -> int:
        """The compatibility mode (section 7.3.2)."""
        return min((v for v, until in self.older_hosts.items() if until > now), default=LATEST)

    def is_empty(self) -> bool:
        return self.group_timer is None and not self.sources

    def deadline(self) -> float | None:
        running = (timer for timer in self.sources.values() if timer != BLOCKED)
        return earliest((self.group_timer, self.query_at, *running))

    def change(self, record: Record, until: float) -> Change:
        """`until` is the end of a Group Membership Interval from now."""
        kind, listed, timer, sources = record.kind, record.sources, self.group_timer, self.sources
        running = {source for source, when in sources.items() if when != BLOCKED}
        refreshed = sources | dict.fromkeys(listed, until)
        if kind in (Kind.IS_IN, Kind.ALLOW):
            return Change(timer, refreshed)
        if kind is Kind.TO_IN:
            return Change(timer, refreshed, running - listed, query_group=timer is not None)

        # What a source starts with if it is new, and then whom to ask about.
        start = BLOCKED if timer is None else until if kind is Kind.IS_EX else timer
        named = {source: sources.get(source, start) for source in listed}
        doubted = {source for source, when in named.items() if when != BLOCKED}
        if kind is Kind.BLOCK:
            return Change(timer, sources if timer is None else sources | named, doubted)
        return Change(until, named, doubted if kind is Kind.TO_EX else frozenset())

    def lower_group_timer(self, until: float) -> None:
        if self.group_timer is not None:
            self.group_timer = min(self.group_timer, until)

    def lower_source_timers(self, sources: Set[Address], until: float) -> list[Address]:
        """Returns those that were lowered."""
        later = [source for source in sources if self.sources.get(source, BLOCKED) > until]
        self.sources |= dict.fromkeys(later, until)
        return later

    def raise_timers(self, until: float) -> None:
        if self.group_timer is not None:
            self.group_timer = max(self.group_timer, until)
        self.sources = {s: t if t == BLOCKED else max(t, until) for s, t in self.sources.items()}

    def expire(self, now: float) -> None:
        """Sections 6.3 and 6.5."""
        if self.group_timer is not None and self.group_timer <= now:
            self.group_timer = None
        if self.group_timer is None:
            self.sources = {s: timer for s, timer in self.sources.items() if timer > now}
        else:
            self.sources = {s: t if t > now else BLOCKED for s, t in self.sources.items()}
