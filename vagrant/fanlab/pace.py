"""Slows the periodic messages of a large lab, whose agents all share one machine."""

from fancastd.schema import Section
from fanlab.topology import Topology

SMALL = 20  # agents
MOST_STRETCH = 30


def stretch(topology: Topology) -> int:
    """One more for each four agents past SMALL."""
    return min(MOST_STRETCH, 1 + max(0, len(topology.capable) - SMALL) // 4)


def stretched(topology: Topology, usual: Section, *timers: str) -> dict[str, float]:
    """Those timers of a section, unless they stay as they are."""
    factor = stretch(topology)
    return {name: factor * getattr(usual, name) for name in timers if factor > 1}
