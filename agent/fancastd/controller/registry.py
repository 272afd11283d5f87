"""The authentication centre, and the MMC's groups, tokens and registrations (section 3.3)."""

import itertools
import secrets
from collections import Counter
from collections.abc import Callable
from http import HTTPStatus

from fancast.endpoint import Address
from fancast.wire import ip
from fancastd.controller import records
from fancastd.controller.ledger import Ledger
from fancastd.controller.records import (
    Enrolment,
    Group,
    Policy,
    Record,
    RefusalError,
    Registration,
    Role,
    Token,
)
from fancastd.controller.settings import Settings
from fancastd.controller.store import Store
from fancastd.timers import Timers

_DRAWS = 1000  # for a free MSI
_EXPIRIES_AT_ONCE = 20


class Registry:
    """Times are Unix times. Each method that refuses raises RefusalError, and changes nothing."""

    def __init__(
        self, store: Store, settings: Settings, on_removal: Callable[[Record], None]
    ) -> None:
        self.enrolments: dict[str, Enrolment] = {}  # by name
        self.routers: dict[str, Enrolment] = {}  # by RID
        self.groups: dict[str, Group] = {}  # by MSI
        self.counts: Counter[type] = Counter()
        self._settings = settings
        self._on_removal = on_removal
        self._owned: Counter[str] = Counter()
        self._members: Counter[str] = Counter()  # by group
        self._registrations: dict[tuple[str, str], Registration] = {}
        self._expiries: Timers[str] = Timers()
        self.ledger = Ledger(store, self._on_change)
        self.ledger.load()

    def enrol(self, name: str, address: str | None) -> str:
        if taken := self.enrolments.get(name) or self.routers.get(address or ""):
            raise RefusalError(
                HTTPStatus.CONFLICT, f"{taken.name} is enrolled already: expel it first"
            )
        credential, identity, digest = records.new_secret()
        self.ledger.add(Enrolment(identity, digest, name, address))
        return credential

    def expel(self, name: str) -> None:
        """Its groups stay, for whoever holds their primary tokens."""
        if name not in self.enrolments:
            raise RefusalError(HTTPStatus.NOT_FOUND, "no host or router has that name")
        self.ledger.remove(self.enrolments[name])

    def authenticate(self, credential: str) -> Enrolment | None:
        found = self.ledger.get(Enrolment, records.id_of(credential))
        return found if found and records.is_secret_of(found, credential) else None

    def create(
        self,
        host: Enrolment,
        msi: Address,
        trees: int,
        policy: Policy,
        share: Address | None,
        expires: float | None,
    ) -> tuple[Token, str]:
        limits, shared = self._settings.limits, self.groups.get(str(share))
        if not ip.is_routed_group(msi) or not any(
            msi in prefix for prefix in self._settings.groups
        ):
            ranges = ", ".join(map(str, self._settings.groups))
            raise RefusalError(
                HTTPStatus.UNPROCESSABLE_ENTITY, f"this MMC serves {ranges}, and not {msi}"
            )
        if str(msi) in self.groups:
            raise RefusalError(HTTPStatus.CONFLICT, f"the group {msi} exists")
        if share and (shared is None or shared.owner != host.name):
            raise RefusalError(HTTPStatus.FORBIDDEN, f"{share} is not a group of this host's")
        _check_room(len(self.groups), limits.groups, "groups")
        _check_room(self._owned[host.name], limits.groups_per_host, "groups_per_host")

        identity = records.new_id()
        how = (
            (shared.forest, shared.trees, *shared.policy) if shared else (identity, trees, *policy)
        )
        group = Group(identity, str(msi), host.name, *how)
        secret, identity, digest = records.new_secret()
        token = Token(identity, digest, group.id, "source", True, expires, None)
        self.ledger.add(group, token)
        return token, secret

    def free_msi(self, version: int | None) -> Address:
        ranges = [prefix for prefix in self._settings.groups if version in (None, prefix.version)]
        for prefix in ranges:
            for _ in range(_DRAWS):
                msi = prefix[secrets.randbelow(min(prefix.num_addresses, 2**31))]
                if str(msi) not in self.groups and ip.is_routed_group(msi):
                    return msi
        raise RefusalError(HTTPStatus.CONFLICT, "this MMC has no free group of that IP version")

    def token(self, msi: Address, secret: str, now: float, *, primary: bool = False) -> Token:
        """One answer for a wrong, a revoked and an expired one, and for no such group."""
        token, group = self.ledger.get(Token, records.id_of(secret)), self.groups.get(str(msi))
        is_valid = (
            token and group and token.group == group.id and records.is_secret_of(token, secret)
        )
        if token is None or not is_valid or (token.expires and token.expires <= now):
            raise RefusalError(
                HTTPStatus.FORBIDDEN, f"the token is wrong, revoked or expired, or not for {msi}"
            )
        if primary and not token.is_primary:
            raise RefusalError(HTTPStatus.FORBIDDEN, "only the primary source's token may do that")
        return token

    def grant(
        self, primary: Token, role: Role, expires: float, seats: int | None
    ) -> tuple[Token, str]:
        group = self.ledger[Group, primary.group]
        _check_room(
            self.ledger.count_children(group),
            self._settings.limits.tokens_per_group,
            "tokens_per_group",
        )
        secret, identity, digest = records.new_secret()
        token = Token(
            identity, digest, group.id, role, False, min(expires, primary.expires or expires), seats
        )
        self.ledger.add(token)
        return token, secret

    def revoke(self, primary: Token, identity: str) -> None:
        token = self.ledger.get(Token, identity)
        if token is None or token.group != primary.group:
            raise RefusalError(HTTPStatus.NOT_FOUND, "the group has no token with that ID")
        if token.is_primary:
            raise RefusalError(
                HTTPStatus.CONFLICT, "the primary token ends only with its group: delete that"
            )
        self.ledger.remove(token)

    def register(self, host: Enrolment, token: Token) -> Registration:
        if (token.id, host.id) not in self._registrations:
            if token.seats and self.ledger.count_children(token) >= token.seats:
                raise RefusalError(
                    HTTPStatus.FORBIDDEN, "other hosts have taken all of the token's seats"
                )
            _check_room(
                self._members[token.group],
                self._settings.limits.members_per_group,
                "members_per_group",
            )
            self.ledger.add(Registration(records.new_id(), token.id, host.id))
        return self._registrations[token.id, host.id]

    def deregister(self, host: Enrolment, token: Token) -> None:
        if registration := self._registrations.get((token.id, host.id)):
            self.ledger.remove(registration)

    def expire(self, now: float) -> None:
        """Removes only a few at a time, since each removal waits for the store's disk."""
        for identity in itertools.islice(self._expiries.expired(now), _EXPIRIES_AT_ONCE):
            token = self.ledger[Token, identity]
            self.ledger.remove(self.ledger[Group, token.group] if token.is_primary else token)

    def _on_change(self, record: Record, is_added: bool) -> None:
        def keep(table: dict, key: object) -> None:  # type: ignore[type-arg]
            if is_added:
                table[key] = record
            else:
                del table[key]

        if not is_added:
            self._on_removal(record)
        step = 1 if is_added else -1
        self.counts[type(record)] += step
        if isinstance(record, Enrolment):
            keep(self.enrolments, record.name)
            if record.address:
                keep(self.routers, record.address)
        elif isinstance(record, Group):
            keep(self.groups, record.msi)
            self._owned[record.owner] += step
        elif isinstance(record, Token):
            self._expiries.set(record.id, record.expires if is_added else None)
        else:
            keep(self._registrations, (record.token, record.enrolment))
            group = self.ledger[Token, record.token].group
            self._members[group] += step
            if not self._members[group]:
                del self._members[group]


def _check_room(count: int, limit: int, name: str) -> None:
    if count >= limit:
        raise RefusalError(HTTPStatus.CONFLICT, f"the MMC's limits.{name} is reached: {limit:,}")
