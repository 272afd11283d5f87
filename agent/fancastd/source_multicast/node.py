"""A router's SCR and ACR together: which of them a message is for, and what leaves. No I/O."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from ipaddress import IPv6Address

from fancast.endpoint import Address, Endpoint
from fancast.kernel.selector import Selector
from fancast.wire import source_multicast as wire
from fancast.wire.address_list import Refusal
from fancast.wire.source_multicast import SPECIAL_SEQUENCE, Message, Operation
from fancastd.config import Allow
from fancastd.messages import Outcome, RefusedError
from fancastd.prefixes import PrefixTable
from fancastd.source_multicast.acr import Acr
from fancastd.source_multicast.scr import Scr, Send
from fancastd.source_multicast.settings import Overlay, SourceMulticastSettings
from fancastd.timers import earliest


class Node:
    overlay: Overlay

    def __init__(self, mtu_to: Callable[[int], int], on_refusal: Callable[[str], None]) -> None:
        """`on_refusal` hears why one role has refused the other's message."""
        self.name: IPv6Address | None = None  # its address in the table, if it has one there
        self.scr = Scr(self._acr_of, mtu_to)
        self.acr = Acr(lambda member: bool(self._receivers.get(member.address)))
        self._on_refusal = on_refusal
        self._guards: frozenset[Selector] = frozenset()

    def configure(
        self, settings: SourceMulticastSettings, allow: Allow, name: IPv6Address | None
    ) -> None:
        self.name, self.overlay = name, Overlay(settings)
        self._routers = settings.routers
        self._senders = PrefixTable(dict.fromkeys(allow.senders, True))
        self._receivers = PrefixTable(dict.fromkeys(allow.receivers, True))
        self.acr.bfr_id = (name and self.overlay.bfr_ids[name]) or 0
        self.acr.receivers_per_group = settings.receivers_per_group
        self.acr.ports_per_address = settings.ports_per_address
        for tuples in (self.scr.tuples, self.acr.tuples):
            tuples.lifetime, tuples.limit = settings.lifetime, settings.groups

    def set_guards(self, guards: frozenset[Selector]) -> None:
        """These are the datagrams that this router's IPsec policies and routing rules must see.

        A copy for another ACR would hide them, so their receivers are left to unicast. The SCR
        keeps no receiver's address, so it ends each session that a new guard may concern. The
        sender is told of that with its next datagram, and sets up what is still allowed.
        """
        added, self._guards = guards - self._guards, guards
        concerned = wire.bit_string(
            router.bfr_id
            for router in self._routers
            if router.bfr_id
            and router.bfr_id != self.acr.bfr_id
            and any(g.destinations.overlaps(prefix) for g in added for prefix in router.prefixes)
        )
        for identifier, session in list(self.scr.tuples.items()):
            if session.bits & concerned:
                self.scr.tuples.remove(identifier)

    def _acr_of(self, sender: IPv6Address, member: Endpoint) -> int:
        bfr_id = self.overlay.acr_of(member.address)
        is_elsewhere = bfr_id not in (0, self.acr.bfr_id)
        if is_elsewhere and any(guard.may_match_udp(sender, member) for guard in self._guards):
            return Refusal.DENIED
        return bfr_id

    def allows(self, sender: Address) -> bool:
        return bool(self._senders.get(sender))

    def drop_refused(self) -> None:
        """The next refresh tells their senders, who set up what is still allowed."""
        for identifier, session in list(self.acr.tuples.items()):
            receivers = (self._receivers.get(member.address) for member in session.page_of)
            if not (self.name and self.allows(session.sender) and all(receivers)):
                self.acr.tuples.remove(identifier)

    def deadline(self) -> float | None:
        return earliest(
            (self.scr.tuples.deadline(), self.acr.tuples.deadline(), self.acr.deadline())
        )

    def poll(self, now: float) -> None:
        self.scr.tuples.expire(now)
        self.acr.tuples.expire(now)
        self.acr.poll(now)

    def on_router_message(self, source: IPv6Address, message: Message, now: float) -> Outcome:
        """One whose signature is good. Raises RefusedError."""
        if source not in self.overlay.bfr_ids:
            raise RefusedError(Outcome.ROUTER_DENIED)
        bfr_id = self.overlay.bfr_ids[source]
        is_answer = message.operation is Operation.ACKNOWLEDGEMENT
        if is_answer and message.seq == SPECIAL_SEQUENCE[Operation.ACR_REMOVAL]:
            return self.acr.on_removal_acknowledgement(source, message)
        if is_answer and bfr_id:
            return self.scr.on_acknowledgement(bfr_id, message)
        if message.operation is Operation.ACR_REMOVAL and bfr_id:
            return self.scr.on_removal(bfr_id, source, message)
        if message.route is None or not self.acr.bfr_id:
            return Outcome.IGNORED
        sender = message.addresses and message.addresses.sender
        is_allowed = bool(sender and self.allows(sender))
        return self.acr.on_operation(source, message, now, sender_allowed=is_allowed)

    def outgoing(self, now: float) -> list[Send]:
        """What one role has for the other takes no packet."""
        leaving: list[Send] = []
        while sends := self.scr.outbox + self.acr.outbox:
            self.scr.outbox, self.acr.outbox = [], []
            leaving += (rest for send in sends for rest in self._keep_own_part(send, now))
        return leaving

    def _keep_own_part(self, send: Send, now: float) -> Iterator[Send]:
        to, message = send
        if self.name is None:
            return
        own_bit = (message.route or 0) & wire.bit(self.acr.bfr_id) if self.acr.bfr_id else 0
        if to == self.name or own_bit:
            try:
                self.on_router_message(self.name, message, now)
            except RefusedError as error:
                self._on_refusal(error.reason)
        if message.route:
            message = replace(message, route=message.route & ~own_bit)
        if to != self.name and message.route != 0:
            yield Send(to, message)
