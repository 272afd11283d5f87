"""One session at an SCR: its operations, one at a time, and the members that they have placed.

An added member is *staged* until content is tagged with its operation's serial. Only then do the
ACRs copy to it, so it leaves unicast between one datagram and the next.
"""

from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Endpoint
from fancast.wire import address_list
from fancast.wire import source_multicast as wire
from fancast.wire.address_list import AddressList, Refusal
from fancast.wire.source_multicast import Flag, Message, Operation, Status

WINDOW = 16  # parts that await their acknowledgement
TRIES_PER_TIMEOUT = 5
PATIENT_TRIES, ALL_TRIES = 10, 15  # those in between are last tries
MOST_IN_OPERATION = 8192


class Peers(NamedTuple):
    scr: IPv6Address
    source: IPv6Address
    ipv4_source: int
    mtu: int  # as far as the SCR


@dataclass
class _Part:
    addresses: AddressList
    tries: int = 0
    due: float = 0.0


@dataclass
class _Running:
    operation: Operation
    unsent: deque[AddressList]
    parts: dict[int, _Part] = field(default_factory=dict)  # by their End Address Number
    results: dict[Endpoint, int] = field(default_factory=dict)
    dropped: int = 0  # the ACRs that the SCR has given up on


class Session:
    def __init__(
        self,
        identifier: IPv6Address,
        nonce: int,
        peers: Peers,
        timeout: float,
        members: Collection[Endpoint],
    ) -> None:
        """`members` is a live view. Its owner calls note() for each change."""
        self.identifier = identifier
        self.peers = peers
        self.live: set[Endpoint] = set()
        self.staged: set[Endpoint] = set()
        self.missing = set(members)  # those that are not live
        self.surplus: set[Endpoint] = set()  # live or staged, and no members any more
        self.refused: dict[Endpoint, Refusal] = {}  # for the owner to take
        self.tag = 0
        self.serial = 0
        self.mtu = peers.mtu
        self.pace = 0
        self.failure: Status | None = None
        self.silent = False  # the SCR has stopped answering
        self._members = members
        self._nonce = nonce
        self._retry = timeout / TRIES_PER_TIMEOUT
        self._tuple_number: int | None = None
        self._running: _Running | None = None

    @property
    def operation(self) -> Operation | None:
        return self._running.operation if self._running else None

    @property
    def is_broken(self) -> bool:
        return self.silent or self.failure is not None

    def begin(self, operation: Operation, members: Iterable[Endpoint] = ()) -> None:
        self.serial += 1
        self._running = _Running(
            operation, deque(address_list.cut(members, self.peers.ipv4_source))
        )

    def note(self, member: Endpoint) -> None:
        is_wanted, is_live = member in self._members, member in self.live
        is_surplus = not is_wanted and (is_live or member in self.staged)
        (self.missing.add if is_wanted and not is_live else self.missing.discard)(member)
        (self.surplus.add if is_surplus else self.surplus.discard)(member)

    def activate(self) -> None:
        self.live |= self.staged
        self.missing -= self.staged
        self.staged, self.tag = set(), self.serial

    def farewell(self) -> Message:
        """Sent once. If it is lost, the routers' state expires."""
        serial = min(self.serial + 1, wire.MAX_SERIAL)
        return Message(
            self.identifier, Operation.END, serial, mark=self._nonce, addresses=AddressList()
        )

    def deadline(self) -> float | None:
        running = self._running
        if running is None:
            return None
        if running.unsent and len(running.parts) < WINDOW:
            return 0.0
        return min(part.due for part in running.parts.values())

    def poll(self, now: float) -> list[Message]:
        running, messages = self._running, []
        if running is None:
            return []
        while running.unsent and len(running.parts) < WINDOW:
            addresses = running.unsent.popleft()
            running.parts[addresses.end] = _Part(addresses)
        for part in running.parts.values():
            if part.due > now:
                continue
            if part.tries == ALL_TRIES:
                self.silent, self._running = True, None
                return []
            part.tries, part.due = part.tries + 1, now + self._retry
            flags = Flag.LAST_TRY if part.tries > PATIENT_TRIES else Flag.NONE
            message = Message(
                self.identifier,
                running.operation,
                self.serial,
                None,
                flags,
                self._nonce,
                addresses=part.addresses,
            )
            messages.append(message)
        return messages

    def on_acknowledgement(self, answer: Message) -> None:
        """It must have the nonce, but for the answer to content, which carries none."""
        if answer.status == Status.UNKNOWN_SESSION and not answer.serial and self.tag:
            self._fail(Status.UNKNOWN_SESSION)
        running, addresses = self._running, answer.addresses or AddressList()
        if running is None or (answer.mark, answer.serial) != (self._nonce, self.serial):
            return
        if answer.status != Status.DONE:
            self._fail(Status(answer.status) if answer.status in tuple(Status) else Status.REFUSED)
            return
        part = running.parts.get(addresses.end)
        members = part.addresses.members() if part else []
        adds = running.operation in (Operation.NOTIFICATION, Operation.ADDITION)
        if part is None or (adds and len(addresses.results) != len(members)):
            return
        if self._tuple_number not in (None, addresses.origin):  # the SCR has started afresh
            self._fail(Status.UNKNOWN_SESSION)
            return

        self._tuple_number, self.pace = addresses.origin, addresses.pace
        self.mtu = min(self.peers.mtu, answer.mtu)
        running.results |= zip(
            members, addresses.results if adds else bytes(len(members)), strict=True
        )
        running.dropped |= answer.bits or 0
        del running.parts[addresses.end]
        if not running.parts and not running.unsent:
            self._finish(running, adds)

    def _finish(self, running: _Running, adds: bool) -> None:
        self._running = None
        for member, result in running.results.items():
            if not adds:
                self.live.discard(member)
                self.staged.discard(member)
            elif not 1 <= result <= wire.MAX_BFR_ID:
                self.refused[member] = (
                    Refusal(result) if result in tuple(Refusal) else Refusal.DENIED
                )
            elif running.dropped & wire.bit(result):
                self.refused[member] = Refusal.NO_ANSWER
            else:
                self.staged.add(member)
            self.note(member)

    def _fail(self, status: Status) -> None:
        self.failure, self._running = status, None
