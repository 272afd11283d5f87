"""From the paths that discovery found to one tree (sections IV-C and VI-E)."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv6Address

Chain = tuple[IPv6Address, ...]

# Each picks a router's distance from those that it reported, oldest first.
STRATEGIES: dict[str, Callable[[list[int]], int]] = {
    "shortest": min,
    "first": lambda distances: distances[0],
    "longest": max,
    "most-frequent": lambda distances: min(statistics.multimode(distances)),
}


@dataclass(frozen=True, slots=True)
class Hop:
    """One response: resp(E, d, R) in the paper."""

    router: IPv6Address
    distance: int
    heard: int = field(default=0, compare=False)  # its place in the order of arrival


@dataclass(frozen=True)
class Viewpoint:
    distances: dict[IPv6Address, int]
    # For each receiver, the routers from the root to the one that is responsible for it.
    chains: dict[IPv6Address, Chain]


def build(paths: Mapping[IPv6Address, Sequence[Hop]], strategy: str) -> Viewpoint:
    """`paths` holds each receiver's routers, nearest to the sender first."""
    sightings: dict[IPv6Address, list[tuple[Hop, Sequence[Hop]]]] = defaultdict(list)
    for path in paths.values():
        for hop in path:
            sightings[hop.router].append((hop, path))
    for seen in sightings.values():
        seen.sort(key=lambda sighting: sighting[0].heard)
    distances = {
        router: STRATEGIES[strategy]([hop.distance for hop, _ in seen])
        for router, seen in sightings.items()
    }

    # A parent is always nearer than its child, so paths that disagree cannot make a loop.
    lineage: dict[IPv6Address, Chain] = {}
    for router, distance in sorted(distances.items(), key=lambda item: item[1]):
        path = next(path for hop, path in sightings[router] if hop.distance == distance)
        above = [h for h in path if h.distance < distance and distances[h.router] < distance]
        lineage[router] = (*(lineage[above[-1].router] if above else ()), router)

    chains = {receiver: lineage[path[-1].router] for receiver, path in paths.items() if path}
    return Viewpoint(distances, chains)
