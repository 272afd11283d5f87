"""What a router and an MMC say to each other, over the HTTP API."""

from ipaddress import IPv6Address
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, IPvAnyAddress, IPvAnyNetwork

from fancastd.ccsm.settings import Metric
from fancastd.edge.settings import ALL_GROUPS

MAX_LINKS = 64  # of one router, which is also the most children that a tree's entry has
MAX_MEMBERS = 65536
MAX_EVENTS = 4096

Id = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Status(Model):
    """Section 3.5.1's status report, and section 3.5.2's assert."""

    links: Annotated[dict[IPv6Address, Metric], Field(max_length=MAX_LINKS)] = {}
    root_priority: Annotated[int, Field(ge=0, le=255)] | None = None
    root_groups: Annotated[list[IPvAnyNetwork], Field(max_length=64)] = ALL_GROUPS


class Join(Model):
    """A host's message, as the ASR got it."""

    source: IPvAnyAddress
    destination: IPvAnyAddress
    message: Annotated[str, Field(pattern="^([0-9a-f]{2}){1,128}$")]


class Leave(Model):
    member: Id
    stamp: Annotated[int, Field(ge=0, lt=2**64)]


class Report(Model):
    session: Id | None = None
    status: Status
    members: Annotated[list[Id], Field(max_length=MAX_MEMBERS)] | None = Field(
        default=None, description="All that have joined here. It is due once in each session."
    )
    leaves: Annotated[list[Leave], Field(max_length=MAX_EVENTS)] = []
    joins: Annotated[list[Join], Field(max_length=MAX_EVENTS)] = []


class Receipt(Model):
    session: Id = Field(description="If it is new, the rest of the report was not used.")
    address: IPv6Address = Field(description="The RID with which the router was enrolled.")
    groups: list[IPvAnyNetwork]
    interval: float
    refused: list[int] = Field(default=[], description="Joins, by their places in the report.")


class Request(Model):
    session: Id
    applied: Annotated[int, Field(ge=0)]


class Entries(Model):
    version: int
    entries: dict[str, dict[str, Any] | None] = Field(description="Null removes an entry.")
    complete: bool = Field(description="What this session has not written may now be removed.")
