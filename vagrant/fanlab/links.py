"""Cuts and mends the links of a lab that is up."""

from fanlab import netns
from fanlab.blueprint import Interface
from fanlab.lab import Lab
from fanlab.wiring import Wiring


def cut(lab: Lab, node: str, neighbour: str) -> None:
    """Takes the node's end down. On a link of two, the other end loses its carrier."""
    netns.ip(lab.namespace(node), [f"link set dev {_end(lab, node, neighbour).name} down"])


def mend(lab: Lab, node: str, neighbour: str) -> None:
    wiring(lab).raise_ends([_end(lab, node, neighbour)])


def wiring(lab: Lab) -> Wiring:
    return Wiring(lab.blueprint, lab.namespace, lab.switch)


def _end(lab: Lab, node: str, neighbour: str) -> Interface:
    number = lab.blueprint.topology.link_number(node, neighbour)
    return lab.blueprint.nodes[node].interfaces[number]
