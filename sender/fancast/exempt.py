"""Keeps from a scheme the members that the host's own policy covers, and adds them as unicast."""

import dataclasses

from fancast.endpoint import Endpoint
from fancast.host_policy import Claims
from fancast.scheme import Incoming, Layout, Outgoing, Scheme, Tree


class Exempting(Scheme):
    def __init__(self, scheme: Scheme) -> None:
        self.name, self.revision = scheme.name, 0
        self.uses_raw, self.uses_udp = scheme.uses_raw, scheme.uses_udp
        self.ipv4_protocols = scheme.ipv4_protocols
        self._scheme = scheme
        self._claims = Claims()
        self._served: dict[Endpoint, None] = {}  # by the scheme
        self._exempt: dict[Endpoint, str] = {}  # and why
        self._followed = scheme.revision
        self._layouts: dict[int, tuple[Layout, Layout]] = {}  # by the id() of the scheme's own

    def set_claims(self, claims: Claims, now: float) -> None:
        before, self._claims = self._claims, claims
        for member in [*self._served, *self._exempt] if claims != before else ():
            if claims.reason(member) != self._exempt.get(member):
                self.remove(member, now)
                self.add(member, now)

    def add(self, member: Endpoint, now: float) -> None:
        if reason := self._claims.reason(member):
            self._exempt[member] = reason
        else:
            self._served[member] = None
            self._scheme.add(member, now)
        self._follow(has_changed=bool(reason))

    def remove(self, member: Endpoint, now: float) -> None:
        if not (reason := self._exempt.pop(member, None)):
            del self._served[member]
            self._scheme.remove(member, now)
        self._follow(has_changed=bool(reason))

    def receive(self, packet: Incoming, now: float) -> None:
        self._scheme.receive(packet, now)
        self._follow()

    def poll(self, now: float) -> list[Outgoing]:
        outgoing = self._scheme.poll(now)
        self._follow()
        return outgoing

    def deadline(self) -> float | None:
        return self._scheme.deadline()

    def ready(self) -> bool:
        return self._scheme.ready()

    def lingers(self, member: Endpoint) -> bool:
        return self._scheme.lingers(member)

    def farewell(self) -> list[Outgoing]:
        return self._scheme.farewell()

    def name_for(self, size: int) -> str:
        return self._scheme.name_for(size)

    def layout(self, size: int) -> Layout:
        """Sizes that share a layout of the scheme's share this one too."""
        own = self._scheme.layout(size)
        if not self._exempt:
            return own
        if id(own) not in self._layouts:
            whole = dataclasses.replace(own, unicast=[*own.unicast, *self._exempt])
            self._layouts[id(own)] = own, whole
        return self._layouts[id(own)][1]

    def tree(self) -> Tree:
        own = self._scheme.tree()
        alone = dict.fromkeys([*own.receivers, *(member.address for member in self._exempt)])
        return Tree(list(alone), own.branches) if self._exempt else own

    def why_unicast(self, member: Endpoint, size: int) -> str:
        return self._exempt.get(member) or self._scheme.why_unicast(member, size)

    def _follow(self, *, has_changed: bool = False) -> None:
        if has_changed or self._followed != self._scheme.revision:
            self._followed, self._layouts = self._scheme.revision, {}
            self.revision += 1
