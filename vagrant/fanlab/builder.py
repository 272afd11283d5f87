"""Brings a topology to life."""

import subprocess
from collections import deque
from typing import Any

from fancastd.kernel.compiler import compile_image
from fanlab.agent import Agent
from fanlab.blueprint import Addresses, Blueprint
from fanlab.configuration import Configurations
from fanlab.lab import Lab
from fanlab.topology import Topology
from fanlab.waiting import wait_until
from fanlab.wiring import Wiring

_STARTING_AT_ONCE = 4


def up(topology: Topology, name: str, datapath: str = "xdp") -> Lab:
    """Returns when the lab can carry traffic. If it cannot, nothing is left behind."""
    lab = Lab(name)
    blueprint = Blueprint(topology)
    if topology.capable:
        compile_image()  # once, and before any agent waits for it
    with lab.claimed():
        Wiring(blueprint, lab.namespace, lab.switch).build(xdp=datapath == "xdp")
        lab.record({node: _describe(lab, node, blueprint) for node in topology.nodes})
        _start_agents(lab, Configurations(blueprint, datapath, lab.directory))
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


def _start_agents(lab: Lab, configurations: Configurations) -> None:
    agents = [lab.agent(node) for node in configurations.topology.capable]
    starting: deque[tuple[Agent, subprocess.Popen[bytes]]] = deque()
    for agent in agents:
        agent.configure(configurations.of(agent.node))
        starting.append((agent, agent.launch()))
        if len(starting) == _STARTING_AT_ONCE:
            Agent.wait_started(*starting.popleft())
    for agent, process in starting:
        agent.wait_started(process)
    if configurations.has_domain:
        wait_until(lambda: configurations.has_settled(agents), "the agents' hellos", timeout=30)
