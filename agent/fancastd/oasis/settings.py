"""The `[oasis]` section. docs/oasis.md describes each key."""

from ipaddress import IPv6Address, IPv6Network
from typing import Annotated, Self

from pydantic import Field, model_validator

from fancast.wire import oasis
from fancast.wire.oasis import Prefix
from fancastd.edge.settings import ALL_GROUPS, Groups
from fancastd.schema import Ipv6, Prefixes, Section

MAX_PEERS = 4096
MAX_LEAVES = 8192
MAX_GROUPS = 16384
MAX_RELAYS = 16


class PeerEntry(Section):
    address: Ipv6
    prefixes: Annotated[Prefixes, Field(min_length=1, max_length=8)]

    @model_validator(mode="after")
    def _has_locators(self) -> Self:
        for prefix in self.prefixes:
            if prefix.version != 6 or prefix.prefixlen > oasis.MAX_LOCATOR_LEN:
                raise ValueError(f"{prefix} is no locator: give an IPv6 prefix of up to 64 bits")
        return self

    def leaves(self) -> list[Prefix]:
        return list(dict.fromkeys(oasis.leaf(IPv6Network(p), self.address) for p in self.prefixes))


class Relay(Section):
    address: Ipv6
    weight: Annotated[int, Field(ge=0, le=10**6)] = 1


class Paths(Section):
    """How this router's sources send to some groups."""

    groups: Groups = ALL_GROUPS
    relays: Annotated[list[Relay], Field(min_length=1, max_length=MAX_RELAYS)]
    redundancy: Annotated[int, Field(ge=0, le=MAX_RELAYS - 1)] = 0

    @model_validator(mode="after")
    def _has_relays_to_use(self) -> Self:
        if self.redundancy and len(self.relays) != self.redundancy + 1:
            raise ValueError(f"redundancy = {self.redundancy} takes {self.redundancy + 1} relays")
        if self.redundancy and any(relay.weight != 1 for relay in self.relays):
            raise ValueError("with redundancy the relays take equal turns, so give no weight")
        if not any(relay.weight for relay in self.relays):
            raise ValueError("every relay has the weight 0")
        return self


class OasisSettings(Section):
    peers: Annotated[list[PeerEntry], Field(max_length=MAX_PEERS)] = []
    groups: Groups = ALL_GROUPS
    paths: Annotated[list[Paths], Field(max_length=32)] = []
    refresh_interval: Annotated[float, Field(ge=0.05, le=3600)] = 5
    lifetime: Annotated[float, Field(ge=0.5, le=86400)] = 180
    max_groups: Annotated[int, Field(ge=1, le=MAX_GROUPS)] = MAX_GROUPS

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        if self.lifetime < 3 * self.refresh_interval:
            raise ValueError("lifetime must be three refresh intervals or more")
        addresses: set[IPv6Address] = set()
        owners: dict[Prefix, IPv6Address] = {}
        for peer in self.peers:
            if peer.address in addresses:
                raise ValueError(f"two peers have the address {peer.address}")
            addresses.add(peer.address)
            for leaf in peer.leaves():
                if owners.setdefault(leaf, peer.address) != peer.address:
                    raise ValueError(
                        f"{owners[leaf]} and {peer.address} share a prefix and a tag: "
                        "give one of them another address"
                    )
        if len(owners) > MAX_LEAVES:
            raise ValueError(f"the peers have more than {MAX_LEAVES} prefixes")
        for relay in (relay for paths in self.paths for relay in paths.relays):
            if relay.address not in addresses:
                raise ValueError(f"the relay {relay.address} is not among the peers")
        return self
