"""What the registry holds. Each record is one document in the store."""

import hashlib
import hmac
import secrets
from dataclasses import dataclass
from typing import Literal, NamedTuple

Role = Literal["receiver", "source"]


class Policy(NamedTuple):
    """What each link of a tree must offer."""

    min_bandwidth: float = 0
    max_delay: float | None = None


@dataclass(frozen=True)
class Enrolment:
    id: str
    digest: str
    name: str
    address: str | None  # a router's RID


@dataclass(frozen=True)
class Group:
    id: str
    msi: str
    owner: str  # a name
    forest: str  # groups with the same one share their trees
    trees: int
    min_bandwidth: float
    max_delay: float | None

    @property
    def policy(self) -> Policy:
        return Policy(self.min_bandwidth, self.max_delay)


@dataclass(frozen=True)
class Token:
    id: str
    digest: str
    group: str
    role: Role
    is_primary: bool
    expires: float | None
    seats: int | None


@dataclass(frozen=True)
class Registration:
    id: str
    token: str
    enrolment: str


Record = Enrolment | Group | Token | Registration


def new_id() -> str:
    return secrets.token_hex(8)


def new_secret() -> tuple[str, str, str]:
    """A secret, its ID and its digest. It is random throughout, so it needs no slow hash."""
    secret = f"{(identity := new_id())}.{secrets.token_urlsafe(32)}"
    return secret, identity, digest(secret)


def id_of(secret: str) -> str:
    return secret.partition(".")[0]


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def is_secret_of(record: Enrolment | Token, secret: str) -> bool:
    return hmac.compare_digest(record.digest, digest(secret))


class RefusalError(Exception):
    """Its message never holds a secret."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
