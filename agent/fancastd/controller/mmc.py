"""The MMC while it leads: the routers' sessions, and where each member has joined (section 3.4)."""

import hmac
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from ipaddress import IPv6Address

from fancast.wire import channel
from fancast.wire.ccsm import Body
from fancast.wire.channel import Envelope, Kind
from fancast.wire.ipv6 import MalformedError
from fancastd.ccsm.protocol import Entries, Join, Receipt, Report, Request
from fancastd.controller import records
from fancastd.controller.records import Enrolment, Group, Record, RefusalError, Registration, Token
from fancastd.controller.registry import Registry
from fancastd.controller.routing import Routing
from fancastd.controller.settings import Settings
from fancastd.controller.store import Store

GRACE_INTERVALS = 5  # how long a new leader waits for one more router to report
MAX_CLOCK_LEAD_NS = 30 * 10**9


@dataclass
class _Session:
    id: str
    has_members: bool = False
    is_complete: bool = False
    knows_it: bool = False


class Mmc:
    def __init__(
        self,
        store: Store,
        settings: Settings,
        key: bytes,
        now: float,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Loads the registry. `clock` gives Unix time, and `now` is always a monotonic time."""
        self.settings = settings
        self.clock = clock
        self.routing = Routing(settings.routing)
        self.joins: Counter[str] = Counter()  # by their outcomes
        self.asr_of: dict[str, str] = {}  # the mapping system's: from a member to an RID
        self.aid_of: dict[str, str] = {}
        self._key = key
        self._members_at: dict[str, set[str]] = defaultdict(set)
        self._sessions: dict[str, _Session] = {}
        self._stamps: dict[str, int] = {}
        # What was signed before now may have been accepted by an earlier leader.
        self._first_stamp = int(clock() * 1e9)
        # Routers are timed by the seconds for which this MMC has been able to hear them. Neither
        # a long load nor a stall then makes them seem silent.
        self._listened, self._last_poll = 0.0, now
        self._grace = self._starts_by = GRACE_INTERVALS * settings.routing.report_interval
        self.registry = Registry(store, settings, self._on_removal)

    def code(self, registration: Registration) -> bytes:
        """It is derived, so the store holds nothing with which to join."""
        return hmac.digest(self._key, registration.id.encode(), "sha256")

    def on_report(self, rid: str, report: Report, now: float) -> Receipt:
        session, refused = self._sessions.get(rid), []
        if session is None or session.id != report.session:
            session = self._sessions[rid] = _Session(records.new_id())
            self.routing.outboxes[rid].send_all_again()
            self.routing.outboxes[rid].wake()
        elif session.has_members or report.members is not None:
            if rid not in self.routing.topology.reports:  # hundreds take a while to come back
                self._starts_by = self._listened + self._grace
            self.routing.topology.report(rid, report.status, self._listened_by(now))
            if report.members is not None:
                self._synchronise(rid, set(report.members))
                session.has_members = True
            for leave in report.leaves:
                if self.asr_of.get(leave.member) == rid:
                    self._stamps[leave.member] = max(leave.stamp, self._stamps.get(leave.member, 0))
                    self._place(leave.member, None)
            outcomes = [self._join(rid, join) for join in report.joins]
            self.joins.update(outcomes)
            refused = [index for index, outcome in enumerate(outcomes) if outcome != "accepted"]
        interval, groups = self.settings.routing.report_interval, self.settings.groups
        return Receipt(
            session=session.id,
            address=IPv6Address(rid),
            groups=groups,
            interval=interval,
            refused=refused,
        )

    def entries(self, rid: str, request: Request) -> tuple[Entries, bool]:
        """And whether they hold any news."""
        session, outbox = self._sessions.get(rid), self.routing.outboxes[rid]
        if session is None or session.id != request.session:
            raise RefusalError(HTTPStatus.CONFLICT, "the session has ended: send a report")
        outbox.acknowledge(request.applied)
        version, entries = outbox.batch()
        is_complete = session.is_complete and version == outbox.version
        is_news = bool(entries) or (is_complete and not session.knows_it)
        session.knows_it |= is_complete
        return Entries.model_construct(
            version=version, entries=entries, complete=is_complete
        ), is_news

    def poll(self, now: float) -> None:
        routing = self.routing
        self._listened, self._last_poll = self._listened_by(now), now
        self.registry.expire(self.clock())
        self.registry.ledger.sweep()
        for rid in routing.topology.expire(self._listened):
            self._forget(rid)
        has_heard_all = len(routing.topology.reports) == len(self.registry.routers)
        routing.is_running |= has_heard_all or self._starts_by <= self._listened
        routing.poll(self._listened)
        for rid, session in self._sessions.items() if routing.is_settled else ():
            if session.has_members and not session.is_complete:
                session.is_complete = True
                routing.outboxes[rid].wake()

    def _listened_by(self, now: float) -> float:
        """A gap between two polls counts for one report interval at most."""
        return self._listened + min(now - self._last_poll, self.settings.routing.report_interval)

    def _join(self, rid: str, join: Join) -> str:
        """Every member's is checked, and not only the first on its network."""
        try:
            envelope = Envelope.unpack(data := bytes.fromhex(join.message))
            msi = Body.unpack(envelope.body).msi
        except MalformedError:
            return "malformed"
        registration = self.registry.ledger.get(Registration, f"{envelope.sender:016x}")
        if (
            registration is None
            or envelope.kind != Kind.MEMBER_JOIN
            or self._role(registration.id)[0].msi != str(msi)
        ):
            return "not_registered"
        if not channel.is_signed(data, self.code(registration), join.source, join.destination):
            return "bad_signature"
        last = self._stamps.get(registration.id, self._first_stamp)
        if not last < envelope.stamp < self.clock() * 1e9 + MAX_CLOCK_LEAD_NS:
            return "replayed"
        self._stamps[registration.id], self.aid_of[registration.id] = (
            envelope.stamp,
            str(join.source),
        )
        self._place(registration.id, rid)
        return "accepted"

    def _synchronise(self, rid: str, listed: set[str]) -> None:
        """A router is trusted for the joins that an earlier leader approved."""
        for member in self._members_at[rid] - listed:
            self._place(member, None)
        for member in listed:
            if (
                self.registry.ledger.get(Registration, member)
                and self.asr_of.get(member, rid) == rid
            ):
                self._place(member, rid)
            else:
                self.routing.outboxes[rid].set(f"member/{member}", None, again=True)

    def _role(self, member: str) -> tuple[Group, Token]:
        ledger = self.registry.ledger
        token = ledger[Token, ledger[Registration, member].token]
        return ledger[Group, token.group], token

    def _place(self, member: str, rid: str | None) -> None:
        """A host that has moved gets its new branch before it loses the old."""
        (group, token), old = self._role(member), self.asr_of.pop(member, None)
        if rid:
            self.asr_of[member] = rid
            self._members_at[rid].add(member)
            if rid != old:
                self.routing.attach(group, token.role, rid)
            entry = {"msi": group.msi, "role": token.role, "expires": token.expires}
            code = self.code(self.registry.ledger[Registration, member]).hex()
            stamp = max(self._stamps.get(member, 0) - 1, 0)  # the ASR has yet to check the last
            self.routing.outboxes[rid].set(
                f"member/{member}", {**entry, "code": code, "stamp": stamp}, again=True
            )
        else:
            self.aid_of.pop(member, None)
        if old and old != rid:
            self._members_at[old].remove(member)
            self.routing.outboxes[old].set(f"member/{member}", None)
            self.routing.detach(group, token.role, old)

    def _forget(self, rid: str) -> None:
        for member in list(self._members_at[rid]):
            self._place(member, None)
        self._sessions.pop(rid, None)
        self.routing.topology.forget(rid)
        self.routing.outboxes.pop(rid, None)

    def _on_removal(self, record: Record) -> None:
        if isinstance(record, Registration):
            self._place(record.id, None)
            self._stamps.pop(record.id, None)
        elif isinstance(record, Enrolment) and record.address:
            self.routing.void(record.address, self.routing.forests.values())  # it knows their MGIs
            self._forget(record.address)
