"""The core, as its routers report it (section 3.5.1), and its shortest-path trees.

A router whose reports have stopped is *silent*. It may still forward, so its links last as long as
its neighbours report them. But it takes no entries, so no new tree crosses it.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

from fancastd.ccsm.protocol import Status
from fancastd.ccsm.settings import Metric
from fancastd.controller.records import Policy
from fancastd.timers import Timers

REPORTS_PER_HOLD = 3.5


class Spt(NamedTuple):
    parents: dict[str, str | None]
    distances: dict[str, int]


class Topology:
    """Routers are named by their RIDs."""

    def __init__(self, interval: float, lifetime: float) -> None:
        self.reports: dict[str, Status] = {}
        self.live: set[str] = set()
        self.revision = 0
        self._hold, self._lifetime = REPORTS_PER_HOLD * interval, lifetime
        self._links: dict[str, dict[str, Metric]] = {}
        self._timers: Timers[str] = Timers()
        self._graphs: dict[Policy, dict[str, dict[str, int]]] = {}
        self._spts: dict[tuple[str, Policy], Spt] = {}

    def report(self, router: str, status: Status, now: float) -> None:
        if router not in self.live or status != self.reports[router]:
            self.live.add(router)
            self.reports[router] = status
            self._links[router] = {str(peer): metric for peer, metric in status.links.items()}
            self._changed()
        self._timers.set(router, now + self._hold)

    def forget(self, router: str) -> None:
        if self.reports.pop(router, None):
            self.live.discard(router)
            del self._links[router]
            self._timers.set(router, None)
            self._changed()

    def expire(self, now: float) -> Iterator[str]:
        """Yields the routers that have been silent for their lifetime."""
        for router in self._timers.expired(now):
            if router in self.live:
                self.live.remove(router)
                self._timers.set(router, now + self._lifetime)
                self._changed()
            else:
                yield router

    def cost(self, a: str, b: str, policy: Policy) -> int | None:
        """None unless both ends report the link, and both find that it meets the policy."""
        there, back = self._links.get(a, {}).get(b), self._links.get(b, {}).get(a)
        if (
            there is None
            or back is None
            or min(there.bandwidth, back.bandwidth) < policy.min_bandwidth
        ):
            return None
        is_slow = policy.max_delay is not None and max(there.delay, back.delay) > policy.max_delay
        return None if is_slow else max(there.cost, back.cost)

    def graph(self, policy: Policy) -> dict[str, dict[str, int]]:
        """The live routers, each with its neighbours and their costs."""
        if policy not in self._graphs:
            self._graphs[policy] = {
                a: {
                    b: cost
                    for b in self._links[a]
                    if b in self.live and (cost := self.cost(a, b, policy))
                }
                for a in self.live
            }
        return self._graphs[policy]

    def spt(self, root: str, policy: Policy) -> Spt:
        """By Dijkstra's algorithm. All groups with this root and policy share it."""
        if (root, policy) not in self._spts:
            graph, spt = self.graph(policy), Spt({}, {})
            frontier = [(0, root, "")]
            while frontier:
                distance, router, parent = heapq.heappop(frontier)
                if router not in spt.parents:
                    spt.parents[router], spt.distances[router] = parent or None, distance
                    for neighbour, cost in graph[router].items():
                        if neighbour not in spt.parents:
                            heapq.heappush(frontier, (distance + cost, neighbour, router))
            self._spts[root, policy] = spt
        return self._spts[root, policy]

    def _changed(self) -> None:
        self.revision += 1
        self._graphs.clear()
        self._spts.clear()
