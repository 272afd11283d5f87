"""The agent's configuration file. docs/configuration.md describes each key."""

import fnmatch
import os
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal

from pydantic import Field

from fancast.endpoint import Address, Endpoint, parse_endpoint
from fancastd import schema
from fancastd.ccsm.settings import CcsmSettings
from fancastd.domain.settings import DomainSettings
from fancastd.edge.settings import EdgeSettings
from fancastd.meadcast import MeadcastSettings
from fancastd.oasis.settings import OasisSettings
from fancastd.schema import InterfaceName, Ipv4, Ipv6, Prefixes, Section
from fancastd.source_multicast.settings import SourceMulticastSettings
from fancastd.xcast.settings import XcastSettings

ProtocolName = Literal["meadcast", "xcast", "source-multicast", "ccsm", "oasis"]
Rate = Annotated[int, Field(ge=1, le=10**10)]


class Allow(Section):
    senders: Prefixes = []
    receivers: Prefixes = []
    routers: Prefixes = []
    reverse_path: Literal["strict", "loose", "off"] = "strict"


class Limits(Section):
    """Each applies to one sender, or for messages to one interface, with a second's burst."""

    copies_per_second: Annotated[Rate, Field(ge=64)] = 1_000_000
    replies_per_second: Rate = 10_000
    reflections_per_second: Rate = 1_000
    messages_per_second: Rate = 2_000


class Metrics(Section):
    enabled: bool = True
    listen: schema.ListenAddress = "127.0.0.1:9753"

    @property
    def endpoint(self) -> Endpoint | None:
        return parse_endpoint(self.listen) if self.enabled else None


class Config(Section):
    interfaces: Annotated[list[InterfaceName], Field(min_length=1)]
    protocols: list[ProtocolName]
    datapath: Literal["auto", "tc", "xdp"] = "auto"
    address: Ipv6 | None = None
    ipv4_address: Ipv4 | None = None
    allow: Allow = Allow()
    limits: Limits = Limits()
    metrics: Metrics = Metrics()
    domain: DomainSettings = DomainSettings()
    edge: EdgeSettings = EdgeSettings()

    # Each protocol has a section of its name.
    meadcast: MeadcastSettings = MeadcastSettings()
    xcast: XcastSettings = XcastSettings()
    source_multicast: SourceMulticastSettings = SourceMulticastSettings()
    ccsm: CcsmSettings = CcsmSettings()
    oasis: OasisSettings = OasisSettings()

    @property
    def has_edge(self) -> bool:
        return bool(self.edge.interfaces)

    @property
    def needs_loop(self) -> bool:
        in_domain = "source-multicast" in self.protocols or bool(self.domain.key_file)
        return self.has_edge or in_domain or self.takes_udp

    @property
    def takes_udp(self) -> bool:
        return "meadcast" in self.protocols and self.meadcast.udp

    def carrier(self, group: Address) -> str:
        """Of the protocols that carry native multicast, one has each group."""
        ranges = {"ccsm": self.ccsm.groups, "oasis": self.oasis.groups}
        claims = (
            n for n, own in ranges.items() if n in self.protocols and any(group in p for p in own)
        )
        return next(claims, "xcast")

    def read_secrets(self) -> None:
        """Raises InputError if one of the files cannot be used."""
        self.domain.read_keys()
        for mmc in self.ccsm.mmcs if "ccsm" in self.protocols else ():
            mmc.connect()

    @property
    def is_designated_router(self) -> bool:
        """Whether it carries its edge's multicast across the domain, and is no proxy."""
        return self.has_edge and bool(self.domain.key_file) and not self.edge.upstream

    @property
    def ip_versions(self) -> list[int]:
        """Those that it replicates. MEADcast has IPv4 only inside UDP."""
        allowed = {prefix.version for prefix in self.allow.senders} or {6}
        has_both = self.has_edge or "xcast" in self.protocols or self.takes_udp
        return sorted(allowed) if has_both else [6]

    def names(self, interface: str) -> bool:
        return any(fnmatch.fnmatchcase(interface, pattern) for pattern in self._patterns())

    def absent(self, interfaces: Iterable[str]) -> list[str]:
        """The names and patterns that match none of these interfaces."""
        present = list(interfaces)
        return [pattern for pattern in self._patterns() if not fnmatch.filter(present, pattern)]

    def _patterns(self) -> list[str]:
        upstream = [self.edge.upstream] if self.edge.upstream else []
        return list(
            dict.fromkeys([*self.interfaces, *self.edge.interfaces, *upstream, *self.domain.core])
        )

    def warnings(self) -> list[str]:
        """What is valid, and still keeps this router from replicating."""
        empty: dict[str, object] = {
            "protocols": self.protocols or self.has_edge,
            "allow.senders": self.allow.senders,
            "allow.receivers": self.allow.receivers
            or self.has_edge
            or {"ccsm", "oasis"} & set(self.protocols),
        }
        found = [f"{key} is empty, so nothing is replicated" for key, v in empty.items() if not v]
        if self.edge.upstream and not self.has_edge:
            found.append("edge.interfaces is empty, so there is nothing to proxy")
        shared = {"domain.key_file": self.domain.key_file, "domain.core": self.domain.core}
        needs: dict[str, Mapping[str, object]] = {
            "source-multicast": {
                "domain.key_file": self.domain.key_file,
                "source_multicast.routers": self.source_multicast.routers,
            },
            "ccsm": shared | {"ccsm.mmcs": self.ccsm.mmcs},
            "oasis": shared | {"oasis.peers": self.oasis.peers},
        }
        for name in self.protocols:
            found += [f"{name} needs {key}" for key, v in needs.get(name, {}).items() if not v]
        if "xcast" not in self.protocols:
            return found
        if not self.domain.key_file:
            found.append("domain.key_file is not set, so no other router is sent Xcast packets")
        elif self.is_designated_router and not self.xcast.source_routers:
            found.append("xcast.source_routers is empty, so any-source joins find no remote source")
        return found


def read_config(path: str | os.PathLike[str]) -> Config:
    return schema.read(Config, path)
