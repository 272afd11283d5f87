"""The host side of IGMP or MLD, which a proxy plays on its upstream link (RFC 4605). No I/O.

Providers test their networks against real hosts, so where Linux's host side differs from the RFCs,
this follows Linux. The kernel itself cannot do the job, because it would leave every group when
the agent stops. Sections are those of RFC 3376.
"""

import random
from dataclasses import dataclass, field
from typing import Any

from fancast.endpoint import Address
from fancast.wire.membership import LATEST, Kind, Query, Record, Report
from fancastd.edge.filters import NOTHING, Filter
from fancastd.edge.querier import Querier
from fancastd.edge.settings import EdgeSettings
from fancastd.messages import Outcome
from fancastd.timers import Timers, earliest

# The longest wait before a report that no one asked for is repeated, in seconds.
UNSOLICITED_INTERVAL = 1.0
OLDER_UNSOLICITED_INTERVAL = 10.0
IGMPV1_RESPONSE_TIME = 10.0


@dataclass
class _Pending:
    """How many more times each part of a change is to be reported (section 5.1)."""

    mode: int = 0
    sources: dict[Address, int] = field(default_factory=dict)


class Upstream:
    def __init__(self, address: Address, settings: EdgeSettings, rng: random.Random) -> None:
        self.address = address
        self.settings = settings
        self.querier = Querier(address.version)
        self.forced = 0  # the value of Linux's force_igmp_version or force_mld_version
        self._rng = rng
        self._filters: dict[Address, Filter] = {}
        self._changes: dict[Address, _Pending] = {}
        self._change_timers: Timers[Address] = Timers()
        self._general_at: float | None = None
        self._asked: dict[Address, frozenset[Address]] = {}  # no sources: about the group
        self._answer_timers: Timers[Address] = Timers()

        # In the older versions, one host speaks for all the members on its link.
        self._repeats: dict[Address, int] = {}  # of a join, which use the answer's timer
        self._spoken_for: set[Address] = set()  # another host has reported these since we did

    def version(self, now: float) -> int:
        """In IGMP's numbers, where MLDv1 is 2."""
        forced = {(4, 1): 1, (4, 2): 2, (6, 1): 2}.get((self.address.version, self.forced), LATEST)
        return min(self.settings.version(self.address.version), self.querier.version(now), forced)

    def has_joined(self, group: Address) -> bool:
        return group in self._filters

    @property
    def _robustness(self) -> int:
        return self.querier.robustness or self.settings.robustness

    def set_filter(self, group: Address, new: Filter, now: float) -> None:
        old = self._filters.pop(group, NOTHING)
        if new != NOTHING:
            self._filters[group] = new
        if new != old:
            self._announce(group, old, new, now)
        if new == NOTHING:
            self._stop_answer(group)
            self._spoken_for.discard(group)

    def rejoin(self, now: float) -> None:
        """Reports every group as new, to a network that may have forgotten them."""
        for group, current in self._filters.items():
            self._announce(group, NOTHING, current, now)

    def _announce(self, group: Address, old: Filter, new: Filter, now: float) -> None:
        if self.version(now) == LATEST:
            pending = self._changes.setdefault(group, _Pending())
            if new.exclude != old.exclude:
                pending.mode, pending.sources = self._robustness, {}
            else:
                pending.sources |= dict.fromkeys(new.sources ^ old.sources, self._robustness)
            self._change_timers.set(group, now)
        elif old == NOTHING:
            self._stop_change(group)
            self._asked[group], self._repeats[group] = frozenset(), self.settings.robustness - 1
            self._answer_timers.set(group, now)
        elif new == NOTHING and group not in self._spoken_for:
            self._changes[group] = _Pending(mode=1)
            self._change_timers.set(group, now)

    def on_query(self, query: Query, now: float) -> Outcome:
        """Section 5.2."""
        if query.version < LATEST and (self.address.version, self.forced) == (6, 2):
            return Outcome.IGNORED  # MLDv2 is forced, and there is no falling back from it
        before = self.version(now)
        if query.version < LATEST or before == LATEST:
            self.querier.hear(query, now)
        version = self.version(now)
        if version < before == LATEST:
            for group in list(self._changes):
                self._stop_change(group)
        if version == 1 and query.version == LATEST:
            query = Query(1, IGMPV1_RESPONSE_TIME)

        if query.group is None and version == LATEST:
            when = now + self._rng.uniform(0, query.max_response)
            self._general_at = earliest((self._general_at, when))
        elif query.group is None:
            self._general_at = None
            for group in self._filters:
                self._answer(group, frozenset(), query.max_response, now)
        elif query.group in self._filters:
            asked = query.sources if version == LATEST else frozenset()
            self._answer(query.group, asked, query.max_response, now)
        return Outcome.ACCEPTED

    def _answer(self, group: Address, asked: frozenset[Address], within: float, now: float) -> None:
        if asked and not any(map(self._filters[group].wants, asked)):
            return
        earlier = self._asked.get(group, asked)
        sources = earlier | asked if earlier and asked else frozenset()
        is_few = len(sources) <= self.settings.sources_per_port
        self._asked[group] = sources if is_few else frozenset()
        self._repeats.pop(group, None)
        due = self._answer_timers.get(group)
        if due is None or due > now + within:
            self._answer_timers.set(group, now + self._rng.uniform(0, within))

    def on_report(self, report: Report) -> Outcome:
        """An older host's report makes ours needless, and then the leave is that host's to send."""
        (record,) = report.records
        if record.group not in self._filters:
            return Outcome.IGNORED
        self._stop_answer(record.group)
        self._spoken_for.add(record.group)
        return Outcome.ACCEPTED

    def _stop_answer(self, group: Address) -> None:
        self._answer_timers.set(group, None)
        self._asked.pop(group, None)
        self._repeats.pop(group, None)

    def _stop_change(self, group: Address) -> None:
        self._change_timers.set(group, None)
        self._changes.pop(group, None)

    def deadline(self) -> float | None:
        return earliest(
            (self._general_at, self._change_timers.first(), self._answer_timers.first())
        )

    def poll(self, now: float) -> list[Report]:
        records = [
            r for group in self._change_timers.expired(now) for r in self._change(group, now)
        ]
        if self._general_at is not None and self._general_at <= now:
            self._general_at = None
            records += [self._state(group, frozenset()) for group in self._filters]
        records += [self._due_answer(group, now) for group in self._answer_timers.expired(now)]

        version = self.version(now)
        if version < LATEST:
            records = [old for record in records for old in self._in_older_form(record, version)]
        else:
            records = [r for r in records if r.sources or r.kind not in _MEANINGLESS_IF_EMPTY]
        return [Report(version, tuple(records))] if records else []

    def describe(self, now: float) -> dict[str, Any]:
        is_igmp, version = self.address.version == 4, self.version(now)
        return {
            "protocol": "igmp" if is_igmp else "mld",
            "version": version if is_igmp else version - 1,
            "address": str(self.address),
            "groups": len(self._filters),
            "querier": self.querier.describe(),
        }

    def _due_answer(self, group: Address, now: float) -> Record:
        record = self._state(group, self._asked.pop(group))
        self._spoken_for.discard(group)
        if left := self._repeats.pop(group, 0):
            self._asked[group], self._repeats[group] = frozenset(), left - 1
            self._answer_timers.set(group, now + self._rng.uniform(0.1, OLDER_UNSOLICITED_INTERVAL))
        return record

    def _change(self, group: Address, now: float) -> list[Record]:
        pending, current = self._changes[group], self._filters.get(group, NOTHING)
        if pending.mode:
            pending.mode -= 1
            records = [
                Record(Kind.TO_EX if current.exclude else Kind.TO_IN, group, current.sources)
            ]
        else:
            wanted = frozenset(filter(current.wants, pending.sources))
            unwanted = frozenset(pending.sources) - wanted
            records = [Record(Kind.ALLOW, group, wanted), Record(Kind.BLOCK, group, unwanted)]
            pending.sources = {source: n - 1 for source, n in pending.sources.items() if n > 1}
        if pending.mode or pending.sources:
            self._change_timers.set(group, now + self._rng.uniform(0.1, UNSOLICITED_INTERVAL))
        else:
            del self._changes[group]
        return records

    def _state(self, group: Address, asked: frozenset[Address]) -> Record:
        current = self._filters.get(group, NOTHING)
        if asked and not current.exclude:
            return Record(Kind.IS_IN, group, frozenset(filter(current.wants, asked)))
        return Record(Kind.IS_EX if current.exclude else Kind.IS_IN, group, current.sources)

    def _in_older_form(self, record: Record, version: int) -> list[Record]:
        """These can name only the group. The proxy still filters the sources that arrive."""
        if record.group in self._filters:
            return [Record(Kind.IS_EX, record.group)]
        return [Record(Kind.TO_IN, record.group)] if version > 1 else []


_MEANINGLESS_IF_EMPTY = (Kind.IS_IN, Kind.ALLOW, Kind.BLOCK)
