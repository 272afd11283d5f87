"""From the paths that discovery found to one tree (sections IV-C and VI-E)."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv6Address
from typing import Generic, TypeVar

Chain = tuple[IPv6Address, ...]
K = TypeVar("K", bound=Hashable)

# Each picks a router's distance from how often it reported each, oldest first.
STRATEGIES: dict[str, Callable[[Counter[int]], int]] = {
    "shortest": min,
    "first": lambda counts: next(iter(counts)),
    "longest": max,
    "most-frequent": lambda counts: min(counts, key=lambda d: (-counts[d], d)),
}


@dataclass(frozen=True, slots=True)
class Hop:
    """One response: resp(E, d, R) in the paper."""

    router: IPv6Address
    distance: int
    heard: int = field(default=0, compare=False)  # its place in the order of arrival


@dataclass(frozen=True)
class Viewpoint(Generic[K]):
    distances: dict[IPv6Address, int]
    # For each path, the routers from the root to the one that is responsible for it.
    chains: dict[K, Chain]


def build(
    paths: Mapping[K, Sequence[Hop]], strategy: str, weight: Callable[[K], int] = lambda _: 1
) -> Viewpoint[K]:
    """A path holds its routers, nearest to the sender first. Its weight is its receivers."""
    sightings: dict[IPv6Address, list[tuple[Hop, Sequence[Hop], int]]] = defaultdict(list)
    for key, path in paths.items():
        for hop in path:
            sightings[hop.router].append((hop, path, weight(key)))
    distances = {}
    for router, seen in sightings.items():
        seen.sort(key=lambda sighting: sighting[0].heard)
        reported: Counter[int] = Counter()
        for hop, _, count in seen:
            reported[hop.distance] += count
        distances[router] = STRATEGIES[strategy](reported)

    # A parent is always nearer than its child, so paths that disagree cannot make a loop.
    lineage: dict[IPv6Address, Chain] = {}
    for router, distance in sorted(distances.items(), key=lambda item: item[1]):
        path = next(path for hop, path, _ in sightings[router] if hop.distance == distance)
        above = [h for h in path if h.distance < distance and distances[h.router] < distance]
        lineage[router] = (*(lineage[above[-1].router] if above else ()), router)

    chains = {key: lineage[path[-1].router] for key, path in paths.items() if path}
    return Viewpoint(distances, chains)
