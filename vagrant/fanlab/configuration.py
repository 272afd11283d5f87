"""Each agent's configuration, from its place in the topology."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fancastd.domain.settings import DomainSettings
from fanlab.agent import Agent
from fanlab.blueprint import IPV4_RANGE, Blueprint
from fanlab.core import IPV6_RANGE
from fanlab.mmc import Mmc
from fanlab.pace import stretched
from fanlab.sections import Sections
from fanlab.topology import WITH_EDGE


class Configurations:
    def __init__(
        self,
        blueprint: Blueprint,
        datapath: str,
        directory: Path,
        mmcs: Sequence[Mmc] = (),
        key_file: Path | None = None,
    ) -> None:
        self.topology = topology = blueprint.topology
        self.has_domain = topology.protocol != "meadcast"
        self.has_edge = topology.protocol in WITH_EDGE
        self._blueprint = blueprint
        self._datapath = datapath
        self._key_file = key_file.resolve() if key_file else directory / "domain.key"
        self._members = blueprint.core.agents
        self._ways_up = {proxy: topology.way_up(proxy) for proxy in topology.proxies}
        self._edge_links = blueprint.core.host_links | {int(w[1]) for w in self._ways_up.values()}
        routers = set(topology.routers) - set(topology.proxies)
        self._core_links = {
            n for n, link in enumerate(topology.links) if len(routers & set(link)) > 1
        }
        self._sections = Sections(blueprint, self._edge_links, mmcs)
        if self.has_domain and not key_file:
            self._key_file.touch(mode=0o600)
            self._key_file.write_text(secrets.token_hex(32) + "\n")

    def of(self, router: str) -> dict[str, Any]:
        """The topology's `agent` table has the last word, key by key."""
        everyone = [str(IPV6_RANGE), str(IPV4_RANGE)]
        config: dict[str, Any] = {
            "interfaces": [end.name for end in self._blueprint.nodes[router].interfaces.values()],
            "protocols": [self.topology.protocol],
            "datapath": self._datapath,
            "allow": {"senders": everyone, "receivers": everyone},
        }
        if router in self._ways_up:
            upstream = self._blueprint.nodes[router].interfaces[int(self._ways_up[router][1])].name
            edge = {"interfaces": self._edge_ports(router), "upstream": upstream}
            config |= {"protocols": [], "edge": edge}
        elif self.has_domain:
            config |= self._of_member(router)
        if self._has_shared_edge_link():
            # Xcast+ leaves from a link's designated router, which need not be on the way back.
            config["allow"]["reverse_path"] = "loose"
        for key, value in self.topology.agent.items():
            config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
        return config

    def _of_member(self, router: str) -> dict[str, Any]:
        topology, ends = self.topology, self._blueprint.nodes[router].interfaces
        core = [end.name for link, end in ends.items() if link in self._core_links]
        domain = {
            "key_file": str(self._key_file),
            "tunnels": self._tunnels(router) if topology.tunnels else [],
            "core": core,
            "mtu": min(map(topology.mtu, topology.links)),
            **stretched(topology, DomainSettings(), "hello_interval"),
        }
        edge = {"edge": self._edge(router)} if self.has_edge else {}
        return {"domain": domain, **edge, **self._sections.of(router)}

    def _edge(self, router: str) -> dict[str, Any]:
        proxied = [
            str(network)
            for proxy, way in self._ways_up.items()
            if way[-1] == router
            for link in self._blueprint.nodes[proxy].interfaces
            if link != way[1]
            for network in self._blueprint.networks(link)
        ]
        return {"interfaces": self._edge_ports(router), "proxied": proxied}

    def _edge_ports(self, router: str) -> list[str]:
        upstream = self._ways_up[router][1] if router in self._ways_up else None
        ends = self._blueprint.nodes[router].interfaces.items()
        return [end.name for link, end in ends if link in self._edge_links and link != upstream]

    def _has_shared_edge_link(self) -> bool:
        return self.has_edge and bool(self._edge_links & self._core_links)

    def _tunnels(self, router: str) -> list[dict[str, Any]]:
        """Where the next hop is plain, to the first member of the domain on the way."""
        prefixes = defaultdict(list)
        for target, path in self._blueprint.nodes[router].paths.items():
            end = next((name for name in path[2::2] if name in self._members), None)
            if end and end != path[2]:
                ipv6, ipv4 = self._blueprint.nodes[str(end)].addresses
                for address, network in zip(
                    (ipv6.ip, ipv4.ip), self._blueprint.networks(target), strict=True
                ):
                    prefixes[address].append(str(network))
        return [{"to": str(end), "prefixes": found} for end, found in prefixes.items()]

    def has_settled(self, agents: list[Agent]) -> bool:
        """All have heard their neighbours and tunnel ends, and one router serves each link."""
        servers: Counter[tuple[int, str]] = Counter()
        for agent in agents:
            state, ends = agent.state.read("groups"), self._blueprint.nodes[agent.node].interfaces
            numbers = {end.name: number for number, end in ends.items()}
            for link in state["edge"]:
                servers[numbers[link["interface"]], link["protocol"]] += link["designated"]
            if agent.node in self._members and not self._has_heard_all(agent.node, state):
                return False
        return all(count == 1 for count in servers.values())

    def _has_heard_all(self, router: str, state: dict[str, Any]) -> bool:
        if "interfaces" in self.topology.agent:  # then some may not speak
            return True
        links = (self.topology.links[number] for number in self._blueprint.nodes[router].interfaces)
        neighbours = sum(
            name in self._members and name != router for link in links for name in link
        )
        if not all(prefix["alive"] for prefix in state["oasis"].get("neighbours", ())):
            return "peers" in self.topology.agent.get("oasis", {})  # they need not be there
        own_tunnels = "tunnels" in self.topology.agent.get("domain", {})
        is_up = own_tunnels or all(tunnel["up"] for tunnel in state["tunnels"])
        return is_up and len(state["neighbours"]) == 2 * neighbours
