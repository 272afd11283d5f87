"""The `[source_multicast]` section. docs/source-multicast.md describes each key."""

from collections import Counter
from ipaddress import IPv6Address
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from fancast.endpoint import Address
from fancast.wire import source_multicast as wire
from fancastd.prefixes import PrefixTable
from fancastd.schema import Ipv6, Prefixes, Section

MAX_ROUTERS = 4096
MAX_GROUPS = 16384
MAX_RECEIVERS = 8192  # of one group, on one router


def _sid(value: object) -> IPv6Address:
    try:
        return IPv6Address(value.strip() if isinstance(value, str) else "")
    except ValueError:
        raise ValueError(f"{value!r} is not a SID: write it as an IPv6 address") from None


class Member(Section):
    """A router of the BIER domain. One with no BFR-id can be an SCR, but no ACR."""

    address: Ipv6
    bfr_id: Annotated[int, Field(ge=1, le=wire.MAX_BFR_ID)] | None = None
    prefixes: Prefixes = []

    @model_validator(mode="after")
    def _is_an_acr_if_it_has_receivers(self) -> Self:
        if self.prefixes and self.bfr_id is None:
            raise ValueError(f"{self.address} has prefixes, so it needs a bfr_id")
        return self


class SourceMulticastSettings(Section):
    routers: Annotated[list[Member], Field(max_length=MAX_ROUTERS)] = []
    start_sid: Annotated[IPv6Address, BeforeValidator(_sid)] = wire.START
    lifetime: Annotated[float, Field(ge=1, le=86400)] = 240
    groups: Annotated[int, Field(ge=1, le=MAX_GROUPS)] = MAX_GROUPS
    receivers_per_group: Annotated[int, Field(ge=1, le=MAX_RECEIVERS)] = 4096
    ports_per_address: Annotated[int, Field(ge=1, le=MAX_RECEIVERS)] = 1024

    @model_validator(mode="after")
    def _names_each_thing_once(self) -> Self:
        named = [f"the address {router.address}" for router in self.routers]
        named += [f"the bfr_id {router.bfr_id}" for router in self.routers if router.bfr_id]
        named += [f"the prefix {p}" for router in self.routers for p in set(router.prefixes)]
        if twice := next((name for name, count in Counter(named).items() if count > 1), None):
            raise ValueError(f"two routers have {twice}")
        return self


class Overlay:
    """The multicast flow overlay: which router is which, and which ACR has a receiver."""

    def __init__(self, settings: SourceMulticastSettings) -> None:
        self.bfr_ids = {router.address: router.bfr_id for router in settings.routers}
        self.addresses = {number: address for address, number in self.bfr_ids.items() if number}
        self._acrs = PrefixTable({p: r.bfr_id or 0 for r in settings.routers for p in r.prefixes})

    def acr_of(self, address: Address) -> int:
        """0 if there is none."""
        return self._acrs.get(address) or 0
