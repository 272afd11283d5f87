"""The sender's side of joining, leaving and liveness (source-multicast, section 5.3). No I/O.

Each message is the SIDs of one operation, as a UDP payload between a receiver's port and the
sender's. A request counts only with a cookie that was sent to its source, so it cannot be forged.
"""

import hmac
import secrets
from collections.abc import Callable, Collection
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import Endpoint
from fancast.wire.ipv6 import MalformedError
from fancast.wire.source_multicast import Message, Operation, Status


class Decision(NamedTuple):
    """What to do about a request, and what to answer once it is done."""

    answer: bytes
    joins: bool = False
    leaves: bool = False


class Admission:
    def __init__(self, approve: Callable[[Endpoint], bool], misses: int) -> None:
        self._approve = approve
        self._most_misses = misses
        self._identifier = IPv6Address(secrets.randbits(128))
        self._secret = secrets.token_bytes(16)
        self._misses: dict[Endpoint, int] = {}

    def on_datagram(self, data: bytes, source: Endpoint, is_member: bool) -> Decision | None:
        try:
            request = Message.unpack(data)
        except MalformedError:
            return None
        cookie = self._cookie(source)
        if request.operation is Operation.ACKNOWLEDGEMENT and request.mark == cookie:
            self._misses.pop(source, None)
        if request.operation not in (Operation.JOIN, Operation.ACTIVE_LEAVING):
            return None

        def answer(status: Status) -> bytes:
            fields = (Operation.ACKNOWLEDGEMENT, request.serial, request.seq, status, cookie)
            return Message(self._identifier, *fields).pack()

        if (request.mark, request.identifier) != (cookie, self._identifier):
            return Decision(answer(Status.CHALLENGE))
        self._misses.pop(source, None)
        if request.operation is Operation.ACTIVE_LEAVING:
            return Decision(answer(Status.DONE), leaves=is_member)
        if is_member or self._approve(source):
            return Decision(answer(Status.DONE), joins=not is_member)
        return Decision(answer(Status.REFUSED))

    def inquire(
        self, members: Collection[Endpoint]
    ) -> tuple[dict[Endpoint, bytes], list[Endpoint]]:
        """One round: the inquiries to send, and the members that have been silent too long."""
        self._misses = {member: self._misses.get(member, 0) + 1 for member in members}
        inquiries = {
            member: Message(self._identifier, Operation.INQUIRY, mark=self._cookie(member)).pack()
            for member, misses in self._misses.items()
            if misses <= self._most_misses
        }
        return inquiries, [member for member in members if member not in inquiries]

    def _cookie(self, member: Endpoint) -> int:
        return int.from_bytes(hmac.digest(self._secret, str(member).encode(), "sha256")[:8])
