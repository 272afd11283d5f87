"""The host side of IGMP or MLD, which a proxy plays on its upstream link (RFC 4605). No I/O.

The kernel's own host side would leave every group when the agent stops. Sections are those of
RFC 3376.
"""

import random
from dataclasses import dataclass, field

from fancast.endpoint import Address
from fancast.wire.membership import LATEST, Kind, Query, Record, Report
from fancastd.edge.filters import NOTHING, Filter
from fancastd.edge.settings import EdgeSettings
from fancastd.messages import Outcome
from fancastd.timers import Timers, earliest

UNSOLICITED_INTERVAL = 1.0


@dataclass
class _Pending:
    """How many more times each part of a change is to be reported (section 5.1)."""

    mode: int = 0
    sources: dict[Address, int] = field(default_factory=dict)


class Upstream:
    def __init__(self, address: Address, settings: EdgeSettings, rng: random.Random) -> None:
        self.address = address
        self.settings = settings
        self._rng = rng
        self._filters: dict[Address, Filter] = {}
        self._older_queriers: dict[int, float] = {}
        self._changes: dict[Address, _Pending] = {}
        self._change_timers: Timers[Address] = Timers()
        self._general_at: float | None = None
        self._asked: dict[Address, frozenset[Address]] = {}  # no sources: about the group
        self._answer_timers: Timers[Address] = Timers()

    def version(self, now: float) -> int:
        """Section 7.2.1."""
        heard = (version for version, until in self._older_queriers.items() if until > now)
        return min((self.settings.version(self.address.version), *heard))

    def set_filter(self, group: Address, new: Filter, now: float) -> None:
        old = self._filters.pop(group, NOTHING)
        if new != NOTHING:
            self._filters[group] = new
        if new == old or (self.version(now) < LATEST and NOTHING not in (new, old)):
            return
        pending = self._changes.setdefault(group, _Pending())
        if new.exclude != old.exclude or self.version(now) < LATEST:
            pending.mode, pending.sources = self.settings.robustness, {}
        else:
            pending.sources |= dict.fromkeys(new.sources ^ old.sources, self.settings.robustness)
        self._change_timers.set(group, now)

    def on_query(self, query: Query, now: float) -> Outcome:
        """Section 5.2."""
        settings = self.settings
        if query.version < LATEST and query.group is None:
            present = settings.robustness * settings.query_interval + query.max_response
            self._older_queriers[query.version] = now + present
        when = now + self._rng.uniform(0, query.max_response)
        if self._general_at is not None and self._general_at <= when:
            return Outcome.ACCEPTED
        if query.group is None:
            self._general_at = when
        elif query.group in self._filters:
            earlier = self._asked.get(query.group, query.sources)
            sources = earlier | query.sources if earlier and query.sources else frozenset()
            self._asked[query.group] = (
                sources if len(sources) <= settings.sources_per_port else frozenset()
            )
            due = earliest((when, self._answer_timers.get(query.group)))
            self._answer_timers.set(query.group, due)
        return Outcome.ACCEPTED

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
        records += [self._state(g, self._asked.pop(g)) for g in self._answer_timers.expired(now)]

        version = self.version(now)
        if version < LATEST:
            records = [old for record in records for old in self._in_older_form(record, version)]
        else:
            records = [r for r in records if r.sources or r.kind not in _MEANINGLESS_IF_EMPTY]
        return [Report(version, tuple(records))] if records else []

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
        if asked:
            return Record(Kind.IS_IN, group, frozenset(filter(current.wants, asked)))
        return Record(Kind.IS_EX if current.exclude else Kind.IS_IN, group, current.sources)

    def _in_older_form(self, record: Record, version: int) -> list[Record]:
        """These can name only the group, which for a source-specific one is forbidden."""
        if self.settings.is_source_specific(record.group):
            return []
        if record.group in self._filters:
            return [Record(Kind.IS_EX, record.group)]
        return [Record(Kind.TO_IN, record.group)] if version > 1 else []


_MEANINGLESS_IF_EMPTY = (Kind.IS_IN, Kind.ALLOW, Kind.BLOCK)
