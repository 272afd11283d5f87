"""Each protocol's own section of a router's configuration."""

import functools
from collections.abc import Sequence
from typing import Any

from fancastd.ccsm.settings import CcsmSettings
from fancastd.oasis.settings import OasisSettings
from fancastd.xcast.settings import XcastSettings
from fanlab.blueprint import Blueprint
from fanlab.mmc import Mmc
from fanlab.pace import stretched


class Sections:
    def __init__(self, blueprint: Blueprint, edge_links: set[int], mmcs: Sequence[Mmc]) -> None:
        self._blueprint = blueprint
        self._core = blueprint.core
        self._mmcs = mmcs
        self._edge_links = edge_links

    def of(self, router: str) -> dict[str, Any]:
        name = self._blueprint.topology.protocol.replace("-", "_")
        if name == "ccsm":
            timers = stretched(self._core.topology, CcsmSettings(), "refresh_interval")
            mmcs = [mmc.entry(f"{router}.credential") for mmc in self._mmcs]
            return {name: {"mmcs": mmcs, **timers}}
        return {name: getattr(self, f"_{name}")}  # the same for every router

    @functools.cached_property
    def _xcast(self) -> dict[str, Any]:
        nodes = (self._blueprint.nodes[name] for name in self._core.agents)
        sources = (node for node in nodes if self._edge_links & node.interfaces.keys())
        timers = stretched(self._core.topology, XcastSettings(), "refresh_interval", "lifetime")
        return {"source_routers": [str(a.ip) for node in sources for a in node.addresses], **timers}

    @functools.cached_property
    def _source_multicast(self) -> dict[str, Any]:
        core, networks = self._core, self._blueprint.networks
        routers: dict[str, dict[str, Any]] = {
            name: {"address": str(core.address(name))} for name in core.agents
        }
        for number, (name, links) in enumerate(core.acrs.items(), start=1):
            prefixes = [str(prefix) for link in links for prefix in networks(link)]
            routers[name] |= {"bfr_id": number, "prefixes": prefixes}
        return {"routers": list(routers.values())}

    @functools.cached_property
    def _oasis(self) -> dict[str, Any]:
        core, usual = self._core, OasisSettings()
        peers = [
            {"address": str(core.address(name)), "prefixes": core.locators(name)}
            for name in core.agents
        ]
        return {"peers": peers, **stretched(core.topology, usual, "refresh_interval", "lifetime")}
