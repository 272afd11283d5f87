"""Brings a topology to life."""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fancast.ccsm.api import UnreachableError
from fancastd.kernel.compiler import compile_image
from fanlab import frr
from fanlab.agent import Agent
from fanlab.blueprint import Addresses, Blueprint
from fanlab.configuration import Configurations
from fanlab.lab import Lab
from fanlab.mmc import Mmc, tell_host
from fanlab.part import Part
from fanlab.topology import Topology
from fanlab.waiting import wait_until
from fanlab.wiring import Wiring

_STARTING_AT_ONCE = 4


def up(
    topology: Topology,
    name: str,
    datapath: str = "xdp",
    progress: Callable[[str], None] = lambda _: None,
    *,
    only: str | None = None,
    key_file: Path | None = None,
) -> Lab:
    """Returns when the lab can carry traffic. If it cannot, nothing is left behind.

    With `only`, other machines run the other routers, and it does not wait for them.
    """
    lab, blueprint = Lab(name), Blueprint(topology)
    part = Part(topology, only) if only else None
    nodes = [node for node in topology.nodes if part is None or node in part.nodes]
    if topology.capable:
        progress("compiling the programs")
        compile_image()  # once, and before any agent waits for it
    with lab.claimed():
        progress(f"wiring {len(nodes):,} nodes")
        Wiring(blueprint, lab.namespace, lab.switch, part).build(xdp=datapath == "xdp")
        lab.record({node: _describe(lab, node, blueprint) for node in nodes})
        lab.record_plan(blueprint, datapath)
        if topology.routing == "ospf":
            progress("waiting for OSPF")
            frr.start(lab, blueprint)
            if part is None:
                frr.wait_for_routes(lab)
        lab.mmcs = _start_mmcs(lab, topology) if topology.protocol == "ccsm" else []
        configurations = Configurations(blueprint, datapath, lab.directory, lab.mmcs, key_file)
        agents = _start_agents(lab, configurations, progress)
        if configurations.has_domain and part is None:
            progress("waiting for the agents' hellos")
            wait_until(lambda: configurations.has_settled(agents), "the agents' hellos", 60)
        for each in lab.mmcs:
            _wait_for_reports(lab, each)
    return lab


def _describe(lab: Lab, node: str, blueprint: Blueprint) -> dict[str, Any]:
    topology, details = blueprint.topology, blueprint.nodes[node]
    role = "plain router" if node in topology.plain else "router"
    return {
        "netns": lab.namespace(node),
        **_addresses(details.addresses),
        "role": role if node in topology.routers else "host",
        "interfaces": {end.name: _addresses(end.addresses) for end in details.interfaces.values()},
    }


def _addresses(addresses: Addresses) -> dict[str, str]:
    return {f"ipv{address.version}": str(address.ip) for address in addresses}


def _start_mmcs(lab: Lab, topology: Topology) -> list[Mmc]:
    mmcs = [
        Mmc(lab, n, spec, spec.node or topology.nodes[0]) for n, spec in enumerate(topology.mmcs)
    ]
    for mmc in mmcs:
        mmc.set_up()
        mmc.enrol_all([r for r in topology.capable if r not in topology.proxies], topology.hosts)
    for host in topology.hosts:
        tell_host(lab, host, mmcs)
    return mmcs


def _wait_for_reports(lab: Lab, mmc: Mmc) -> None:
    """Until the MMC knows of every link that the agents do."""

    def is_known(router: dict[str, Any]) -> bool:
        adjacent = lab.agent(router["name"]).state.read("groups")["adjacencies"]
        return bool(
            (router["state"], router["links"]) == ("live", len({a["router"] for a in adjacent}))
        )

    def all_are_known() -> bool:
        try:
            return all(map(is_known, operator.status()["routers"]))
        except UnreachableError:  # on a busy machine, the agents' first reports keep it waiting
            return False

    with lab.inside(mmc.node), mmc.operator() as operator:
        wait_until(all_are_known, "the routers' reports", 30)


def _start_agents(
    lab: Lab, configurations: Configurations, progress: Callable[[str], None]
) -> list[Agent]:
    agents = [lab.agent(node) for node in configurations.topology.capable if node in lab.nodes]
    starting: deque[tuple[Agent, int]] = deque()
    for number, agent in enumerate(agents, start=1):
        progress(f"starting agent {number} of {len(agents)}")
        agent.configure(configurations.of(agent.node))
        starting.append((agent, agent.fork()))
        if len(starting) == _STARTING_AT_ONCE:
            Agent.wait_started(*starting.popleft())
    for agent, pid in starting:
        agent.wait_started(pid)
    return agents
