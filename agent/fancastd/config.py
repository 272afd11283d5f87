"""The agent's configuration file. docs/configuration.md describes each key."""

import fnmatch
import os
from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator

from fancast.endpoint import Endpoint, parse_endpoint
from fancast.wire.ipv6 import is_routable
from fancastd import schema
from fancastd.meadcast import MeadcastSettings
from fancastd.schema import Ipv6, Prefix, Section

MAX_PREFIXES = 8192  # a quarter of a map: two lists share one, and a reload adds first

ProtocolName = Literal["meadcast"]
Rate = Annotated[int, Field(ge=1, le=10**10)]
Prefixes = Annotated[list[Prefix], Field(max_length=MAX_PREFIXES)]


def _interface(name: str) -> str:
    name = name.strip()
    is_pattern = any(character in name for character in "*?[")
    too_long = len(name.encode()) > 15 and not is_pattern
    if not name or too_long or any(c.isspace() or c in "/:\ufffd" for c in name):
        raise ValueError(f"{name!r} is not an interface name")
    return name


class Allow(Section):
    senders: Prefixes = []
    receivers: Prefixes = []
    routers: Prefixes = []
    reverse_path: Literal["strict", "loose", "off"] = "strict"


class Limits(Section):
    """Each applies to one sender, who may use up a second's worth at once."""

    copies_per_second: Annotated[Rate, Field(ge=64)] = 1_000_000
    replies_per_second: Rate = 10_000
    reflections_per_second: Rate = 1_000


class Metrics(Section):
    enabled: bool = True
    listen: str = "127.0.0.1:9753"

    @field_validator("listen")
    @classmethod
    def _is_endpoint(cls, listen: str) -> str:
        parse_endpoint(listen)
        return listen

    @property
    def endpoint(self) -> Endpoint | None:
        return parse_endpoint(self.listen) if self.enabled else None


class Config(Section):
    interfaces: Annotated[list[Annotated[str, AfterValidator(_interface)]], Field(min_length=1)]
    protocols: list[ProtocolName]
    datapath: Literal["auto", "tc", "xdp"] = "auto"
    address: Ipv6 | None = None
    allow: Allow = Allow()
    limits: Limits = Limits()
    metrics: Metrics = Metrics()

    # Each protocol has a section of its name.
    meadcast: MeadcastSettings = MeadcastSettings()

    @field_validator("address")
    @classmethod
    def _is_routable(cls, address: Ipv6) -> Ipv6:
        if not is_routable(address):
            raise ValueError(f"{address} is not a global unicast address")
        return address

    def names(self, interface: str) -> bool:
        return any(fnmatch.fnmatchcase(interface, pattern) for pattern in self.interfaces)

    def absent(self, interfaces: Iterable[str]) -> list[str]:
        """The names and patterns that match none of these interfaces."""
        present = list(interfaces)
        return [pattern for pattern in self.interfaces if not fnmatch.filter(present, pattern)]

    def warnings(self) -> list[str]:
        """What is valid, and still keeps this router from replicating."""
        empty = {
            "protocols": self.protocols,
            "allow.senders": self.allow.senders,
            "allow.receivers": self.allow.receivers,
        }
        return [f"{key} is empty, so nothing is replicated" for key, v in empty.items() if not v]


def read_config(path: str | os.PathLike[str]) -> Config:
    return schema.read(Config, path)
