"""The router side of IGMP or MLD on one link: the querier, and the groups. No I/O.

Sections are those of RFC 3376.
"""

from collections.abc import Iterator

from fancast.endpoint import Address
from fancast.wire import ip
from fancast.wire.membership import LATEST, Kind, Query, Record, Report
from fancastd.edge.filters import NOTHING, Filter
from fancastd.edge.group import BLOCKED, Change, Group
from fancastd.edge.settings import EdgeSettings
from fancastd.messages import Outcome
from fancastd.timers import Timers, earliest

CORRECTION_INTERVAL = 1.0  # between queries that tell another router that it has lost


class Link:
    def __init__(self, address: Address, settings: EdgeSettings, now: float) -> None:
        self.address = address
        self.settings = settings
        self.fast_leave = False
        self.always_forward = False
        self.groups: dict[Address, Group] = {}
        self.changed: set[Address] = set()  # the groups whose filter is new
        self.other_querier: Address | None = None
        self.contested = False  # another router has queried here
        self.older_querier = False
        self._heard = Query(LATEST, 0)  # the other querier's last
        self._other_until = 0.0
        self._startup_queries = settings.robustness
        self._query_at = now
        self._queried_at = now
        self._timers: Timers[Address] = Timers()
        self._source_count = 0

    @property
    def version(self) -> int:
        return self.settings.version(self.address.version)

    @property
    def robustness(self) -> int:
        """A router that is not the querier takes this and the interval from it (section 4.1.6)."""
        return (self.other_querier and self._heard.robustness) or self.settings.robustness

    @property
    def query_interval(self) -> int:
        return (self.other_querier and self._heard.interval) or self.settings.query_interval

    @property
    def membership_interval(self) -> float:
        response = self._heard.max_response if self.other_querier else 0
        return self.robustness * self.query_interval + max(
            response, self.settings.response_interval
        )

    @property
    def other_querier_interval(self) -> float:
        return self.robustness * self.query_interval + self.settings.response_interval / 2

    def filter(self, address: Address) -> Filter:
        return self.groups[address].filter() if address in self.groups else NOTHING

    def restore(self, address: Address, known: Filter, now: float) -> None:
        """Takes over what an earlier agent knew. It stands until its hosts have been asked."""
        until = now + self.membership_interval
        timers = dict.fromkeys(known.sources, BLOCKED if known.exclude else until)
        self._apply(address, Group(), Change(until if known.exclude else None, timers))

    def restore_querier(self, other: Address | None, contested: bool, now: float) -> None:
        self.other_querier, self.contested = other, contested
        self._other_until = now + self.other_querier_interval

    def drop_denied(self) -> None:
        """After a change of the settings."""
        for address, group in list(self.groups.items()):
            any_source = group.group_timer is not None
            if self._refusal(address, any_source):
                self._apply(address, group, Change(None, {}))

    def on_query(self, source: Address, query: Query, now: float) -> Outcome:
        if source.is_unspecified:  # a snooping switch, which stands for no election (RFC 4541)
            return Outcome.IGNORED
        self.contested = True
        if query.group is None:
            self.older_querier = query.version < self.version
        if int(source) > int(self.other_querier or self.address):
            if query.group is None and self.other_querier is None:
                self._query_at = min(self._query_at, self._queried_at + CORRECTION_INTERVAL)
            return Outcome.IGNORED

        self.other_querier, self._startup_queries = source, 0
        if query.group is None:
            self._heard = query
        self._other_until = now + self.other_querier_interval
        if query.group and not query.suppress and (group := self.groups.get(query.group)):
            interval = max(query.max_response, self.settings.last_member_interval)
            if query.sources:
                group.lower_source_timers(query.sources, now + self.robustness * interval)
            else:
                group.lower_group_timer(now + self.robustness * interval)
            self._timers.set(query.group, group.deadline())
        return Outcome.ACCEPTED

    def on_report(self, source: Address, report: Report, now: float) -> Outcome:
        """A record that is refused changes nothing, and the others still count."""
        if report.version > self.version:
            return Outcome.IGNORED
        outcomes = [self._on_record(source, report.version, r, now) for r in report.records]
        refusals = (o for o in outcomes if o not in (Outcome.ACCEPTED, Outcome.IGNORED))
        return next(refusals, Outcome.ACCEPTED if Outcome.ACCEPTED in outcomes else Outcome.IGNORED)

    def deadline(self) -> float | None:
        own = self._other_until if self.other_querier else self._query_at
        return earliest((own, self._timers.first()))

    def poll(self, now: float) -> list[Query]:
        if self.other_querier and self._other_until <= now:
            self.other_querier, self._query_at = None, now
            self._await_answers(now)
        queries = []
        if self.other_querier is None and self._query_at <= now:
            self._startup_queries = max(0, self._startup_queries - 1)
            self._queried_at = now
            self._query_at = now + self.query_interval / (4 if self._startup_queries else 1)
            queries.append(self._query(self.settings.response_interval))
        for address in self._timers.expired(now):
            group = self.groups[address]
            if group.query_at is not None and group.query_at <= now:
                queries += self._specific_queries(address, group, now)
            before, count = group.filter(), len(group.sources)
            group.expire(now)
            self._settle(address, group, before, count)
        return queries

    def _await_answers(self, now: float) -> None:
        """By the RFCs' timers, a membership may end before a new querier's query is answered."""
        for address, group in self.groups.items():
            group.raise_timers(now + 2 * self.settings.response_interval)
            self._timers.set(address, group.deadline())

    def _refusal(self, address: Address, any_source: bool) -> Outcome | None:
        if not ip.is_routed_group(address):
            return Outcome.IGNORED
        if not self.settings.allows(address):
            return Outcome.GROUP_DENIED
        if any_source and self.settings.is_source_specific(address):  # RFC 4607, section 5.2
            return Outcome.SOURCE_REQUIRED
        return None

    def _on_record(self, source: Address, version: int, record: Record, now: float) -> Outcome:
        any_source = version < LATEST or record.kind in (Kind.IS_EX, Kind.TO_EX)
        if refusal := self._refusal(record.group, any_source):
            return refusal
        group = self.groups.get(record.group) or Group()
        mode = min(group.version(now), self.version)
        # Section 7.3.2. An older host's leave means nothing where no older host has reported.
        if (record.kind is Kind.BLOCK and mode < LATEST) or (
            record.kind is Kind.TO_IN and (mode == 1 or version < mode)
        ):
            return Outcome.IGNORED
        if record.kind is Kind.TO_EX and mode < LATEST:
            record = record._replace(sources=frozenset())

        until = now + self.membership_interval
        change = group.change(record, until)
        if limit := self._limit(record.group, group, change):
            return limit
        if version < LATEST and record.kind is Kind.IS_EX:
            group.older_hosts[version] = until
        if len(group.reporters) < 2:
            group.reporters.add(source)
        self._apply(record.group, group, change)
        # A switch that has won the election may never ask after a leave, so the forwarder does.
        if (self.other_querier is None or self.always_forward) and record.group in self.groups:
            self._ask(record.group, group, change, now)
        return Outcome.ACCEPTED

    def _limit(self, address: Address, group: Group, change: Change) -> Outcome | None:
        is_new = address not in self.groups and (change.group_timer or change.sources)
        if is_new and len(self.groups) >= self.settings.groups_per_port:
            return Outcome.GROUP_LIMIT
        growth = len(change.sources) - len(group.sources)
        if growth > 0 and self._source_count + growth > self.settings.sources_per_port:
            return Outcome.SOURCE_LIMIT
        return None

    def _apply(self, address: Address, group: Group, change: Change) -> None:
        before, count = group.filter(), len(group.sources)
        group.group_timer, group.sources = change.group_timer, change.sources
        self._settle(address, group, before, count)

    def _settle(self, address: Address, group: Group, before: Filter, count_before: int) -> None:
        self._source_count += len(group.sources) - count_before
        if group.filter() != before:
            self.changed.add(address)
        if group.is_empty():
            self.groups.pop(address, None)
            self._timers.set(address, None)
        else:
            self.groups[address] = group
            self._timers.set(address, group.deadline())

    def _ask(self, address: Address, group: Group, change: Change, now: float) -> None:
        """Section 6.6.3. With fast leave, a group's only known host is taken at its word."""
        at_once = self.fast_leave and len(group.reporters) == 1
        until = now if at_once else now + self.robustness * self.settings.last_member_interval
        lowered = group.lower_source_timers(change.query_sources, until)
        group.source_queries |= dict.fromkeys(lowered, self.robustness)
        asks_group = change.query_group and (group.group_timer or 0) > until
        if asks_group:
            group.lower_group_timer(until)
            group.group_queries = self.robustness
        if lowered or asks_group:
            group.query_at = now
            self._timers.set(address, group.deadline())

    def _specific_queries(self, address: Address, group: Group, now: float) -> Iterator[Query]:
        """A timer that a report has raised again is not to be lowered by those who listen."""
        interval = self.settings.last_member_interval
        soon = now + self.robustness * interval
        if group.group_queries:
            group.group_queries -= 1
            raised = (group.group_timer or 0) > soon
            yield self._query(interval)._replace(group=address, suppress=raised)
        asked = [s for s in group.source_queries if group.sources.get(s, BLOCKED) != BLOCKED]
        for raised in (True, False):
            if sources := frozenset(s for s in asked if (group.sources[s] > soon) == raised):
                yield self._query(interval)._replace(
                    group=address, sources=sources, suppress=raised
                )
        group.source_queries = {s: n - 1 for s in asked if (n := group.source_queries[s]) > 1}
        group.query_at = now + interval if group.group_queries or group.source_queries else None

    def _query(self, max_response: float) -> Query:
        return Query(
            self.version, max_response, robustness=self.robustness, interval=self.query_interval
        )
