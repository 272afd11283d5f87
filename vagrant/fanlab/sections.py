"""Each protocol's own section of a router's configuration."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from fancast.wire.source_multicast import MAX_BFR_ID
from fanlab.blueprint import Blueprint
from fanlab.mmc import Mmc

_MOST_LOCATORS = 8


class Sections:
    def __init__(
        self, blueprint: Blueprint, members: list[str], edge_links: set[int], mmcs: Sequence[Mmc]
    ) -> None:
        """`members` are the domain's routers."""
        self._blueprint = blueprint
        self._members = members
        self._mmcs = mmcs
        self._edge_links = edge_links

    def of(self, router: str) -> dict[str, Any]:
        name = self._blueprint.topology.protocol.replace("-", "_")
        if name == "ccsm":
            return {name: {"mmcs": [mmc.entry(f"{router}.credential") for mmc in self._mmcs]}}
        return {name: getattr(self, f"_{name}")}  # the same for every router

    def _sites(self, router: str) -> list[int]:
        return [
            link for link in self._blueprint.nodes[router].interfaces if link in self._edge_links
        ]

    def _address(self, router: str) -> str:
        return str(self._blueprint.nodes[router].addresses[0].ip)

    @functools.cached_property
    def _xcast(self) -> dict[str, Any]:
        sources = (self._blueprint.nodes[name] for name in self._members if self._sites(name))
        return {"source_routers": [str(a.ip) for node in sources for a in node.addresses]}

    @functools.cached_property
    def _source_multicast(self) -> dict[str, Any]:
        """A link with hosts belongs to the nearest agent. BFR-ids follow the routers' order."""
        nodes = self._blueprint.nodes
        prefixes: dict[str, list[str]] = defaultdict(list)
        for link in sorted(self._edge_links):
            distances = {name: len(nodes[name].paths[link]) for name in self._members}
            nearest = min(distances, key=distances.__getitem__)
            prefixes[nearest] += map(str, self._blueprint.networks(link))
        acrs = [name for name in self._members if name in prefixes][:MAX_BFR_ID]
        ids = {name: {"bfr_id": n, "prefixes": prefixes[name]} for n, name in enumerate(acrs, 1)}
        return {"routers": [{"address": self._address(r), **ids.get(r, {})} for r in self._members]}

    @functools.cached_property
    def _oasis(self) -> dict[str, Any]:
        """A peer's locators are its links with hosts, or else its first link."""
        peers = []
        for name in self._members:
            links = self._sites(name) or list(self._blueprint.nodes[name].interfaces)[:1]
            prefixes = [str(self._blueprint.networks(link)[0]) for link in links[:_MOST_LOCATORS]]
            peers.append({"address": self._address(name), "prefixes": prefixes})
        return {"peers": peers}
