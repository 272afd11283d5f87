"""The SCR's process (sections 5.2.2, 5.3.2 and 5.4). No I/O, and no receiver's address is kept.

The sender repeats each part of an operation until it is acknowledged. Each time, the SCR asks
again the ACRs that are missing from that part's temporary bit string.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Endpoint
from fancast.wire import source_multicast as wire
from fancast.wire.address_list import AddressList, Refusal
from fancast.wire.source_multicast import Flag, Message, Operation, Status
from fancastd.messages import Outcome, RefusedError
from fancastd.source_multicast.soft_state import SoftState

MAX_PARTS = 1024  # of one operation
ADDING = (Operation.NOTIFICATION, Operation.ADDITION)
_OPERATIONS = (*ADDING, Operation.DELETION, Operation.REFRESH)


class Send(NamedTuple):
    to: IPv6Address | None  # None: by BIER, to the message's route
    message: Message


@dataclass
class _Part:
    request: Message
    results: bytearray  # for each address, its ACR or why it has none
    needed: int
    temp_bit_string: int = 0


@dataclass
class StatusTuple:
    sender: IPv6Address
    nonce: int  # the sender's own filling of the mark, which it gets back in the mark's place
    ipv4_sender: int
    mark: int = field(default_factory=lambda: secrets.randbits(64))
    number: int = field(default_factory=lambda: secrets.randbits(32))
    bits: int = 0
    ended: bool = False

    # What the ACRs have said of themselves, by BFR-id.
    tuple_numbers: dict[int, int] = field(default_factory=dict)
    limits: dict[int, tuple[int, int]] = field(default_factory=dict)  # MTU and pace
    added_at: dict[int, int] = field(default_factory=dict)  # the serial of the last addition

    # The operation in hand.
    serial: int = 0
    operation: Operation | None = None
    original: int = 0  # the ACRs that had a tuple before it
    dropped: int = 0
    lost: bool = False
    parts: dict[int, _Part] = field(default_factory=dict)


class Scr:
    def __init__(
        self, acr_of: Callable[[IPv6Address, Endpoint], int], mtu_to: Callable[[int], int]
    ) -> None:
        """`acr_of` gives the BFR-id or a Refusal for a sender's receiver, and `mtu_to` the path
        MTU to an ACR."""
        self.tuples: SoftState[StatusTuple] = SoftState()
        self.outbox: list[Send] = []
        self._acr_of = acr_of
        self._mtu_to = mtu_to

    def on_request(
        self, sender: IPv6Address, request: Message, now: float, *, may_use_ipv4: bool
    ) -> Outcome:
        """From a sender that is allowed. Raises RefusedError."""
        if request.operation is Operation.DISCOVERY:
            self.outbox.append(Send(sender, request.acknowledgement()))
            return Outcome.ACCEPTED
        if request.operation is None:  # content that the programs had no tuple for
            known = request.identifier in self.tuples
            raise self._refuse(
                sender, request, None if known else Status.UNKNOWN_SESSION, Outcome.UNKNOWN_SESSION
            )
        if request.operation not in (*_OPERATIONS, Operation.END) or request.addresses is None:
            raise RefusedError(Outcome.BAD_HEADER)

        session = self._session(sender, request, request.addresses, may_use_ipv4)
        if request.serial < session.serial or session.ended:
            return Outcome.IGNORED
        if request.operation is Operation.END:
            session.ended = True
            self.tuples.end(request.identifier, now)
            self._ask(session, request, session.bits, Flag.NONE, b"")
            return Outcome.ACCEPTED
        self.tuples.renew(request.identifier, now)
        part = self._part(session, request, request.addresses)
        self._pursue(session, part, last_try=bool(request.status & Flag.LAST_TRY))
        return Outcome.ACCEPTED

    def on_acknowledgement(self, bfr_id: int, answer: Message) -> Outcome:
        """Figure 15."""
        session, addresses = self._marked_session(answer), answer.addresses or AddressList()
        part, bit = session.parts.get(addresses.end), wire.bit(bfr_id)
        if (
            answer.serial != session.serial
            or part is None
            or not self._missing(session, part) & bit
        ):
            return Outcome.IGNORED
        is_same = session.tuple_numbers.setdefault(bfr_id, addresses.origin) == addresses.origin
        if answer.status != Status.DONE or not is_same:
            self._give_up(answer.identifier, session, bit)
        else:
            part.temp_bit_string |= bit
            session.limits[bfr_id] = (answer.mtu, addresses.pace)
            for index, verdict in enumerate(addresses.results[: len(part.results)]):
                if part.results[index] == bfr_id and verdict > wire.MAX_BFR_ID:
                    part.results[index] = verdict
            if session.operation in ADDING:
                self._set_bits(answer.identifier, session, session.bits | bit)
        if session.lost or not self._missing(session, part):
            self._answer(session, part)
        return Outcome.ACCEPTED

    def on_removal(self, bfr_id: int, acr: IPv6Address, request: Message) -> Outcome:
        """Section 5.3.5. It is void if an addition has gone to that ACR since."""
        if request.identifier in self.tuples:
            session = self._marked_session(request)
            if request.serial <= session.added_at.get(bfr_id, 0):
                return Outcome.IGNORED
            session.original &= ~wire.bit(bfr_id)
            self._set_bits(request.identifier, session, session.bits & ~wire.bit(bfr_id))
        self.outbox.append(Send(acr, request.acknowledgement()))
        return Outcome.ACCEPTED

    def _marked_session(self, message: Message) -> StatusTuple:
        session = self.tuples.get(message.identifier)
        if session is None:
            raise RefusedError(Outcome.UNKNOWN_SESSION)
        if message.mark != session.mark:
            raise RefusedError(Outcome.WRONG_MARK)
        return session

    def _session(
        self, sender: IPv6Address, request: Message, addresses: AddressList, may_use_ipv4: bool
    ) -> StatusTuple:
        identifier, is_new = request.identifier, request.operation is Operation.NOTIFICATION
        session = self.tuples.get(identifier)
        if session and (session.sender, session.nonce) == (sender, request.mark):
            return session
        if session or (is_new and identifier in self.tuples.inherited):
            raise self._refuse(sender, request, Status.IDENTIFIER_IN_USE, Outcome.IDENTIFIER_IN_USE)
        if not is_new:
            raise self._refuse(sender, request, Status.UNKNOWN_SESSION, Outcome.UNKNOWN_SESSION)
        if self.tuples.is_full():
            raise self._refuse(sender, request, Status.TABLE_FULL, Outcome.TABLE_FULL)
        session = StatusTuple(sender, request.mark, addresses.origin if may_use_ipv4 else 0)
        self.tuples.add(identifier, session)
        return session

    def _refuse(
        self, sender: IPv6Address, request: Message, status: Status | None, outcome: Outcome
    ) -> RefusedError:
        if status is not None and request.operation is not Operation.END:
            self.outbox.append(Send(sender, request.acknowledgement(status)))
        return RefusedError(outcome)

    def _part(self, session: StatusTuple, request: Message, addresses: AddressList) -> _Part:
        if request.serial > session.serial:
            session.serial, session.operation = request.serial, request.operation
            session.original, session.dropped, session.parts = session.bits, 0, {}
        if request.operation is not session.operation:
            raise RefusedError(Outcome.BAD_HEADER)
        if addresses.end not in session.parts:
            if len(session.parts) >= MAX_PARTS:
                raise self._refuse(session.sender, request, Status.TABLE_FULL, Outcome.TABLE_FULL)
            results = bytearray(
                self._place(session, m) for m in addresses.members() if session.operation in ADDING
            )
            acrs = {result for result in results if 1 <= result <= wire.MAX_BFR_ID}
            session.added_at |= dict.fromkeys(acrs, request.serial)
            needed = wire.bit_string(acrs) if session.operation in ADDING else session.bits
            session.parts[addresses.end] = _Part(request, results, needed)
        return session.parts[addresses.end]

    def _place(self, session: StatusTuple, member: Endpoint) -> int:
        if member.address.version == 4 and not session.ipv4_sender:
            return Refusal.DENIED
        return self._acr_of(session.sender, member)

    def _missing(self, session: StatusTuple, part: _Part) -> int:
        """An ACR that has been removed meanwhile owes no answer, unless it is to add."""
        needed = part.needed if session.operation in ADDING else part.needed & session.bits
        return needed & ~part.temp_bit_string & ~session.dropped

    def _pursue(self, session: StatusTuple, part: _Part, *, last_try: bool) -> None:
        missing = self._missing(session, part)
        if missing and last_try:
            self._give_up(part.request.identifier, session, missing)
        if session.lost or not self._missing(session, part):
            self._answer(session, part)
            return
        self._ask(session, part.request, missing & session.original, Flag.NONE, bytes(part.results))
        self._ask(
            session, part.request, missing & ~session.original, Flag.APPENDED, bytes(part.results)
        )

    def _give_up(self, identifier: IPv6Address, session: StatusTuple, acrs: int) -> None:
        """An appended ACR can be left out. An original one may still be copying, or may not."""
        session.lost |= bool(acrs & session.original)
        session.dropped |= acrs & ~session.original
        self._set_bits(identifier, session, session.bits & ~session.dropped)
        for bfr_id in wire.bfr_ids(session.dropped):
            session.tuple_numbers.pop(bfr_id, None)

    def _set_bits(self, identifier: IPv6Address, session: StatusTuple, bits: int) -> None:
        for bfr_id in wire.bfr_ids(session.bits & ~bits):
            del session.tuple_numbers[bfr_id], session.limits[bfr_id]
        if bits != session.bits:
            session.bits = bits
            self.tuples.changed.add(identifier)

    def _ask(
        self, session: StatusTuple, request: Message, route: int, flags: Flag, results: bytes
    ) -> None:
        if route and request.addresses:
            addresses = replace(
                request.addresses,
                origin=session.ipv4_sender,
                results=results,
                sender=session.sender,
            )
            fields = (request.operation, request.serial, None, flags, session.mark)
            self.outbox.append(
                Send(None, Message(request.identifier, *fields, route=route, addresses=addresses))
            )

    def _answer(self, session: StatusTuple, part: _Part) -> None:
        """It has the sender's nonce where the ACRs' acknowledgements had the mark."""
        assert part.request.addresses
        mtu = min((min(self._mtu_to(i), m) for i, (m, _) in session.limits.items()), default=0xFFFF)
        pace = max((self.tuples.pace(), *(pace for _, pace in session.limits.values())))
        asked = part.request.addresses
        addresses = AddressList(
            (), asked.total, asked.end, session.number, pace, bytes(part.results)
        )
        status = Status.ACR_LOST if session.lost else Status.DONE
        answer = part.request.acknowledgement(
            status, mtu=mtu, bits=session.dropped, addresses=addresses
        )
        self.outbox.append(Send(session.sender, answer))
