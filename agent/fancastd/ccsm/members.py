"""The ASR's members (section 3.4). No I/O.

The MMC approves a member's first join here, and sends its code. From then on the ASR checks its
messages by itself, so members stay while no controller runs.
"""

import hmac
import secrets
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire import channel
from fancast.wire.ccsm import Body, Verdict
from fancast.wire.channel import Envelope, Kind
from fancastd.messages import Outcome, RefusedError
from fancastd.timers import Timers

REFRESHES_PER_HOLD = 10
MAX_RECEIVERS = 512  # of one group
MAX_WAITING = 256  # on one port, for the MMC's word
PATIENCE = 2.0


class Place(NamedTuple):
    aid: Address
    ifindex: int
    mac: bytes


class Request(NamedTuple):
    place: Place
    port: int
    destination: Address
    data: bytes


class Reply(NamedTuple):
    to: Request
    body: Body
    code: bytes  # empty if it cannot be signed


@dataclass
class Member:
    msi: Address
    role: str
    expires: float | None  # on the agent's clock
    code: bytes = b""  # empty while it is known only from an earlier agent
    stamp: int = 0
    place: Place | None = None


class Members:
    def __init__(self, has_mmc: Callable[[Address], bool]) -> None:
        self.refresh_interval = 1.0
        self.per_port = 1024
        self.all: dict[int, Member] = {}
        self.by_group: dict[Address, dict[int, Member]] = defaultdict(dict)  # those with a place
        self.changed: set[Address] = set()
        self.replies: list[Reply] = []
        self.joins: list[tuple[Address, Request]] = []
        self.leaves: list[tuple[int, Member]] = []
        self._has_mmc = has_mmc
        self._secret = secrets.token_bytes(16)
        self._on_port: Counter[int] = Counter()
        self._waiting: dict[int, dict[Place, Request]] = defaultdict(dict)
        self._waiting_on_port: Counter[int] = Counter()
        self._waits: Timers[tuple[int, Place]] = Timers()
        self._holds: Timers[int] = Timers()

    def on_request(self, request: Request, now: float) -> Outcome:
        """Raises MalformedError or RefusedError."""
        envelope = Envelope.unpack(request.data)
        body, member = Body.unpack(envelope.body), self.all.get(envelope.sender)
        if body.msi.version != request.place.aid.version:
            raise self._refuse(request, Verdict.REFUSED, Outcome.BAD_ADDRESS)
        # The cookie ties a message to its host's place, so it is of no use anywhere else.
        if not hmac.compare_digest(body.cookie, self._cookie(request.place)):
            raise self._refuse(request, Verdict.CHALLENGE, Outcome.CHALLENGED)
        if member is None or not member.code:
            return self._ask_mmc(request, envelope, body.msi, now)
        source, destination = request.place.aid, request.destination
        if body.msi != member.msi or not channel.is_signed(
            request.data, member.code, source, destination
        ):
            raise self._refuse(request, Verdict.REFUSED, Outcome.BAD_SIGNATURE)
        if envelope.stamp <= member.stamp:
            raise self._refuse(request, Verdict.REFUSED, Outcome.REPLAYED)

        member.stamp = envelope.stamp
        if envelope.kind == Kind.MEMBER_LEAVE:
            self._end(envelope.sender)
        elif self._has_room(member, request.place):
            self._place(envelope.sender, request.place)
            self._hold(envelope.sender, now)
        else:
            self._end(envelope.sender)
            raise self._refuse(request, Verdict.FULL, Outcome.TABLE_FULL)
        self._reply(request, Verdict.ACCEPTED, member.code)
        return Outcome.ACCEPTED

    def approve(self, number: int, approved: Member, now: float) -> None:
        """Any host can name a member, so the requests that have waited are checked now."""
        member = self.all.setdefault(number, approved)
        member.code, member.expires = approved.code, approved.expires
        member.stamp = max(member.stamp, approved.stamp)
        self._hold(number, now)
        for request in list(self._waiting.get(number, {}).values()):
            self._stop_waiting(number, request.place)
            try:
                self.on_request(request, now)
            except RefusedError:
                continue

    def on_refusal(self, data: bytes) -> None:
        number = Envelope.unpack(data).sender
        for request in list(self._waiting.get(number, {}).values()):
            if request.data == data:
                self._stop_waiting(number, request.place)
                self._reply(request, Verdict.REFUSED)

    def restore(self, number: int, member: Member, place: Place) -> None:
        """Its messages cannot be checked until the MMC is heard, so only its token can expire."""
        self.all[number] = member
        self._place(number, place)
        self._holds.set(number, member.expires)

    def remove(self, number: int) -> None:
        if number in self.all:
            self._place(number, None)
            self._holds.set(number, None)
            del self.all[number]

    def places(self, msi: Address, role: str) -> Iterator[Place]:
        return (m.place for m in self.by_group.get(msi, {}).values() if m.role == role and m.place)

    def deadline(self) -> float | None:
        return self._holds.first()

    def poll(self, now: float) -> None:
        for number in self._holds.expired(now):
            self._end(number)
        for number, place in self._waits.expired(now):
            self._stop_waiting(number, place)

    def _ask_mmc(self, request: Request, envelope: Envelope, msi: Address, now: float) -> Outcome:
        number, place = envelope.sender, request.place
        if envelope.kind == Kind.MEMBER_LEAVE:
            raise self._refuse(request, Verdict.REFUSED, Outcome.IGNORED)
        if not self._has_mmc(msi):
            raise self._refuse(request, Verdict.NO_MMC, Outcome.NO_MMC)
        if self._waits.get((number, place)) is None:
            if self._waiting_on_port[place.ifindex] >= MAX_WAITING:
                raise self._refuse(request, Verdict.FULL, Outcome.TABLE_FULL)
            self._waiting_on_port[place.ifindex] += 1
        self._waiting[number][place] = request
        self._waits.set((number, place), now + PATIENCE)
        self.joins.append((msi, request))
        return Outcome.TO_MMC

    def _stop_waiting(self, number: int, place: Place) -> None:
        del self._waiting[number][place]
        if not self._waiting[number]:
            del self._waiting[number]
        self._waiting_on_port[place.ifindex] -= 1
        self._waits.set((number, place), None)

    def _has_room(self, member: Member, place: Place) -> bool:
        if member.place and member.place.ifindex == place.ifindex:
            return True
        is_new_receiver = member.role == "receiver" and member.place is None
        receivers = sum(1 for _ in self.places(member.msi, "receiver")) if is_new_receiver else 0
        return self._on_port[place.ifindex] < self.per_port and receivers < MAX_RECEIVERS

    def _hold(self, number: int, now: float) -> None:
        until, expires = now + REFRESHES_PER_HOLD * self.refresh_interval, self.all[number].expires
        self._holds.set(number, min(until, expires) if expires else until)

    def _place(self, number: int, place: Place | None) -> None:
        member = self.all[number]
        if member.place == place:
            return
        if member.place:
            self._on_port[member.place.ifindex] -= 1
            del self.by_group[member.msi][number]
        if place:
            self._on_port[place.ifindex] += 1
            self.by_group[member.msi][number] = member
        elif not self.by_group[member.msi]:
            del self.by_group[member.msi]
        member.place = place
        self.changed.add(member.msi)

    def _end(self, number: int) -> None:
        self.leaves.append((number, self.all[number]))
        self.remove(number)

    def _cookie(self, place: Place) -> bytes:
        return hmac.digest(self._secret, repr(place).encode(), "sha256")[:8]

    def _reply(self, request: Request, verdict: Verdict, code: bytes = b"") -> None:
        envelope = Envelope.unpack(request.data)
        fields = (self._cookie(request.place), verdict, self.refresh_interval, envelope.stamp)
        self.replies.append(Reply(request, Body(Body.unpack(envelope.body).msi, *fields), code))

    def _refuse(self, request: Request, verdict: Verdict, outcome: Outcome) -> RefusedError:
        self._reply(request, verdict)
        return RefusedError(outcome)
