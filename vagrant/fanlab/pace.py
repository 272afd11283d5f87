"""Slows the periodic messages of a large lab, whose agents all share one machine."""

from fancastd.schema import Section
from fanlab.topology import Topology

SMALL = 20  # agents
MOST_STRETCH = 30


def stretched(topology: Topology, usual: Section, *timers: str) -> dict[str, float]:
    """Those timers of a section, longer by a quarter for each agent past SMALL."""
    factor = min(MOST_STRETCH, 1 + (len(topology.capable) - SMALL) / 4)
    return {name: factor * getattr(usual, name) for name in timers if factor > 1}
