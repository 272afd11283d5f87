"""Brings a topology to life."""

import subprocess
from collections import deque
from typing import Any

from fancastd.kernel.compiler import compile_image
from fanlab.agent import Agent
from fanlab.blueprint import IPV6_RANGE, Addresses, Blueprint
from fanlab.lab import Lab
from fanlab.topology import Topology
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
        _start_agents(lab, topology, datapath)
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


def _start_agents(lab: Lab, topology: Topology, datapath: str) -> None:
    everyone = [str(IPV6_RANGE)]
    allow = {"senders": everyone, "receivers": everyone} | topology.agent.get("allow", {})
    starting: deque[tuple[Agent, subprocess.Popen[bytes]]] = deque()
    for node in topology.capable:
        config = {
            "interfaces": list(lab.nodes[node]["interfaces"]),
            "protocols": [topology.protocol],
            "datapath": datapath,
        }
        agent = lab.agent(node)
        agent.configure(config | topology.agent | {"allow": allow})
        starting.append((agent, agent.launch()))
        if len(starting) == _STARTING_AT_ONCE:
            Agent.wait_started(*starting.popleft())
    for agent, process in starting:
        agent.wait_started(process)
