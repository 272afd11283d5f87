"""Each agent's configuration, from its place in the topology."""

import functools
import secrets
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from fancast.wire.source_multicast import MAX_BFR_ID
from fanlab.agent import Agent
from fanlab.blueprint import IPV4_RANGE, IPV6_RANGE, Blueprint


class Configurations:
    def __init__(self, blueprint: Blueprint, datapath: str, directory: Path) -> None:
        self.topology = topology = blueprint.topology
        self.has_domain = topology.protocol != "meadcast"
        self.has_edge = topology.protocol == "xcast"
        self._blueprint = blueprint
        self._datapath = datapath
        self._key_file = directory / "domain.key"
        self._members = [name for name in topology.capable if name not in topology.proxies]
        self._ways_up = {proxy: topology.way_up(proxy) for proxy in topology.proxies}
        hosts = set(topology.hosts)
        self._edge_links = {n for n, link in enumerate(topology.links) if hosts & set(link)}
        self._edge_links |= {int(way[1]) for way in self._ways_up.values()}
        if self.has_domain:
            self._key_file.touch(mode=0o600)
            self._key_file.write_text(secrets.token_hex(32) + "\n")

    def of(self, router: str) -> dict[str, Any]:
        """The topology's `agent` table has the last word, key by key."""
        everyone = [str(IPV6_RANGE), *([str(IPV4_RANGE)] if self.has_domain else [])]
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
        tunnels = self._tunnels(router) if self.topology.tunnels else []
        domain = {"domain": {"key_file": str(self._key_file), "tunnels": tunnels}}
        return domain | (self._xcast(router) if self.has_edge else self._source_multicast(router))

    def _source_multicast(self, router: str) -> dict[str, Any]:
        routers, ends = set(self.topology.routers), self._blueprint.nodes[router].interfaces
        core = [
            end.name
            for link, end in ends.items()
            if len(routers & set(self.topology.links[link])) > 1
        ]
        return {"source_multicast": {"core": core, "routers": self._bier_routers}}

    @functools.cached_property
    def _bier_routers(self) -> list[dict[str, Any]]:
        """A link with hosts belongs to the nearest agent. BFR-ids follow the routers' order."""
        nodes = self._blueprint.nodes
        prefixes: dict[str, list[str]] = defaultdict(list)
        for link in sorted(self._edge_links):
            distances = {name: len(nodes[name].paths[link]) for name in self._members}
            prefixes[min(distances, key=distances.__getitem__)] += map(
                str, self._blueprint.networks(link)
            )
        acrs = [name for name in self._members if name in prefixes][:MAX_BFR_ID]
        numbered = {
            name: {"bfr_id": n, "prefixes": prefixes[name]} for n, name in enumerate(acrs, 1)
        }
        return [
            {"address": str(nodes[name].addresses[0].ip), **numbered.get(name, {})}
            for name in self._members
        ]

    def _xcast(self, router: str) -> dict[str, Any]:
        nodes = self._blueprint.nodes
        proxied = [
            str(network)
            for proxy, way in self._ways_up.items()
            if router in self.topology.links[int(way[-2])]
            for link in nodes[proxy].interfaces
            if link != way[1]
            for network in self._blueprint.networks(link)
        ]
        sources = [name for name in self._members if self._edge_ports(name)]
        return {
            "edge": {"interfaces": self._edge_ports(router), "proxied": proxied},
            "xcast": {"source_routers": [str(a.ip) for n in sources for a in nodes[n].addresses]},
        }

    def _edge_ports(self, router: str) -> list[str]:
        upstream = self._ways_up[router][1] if router in self._ways_up else None
        ends = self._blueprint.nodes[router].interfaces.items()
        return [end.name for link, end in ends if link in self._edge_links and link != upstream]

    def _has_shared_edge_link(self) -> bool:
        links = (self.topology.links[number] for number in self._edge_links)
        routers = set(self.topology.routers) - set(self.topology.proxies)
        return self.has_edge and any(len(routers & set(link)) > 1 for link in links)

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
        own_tunnels = "tunnels" in self.topology.agent.get("domain", {})
        is_up = own_tunnels or all(tunnel["up"] for tunnel in state["tunnels"])
        return is_up and len(state["neighbours"]) == 2 * neighbours
