"""The agent's configuration file. docs/configuration.md describes each key."""

import fnmatch
import os
from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import Field

from fancast.endpoint import Address, Endpoint, parse_endpoint
from fancastd import schema
from fancastd.ccsm.settings import CcsmSettings
from fancastd.domain.settings import DomainSettings
from fancastd.edge.settings import EdgeSettings
from fancastd.meadcast import MeadcastSettings
from fancastd.needs import of_file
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
    def named_versions(self) -> list[int]:
        """The IP versions in which senders or other routers know this router by an address."""
        on = set(self.protocols)
        # These work in the IP version of the sender. MEADcast has IPv4 only inside UDP.
        follows_senders = "xcast" in on or self.takes_udp or (self.has_edge and "ccsm" in on)
        versions = self._sender_versions() if follows_senders else set()
        if not versions or on & {"source-multicast", "ccsm", "oasis"}:
            versions.add(6)
        if "meadcast" in on and not self.takes_udp:
            versions.add(6)
        return sorted(versions)

    @property
    def ip_versions(self) -> list[int]:
        """The IP versions of the packets and of their copies, which Linux must forward."""
        versions = set(self.named_versions if self.protocols or not self.has_edge else ())
        if self.has_edge:
            versions |= self._sender_versions()
        if "source-multicast" in self.protocols:  # its IPv6 packets become IPv4 copies too
            versions |= {prefix.version for prefix in self.allow.receivers}
        return sorted(versions)

    def _sender_versions(self) -> set[int]:
        return {prefix.version for prefix in self.allow.senders} or {6}

    def routers(self) -> list[Address]:
        """Every router that the file names, this one included."""
        return [
            *(own for own in (self.address, self.ipv4_address) if own),
            *(tunnel.to for tunnel in self.domain.tunnels),
            *self.xcast.source_routers,
            *(router.address for router in self.source_multicast.routers),
            *(peer.address for peer in self.oasis.peers),
        ]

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
        return of_file.unmet(self)


def read_config(path: str | os.PathLike[str]) -> Config:
    return schema.read(Config, path)
