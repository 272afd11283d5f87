"""The routers next to this one that carry multicast, and whether they still forward. No I/O.

A hello shows that a router's agent runs. When one is overdue, echoes take its place. The programs
answer those, so a router whose agent is down stays adjacent.
"""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fancast.endpoint import Address
from fancast.wire.channel import Role
from fancastd.messages import Outcome
from fancastd.timers import earliest
from fancastd.view import View

CARRYING = Role.OASIS | Role.CCSM
SUSPICION = 60.0  # how long a router that falls silent is missed; by then routes avoid it


class Key(NamedTuple):
    router: Address
    ifindex: int  # 0 for a tunnel


class Sighting(NamedTuple):
    key: Key
    mac: bytes
    roles: Role
    until: float


@dataclass
class Adjacency:
    mac: bytes
    roles: Role = Role.NONE
    hello_until: float = 0.0
    until: float = 0.0
    echo_at: float = 0.0
    has_said_farewell: bool = False
    is_alive: bool = True
    nonce: bytes = field(default_factory=lambda: secrets.token_bytes(8))


class Adjacencies:
    def __init__(self) -> None:
        self.all: dict[Key, Adjacency] = {}
        self.hold = 3.5

    def follow(self, sightings: Iterable[Sighting], view: View, now: float) -> None:
        for key, mac, roles, until in sightings:
            known = self.all.get(key)
            if roles & CARRYING and (known is None or known.hello_until != until):
                known = self.all.setdefault(key, Adjacency(mac))
                known.mac, known.roles, known.has_said_farewell = mac, roles, False
                known.hello_until = known.until = until
                known.echo_at = until - self.hold / 2
            elif known and not roles & CARRYING and known.hello_until != until:
                known.hello_until, known.has_said_farewell = until, True
        for key, known in list(self.all.items()):
            port = view.interfaces.get(key.ifindex)
            known.is_alive = now < known.until
            missed = 0.0 if known.has_said_farewell else SUSPICION
            if (key.ifindex and not (port and port.carrier)) or known.until + missed <= now:
                del self.all[key]

    def restore(self, key: Key, mac: bytes, roles: Role, now: float) -> None:
        self.all.setdefault(key, Adjacency(mac, roles, until=now + self.hold, echo_at=now))

    def on_echo_answer(self, router: Address, nonce: bytes, now: float) -> Outcome:
        for key, known in self.all.items():
            if (key.router, known.nonce) == (router, nonce):
                known.until, known.nonce = max(known.until, now + self.hold), secrets.token_bytes(8)
                return Outcome.ACCEPTED
        return Outcome.IGNORED

    def deadline(self) -> float | None:
        ends = (known.until for known in self.all.values() if known.is_alive)
        return earliest((*ends, *(known.echo_at for known in self.all.values())))

    def echoes(self, now: float) -> Iterator[tuple[Key, Adjacency]]:
        for key, known in self.all.items():
            if known.echo_at <= now:
                known.echo_at = now + self.hold / 5
                yield key, known

    def alive(self, role: Role = CARRYING) -> dict[Key, Adjacency]:
        return {
            key: known for key, known in self.all.items() if known.is_alive and known.roles & role
        }

    def silent_ports(self) -> set[int]:
        """Those on which every router has fallen silent."""
        return {key.ifindex for key in self.all if key.ifindex} - {
            key.ifindex for key in self.alive()
        }
