"""What the sender knows of the network, and when it asks again (sections IV-C and VI-D)."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.meadcast.discovery import Discovery, Probe
from fancast.meadcast.options import Common
from fancast.meadcast.packets import plain
from fancast.meadcast.tree import Hop
from fancast.scheme import Route

FIRST_HOLD = 0.25
LONGEST_HOLD = 300.0
FORGIVEN_AFTER = 60.0


class Path(NamedTuple):
    route: Route
    hops: tuple[Hop, ...]
    mtu: int = 0xFFFF  # beyond the routers, where they say it


@dataclass(eq=False)
class _Receiver:
    due: float | None = None
    probe: Probe | None = None
    asked: int = 0  # of the routers named, in this round
    distrusts: bool = False  # a router on its way
    hold: float = 0.0
    held_until: float = 0.0


@dataclass
class _Router:
    mtu: int | None = None  # None while it has not been shown to take data
    due: float = 0.0
    probe: Probe | None = None


class Survey:
    def __init__(
        self, discovery: Discovery, route: Callable[[IPv6Address], Route | None], options: Common
    ) -> None:
        self._discovery = discovery
        self._route = route
        self._interval = options.discovery_interval
        self._trusted = options.trusted_networks()
        self._named = options.named_routers()
        self._touched: set[IPv6Address] = set()
        self._receivers: dict[IPv6Address, _Receiver] = {}
        self._routers: dict[IPv6Address, _Router] = {}
        self._paths: dict[IPv6Address, Path] = {}
        self._schedule: list[tuple[float, int, IPv6Address]] = []
        self._order = itertools.count()
        self._new_receivers: set[IPv6Address] = set()
        self._new_routers: set[IPv6Address] = set()
        self.changed = False

    def add(self, address: IPv6Address, now: float) -> None:
        self._receivers[address] = _Receiver()
        self._new_receivers.add(address)
        self._ask_at(address, now)

    def remove(self, address: IPv6Address) -> None:
        if probe := self._receivers.pop(address).probe:
            self._discovery.cancel(probe)
        self._new_receivers.discard(address)
        self._set_path(address, None)

    def settled(self) -> bool:
        """Whether every receiver and router has been asked about at least once."""
        return not (self._new_receivers or self._new_routers)

    def withdraw(self, address: IPv6Address, now: float) -> bool:
        """Forgets a receiver, or a router and all behind it. False if that was done already.

        They are asked about again soon, and later each time that it keeps happening.
        """
        affected = [address] if address in self._paths else []
        if router := self._routers.pop(address, None):
            self._new_routers.discard(address)
            if router.probe:
                self._discovery.cancel(router.probe)
            affected = [
                a for a, p in self._paths.items() if any(h.router == address for h in p.hops)
            ]
        for behind in affected:
            self._set_path(behind, None)
            receiver = self._receivers[behind]
            if receiver.probe:
                self._discovery.cancel(receiver.probe)
                receiver.probe, receiver.asked = None, 0
            again = now < receiver.held_until + FORGIVEN_AFTER
            receiver.hold = min(max(2 * receiver.hold * again, FIRST_HOLD), LONGEST_HOLD)
            receiver.held_until = now + receiver.hold
            self._new_receivers.add(behind)
            self._ask_at(behind, receiver.held_until)
        return bool(affected)

    def poll(self, now: float) -> None:
        for probe in self._discovery.finished(now):
            if probe.to_router:
                self._conclude_router(probe, now)
            elif probe.via and not probe.hops:
                self._ask(probe.target, now)
            else:
                path = Path(probe.route, probe.path(), probe.mtu)
                self._conclude_receiver(probe.target, path, now)
        while self._schedule and self._schedule[0][0] <= now and self._discovery.has_room():
            due, _, address = heapq.heappop(self._schedule)
            receiver = self._receivers.get(address)
            if receiver is None or receiver.due != due:
                continue
            receiver.due = None
            self._ask(address, now)

    def deadline(self) -> float | None:
        return self._schedule[0][0] if self._schedule and self._discovery.has_room() else None

    def take_changes(self) -> tuple[dict[IPv6Address, Path | None], dict[IPv6Address, int]]:
        """The paths that have changed since the last call, and the MTU to each router in use."""
        paths = {address: self._paths.get(address) for address in self._touched}
        self._touched, self.changed = set(), False
        return paths, {address: r.mtu for address, r in self._routers.items() if r.mtu is not None}

    def keep_routers(self, in_use: set[IPv6Address]) -> None:
        self._routers = {a: r for a, r in self._routers.items() if a in in_use or r.probe}

    def why_unicast(self, address: IPv6Address) -> str:
        receiver, path = self._receivers[address], self._paths.get(address)
        if path is None and receiver.hold and address in self._new_receivers:
            return "a router refused it, reflected it or failed, and it will be tried again"
        if address in self._new_receivers or self._new_routers:
            return "its discovery has not finished"
        if path is None:
            return "this host has no route to it"
        if path.hops:
            return f"the router {plain(path.hops[0].router)} answers for it, but takes no data"
        if receiver.distrusts:
            return "the routers on its way are not among trusted_routers"
        return "no router answers for it: none runs the protocol, or allows this sender and it"

    def _set_path(self, address: IPv6Address, path: Path | None) -> None:
        if self._paths.get(address) != path:
            self._paths.pop(address, None)
            self._paths |= {address: path} if path else {}
            self._touched.add(address)
            self.changed = True

    def _ask(self, address: IPv6Address, now: float) -> None:
        """Each router that is named for it, in turn, and then those on its way."""
        receiver, is_ipv4 = self._receivers[address], bool(address.ipv4_mapped)
        while receiver.asked < len(self._named):
            router, prefixes = self._named[receiver.asked]
            receiver.asked += 1
            is_its = bool(router.ipv4_mapped) == is_ipv4 and any(address in p for p in prefixes)
            if is_its and router != address and (route := self._route(router)):
                receiver.probe = self._discovery.start(address, route, to_router=False, via=router)
                return
        if route := self._route(address):
            receiver.probe = self._discovery.start(address, route, to_router=False)
        else:
            self._conclude_receiver(address, None, now)

    def _ask_at(self, address: IPv6Address, when: float) -> None:
        self._receivers[address].due = when
        heapq.heappush(self._schedule, (when, next(self._order), address))

    def _conclude_receiver(self, address: IPv6Address, path: Path | None, now: float) -> None:
        receiver = self._receivers[address]
        receiver.probe, receiver.asked = None, 0
        self._new_receivers.discard(address)
        self._ask_at(address, now + self._interval)
        if path is None:
            self._set_path(address, None)
            return

        hops = tuple(h for h in path.hops if any(h.router in prefix for prefix in self._trusted))
        receiver.distrusts = len(hops) < len(path.hops)
        self._set_path(address, path._replace(hops=hops))
        for hop in hops:
            self._check_router(hop.router, path.route, now)

    def _check_router(self, address: IPv6Address, route: Route, now: float) -> None:
        if address not in self._routers:
            self._routers[address] = _Router(due=now)
            self._new_routers.add(address)
        router = self._routers[address]
        if router.probe is None and router.due <= now:
            router.probe = self._discovery.start(address, route, to_router=True)

    def _conclude_router(self, probe: Probe, now: float) -> None:
        mtu = probe.route.mtu if probe.answered() else None
        self.changed |= self._routers[probe.target].mtu != mtu
        # Half an interval, so that each round of discovery finds it due once.
        self._routers[probe.target] = _Router(mtu, due=now + self._interval / 2)
        self._new_routers.discard(probe.target)
