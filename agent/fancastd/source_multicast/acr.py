"""The ACR's process (sections 5.2.4, 5.3.3 and 5.3.5). No I/O."""

import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv6Address

from fancast.endpoint import Address, Endpoint
from fancast.wire.address_list import AddressList, Refusal
from fancast.wire.source_multicast import Flag, Message, Operation, Status
from fancastd.messages import Outcome, RefusedError
from fancastd.source_multicast.scr import ADDING, Send
from fancastd.source_multicast.soft_state import SoftState
from fancastd.timers import Timers

PAGE_LEN = 32
MAX_PAGES = 65536
REMOVAL_RETRY = 1.0


@dataclass
class StatusTuple:
    scr: IPv6Address
    sender: IPv6Address
    ipv4_sender: int
    mark: int
    born: int  # the serial of the operation that made it
    serial: int
    number: int = field(default_factory=lambda: secrets.randbits(32))
    # The D-FIB: in each page, the receivers and the serials that added them.
    pages: list[dict[Endpoint, int]] = field(default_factory=list)
    page_of: dict[Endpoint, int] = field(default_factory=dict)
    ports_of: Counter[Address] = field(default_factory=Counter)
    changed_pages: set[int] = field(default_factory=set)


class Acr:
    def __init__(self, allows: Callable[[Endpoint], bool]) -> None:
        self.bfr_id = 0
        self.mtu = 0xFFFF
        self.receivers_per_group = 4096
        self.ports_per_address = 1024
        self.tuples: SoftState[StatusTuple] = SoftState()
        self.outbox: list[Send] = []
        self.pages_in_use = 0  # by the kernel's maps; their writer keeps it current
        self._allows = allows
        self._removals: Timers[IPv6Address] = Timers()

    def on_operation(
        self, scr: IPv6Address, request: Message, now: float, *, sender_allowed: bool
    ) -> Outcome:
        """From a known SCR. Raises RefusedError."""
        addresses = request.addresses
        if addresses is None or addresses.sender is None:
            raise RefusedError(Outcome.BAD_HEADER)
        session = self.tuples.get(request.identifier)
        if session and (session.scr, session.mark) != (scr, request.mark):
            raise RefusedError(Outcome.WRONG_MARK)
        if session and request.serial < session.serial:
            return Outcome.IGNORED
        if request.operation is Operation.END:
            if session:
                self.tuples.end(request.identifier, now)
            return Outcome.ACCEPTED
        if not sender_allowed:
            raise self._refuse(scr, request, Status.REFUSED, Outcome.SENDER_DENIED)
        if request.status & Flag.APPENDED and (session is None or session.born < request.serial):
            session = self._append(scr, request, addresses.sender, addresses.origin)
        if session is None:
            raise self._refuse(scr, request, Status.UNKNOWN_SESSION, Outcome.UNKNOWN_SESSION)

        session.serial = request.serial
        self.tuples.renew(request.identifier, now)
        verdicts = self._apply(session, request, addresses)
        if session.changed_pages:
            self.tuples.changed.add(request.identifier)
        answer = AddressList(
            (), addresses.total, addresses.end, session.number, self.tuples.pace(), verdicts
        )
        bit = 1 << (self.bfr_id - 1)
        self.outbox.append(
            Send(scr, request.acknowledgement(mtu=self.mtu, bits=bit, addresses=answer))
        )
        self._removals.set(request.identifier, None if session.page_of else now)
        if Refusal.TABLE_FULL in verdicts:
            return Outcome.TABLE_FULL
        return Outcome.RECEIVER_DENIED if Refusal.DENIED in verdicts else Outcome.ACCEPTED

    def on_removal_acknowledgement(self, scr: IPv6Address, answer: Message) -> Outcome:
        session = self.tuples.get(answer.identifier)
        if session and (session.scr, session.mark) != (scr, answer.mark):
            raise RefusedError(Outcome.WRONG_MARK)
        if session is None or session.page_of or answer.serial < session.born:
            return Outcome.IGNORED
        self.tuples.remove(answer.identifier)
        return Outcome.ACCEPTED

    def deadline(self) -> float | None:
        return self._removals.first()

    def poll(self, now: float) -> None:
        for identifier in self._removals.expired(now):
            if session := self.tuples.get(identifier):
                fields = (Operation.ACR_REMOVAL, session.serial, None, 0, session.mark)
                self.outbox.append(Send(session.scr, Message(identifier, *fields)))
                self._removals.set(identifier, now + REMOVAL_RETRY)

    def _append(
        self, scr: IPv6Address, request: Message, sender: IPv6Address, ipv4_sender: int
    ) -> StatusTuple:
        """Whatever an earlier tuple held, its SCR has not been sending it content."""
        if request.identifier in self.tuples.inherited:
            raise self._refuse(scr, request, Status.UNKNOWN_SESSION, Outcome.UNKNOWN_SESSION)
        if self.tuples.is_full() and request.identifier not in self.tuples:
            raise self._refuse(scr, request, Status.TABLE_FULL, Outcome.TABLE_FULL)
        session = StatusTuple(
            scr, sender, ipv4_sender, request.mark, request.serial, request.serial
        )
        self.tuples.add(request.identifier, session)
        return session

    def _refuse(
        self, scr: IPv6Address, request: Message, status: Status, outcome: Outcome
    ) -> RefusedError:
        assert request.addresses
        part = AddressList((), request.addresses.total, request.addresses.end)
        self.outbox.append(Send(scr, request.acknowledgement(status, addresses=part)))
        return RefusedError(outcome)

    def _apply(self, session: StatusTuple, request: Message, addresses: AddressList) -> bytes:
        """The Gateway Judge: the SCR has said which ACR each address is for."""
        members = addresses.members()
        if request.operation in ADDING:
            return bytes(
                self._add(session, member) if result == self.bfr_id else 0
                for member, result in zip(members, addresses.results, strict=False)
            )
        for member in members if request.operation is Operation.DELETION else ():
            if (page := session.page_of.pop(member, None)) is not None:
                del session.pages[page][member]
                session.ports_of[member.address] -= 1
                if not session.ports_of[member.address]:
                    del session.ports_of[member.address]
                session.changed_pages.add(page)
        return b""

    def _add(self, session: StatusTuple, member: Endpoint) -> int:
        if not self._allows(member):
            return Refusal.DENIED
        page = session.page_of.get(member)
        if page is None:
            page = next((n for n, each in enumerate(session.pages) if len(each) < PAGE_LEN), None)
            is_full = page is None and self.pages_in_use >= MAX_PAGES
            is_full |= len(session.page_of) >= self.receivers_per_group
            if is_full or session.ports_of[member.address] >= self.ports_per_address:
                return Refusal.TABLE_FULL
            session.ports_of[member.address] += 1
        if page is None:
            page = len(session.pages)
            session.pages.append({})
        if session.pages[page].get(member) != session.serial:
            session.pages[page][member], session.page_of[member] = session.serial, page
            session.changed_pages.add(page)
        return self.bfr_id
