"""A group on a network of any size, with no kernel.

The senders' schemes, the agents' logic and the routers' models are the product's own. This package
only carries their packets, and tells them the time.
"""

from fanlab.core import Core
from fanlab.simulation.listed import Meadcast, SourceMulticast, Xcast
from fanlab.simulation.native import Ccsm, Oasis
from fanlab.simulation.network import Simulation

SIMULATIONS: dict[str, type[Simulation]] = {
    "meadcast": Meadcast,
    "xcast": Xcast,
    "source-multicast": SourceMulticast,
    "ccsm": Ccsm,
    "oasis": Oasis,
}


def simulate(protocol: str, core: Core) -> Simulation:
    """The first host is the source, and all the others have joined."""
    source, *receivers = core.topology.hosts
    simulation = SIMULATIONS[protocol](core, source)
    simulation.join(receivers)
    return simulation
