"""The requests and answers of the API for hosts and for the operator."""

from ipaddress import IPv6Address
from typing import Annotated, Literal

from pydantic import Field, IPvAnyAddress, IPvAnyNetwork

from fancastd.ccsm.protocol import Id, Model
from fancastd.controller.records import Role

Lifetime = Annotated[float, Field(gt=0, le=10 * 366 * 86400, description="Seconds.")]
Name = Annotated[str, Field(pattern="^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$")]


class Problem(Model):
    detail: str


class Done(Model):
    pass


class Service(Model):
    groups: list[IPvAnyNetwork]


class NewEnrolment(Model):
    name: Name
    address: IPv6Address | None = Field(
        default=None, description="A router's RID. A host has none."
    )


class Credential(Model):
    credential: str


class LinkPolicy(Model):
    min_bandwidth: Annotated[float, Field(ge=0, le=10**9, description="Mbit/s.")] = 0
    max_delay: Annotated[float, Field(ge=0, le=10**6, description="Milliseconds.")] | None = None


class NewGroup(Model):
    group: IPvAnyAddress | None = Field(default=None, description="By default the MMC chooses.")
    version: Literal[4, 6] | None = None
    trees: Annotated[int, Field(ge=1, le=4)] = 1
    share: IPvAnyAddress | None = Field(
        default=None, description="It takes that group's trees and policy."
    )
    policy: LinkPolicy = LinkPolicy()
    lifetime: Lifetime | None = None


class WithToken(Model):
    token: Annotated[str, Field(max_length=256)]


class NewToken(WithToken):
    role: Role
    lifetime: Lifetime | None = Field(default=None, description="30 days by default.")
    seats: Annotated[int, Field(ge=1, le=10**6)] | None = None


class Revocation(WithToken):
    id: Id


class Grant(Model):
    group: IPvAnyAddress
    token: str
    role: Role
    expires: float | None


class Registered(Model):
    member: Id
    code: str = Field(description="It signs this member's joins and leaves.")
    role: Role
    port: int = Field(description="The UDP port on which ASRs take them.")
    time: float


class TokenView(Model):
    id: Id
    role: Role
    primary: bool
    expires: float | None
    seats: int | None


class MemberView(Model):
    host: str
    token: Id
    aid: str | None
    asr: str | None
    served: bool = Field(description="A tree reaches its ASR.")


class TreeView(Model):
    root: str
    parents: dict[str, str]


class GroupView(Model):
    group: IPvAnyAddress
    owner: str
    policy: LinkPolicy
    tokens: list[TokenView]
    members: list[MemberView]
    trees: list[TreeView]


class RouterView(Model):
    name: str
    address: str
    state: Literal["live", "silent", "absent"]
    links: int
    entries: int


class StatusView(Model):
    settled: bool = Field(description="No tree is being replaced.")
    routers: list[RouterView]
    counts: dict[str, int]
