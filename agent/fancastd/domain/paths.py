"""The path MTU to other routers, by probes that they answer (as in RFC 8899). No I/O.

A probe has the size that the kernel takes for the path's MTU. An ICMP error lowers that, and the
next probe is smaller. Until one is answered, a path has the MTU that IP guarantees.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from fancast.endpoint import Address
from fancast.wire import ip
from fancastd.messages import Outcome
from fancastd.timers import Timers

WAITS = (0.02, 0.1, 0.4, 1.5)  # for an answer, after each probe of one size
PROBE_INTERVAL = 10.0
LARGEST_PROBE = 9216


@dataclass
class _Path:
    mtu: int
    size: int = 0  # of the probes that await an answer
    probes: int = 0


class Paths:
    def __init__(self, kernel_mtu: Callable[[Address], int | None]) -> None:
        self._kernel_mtu = kernel_mtu
        self._paths: dict[Address, _Path] = {}
        self._wanted: dict[str, set[Address]] = {}
        self._timers: Timers[Address] = Timers()
        self.changed: set[Address] = set()

    def __getitem__(self, router: Address) -> int:
        return self._paths[router].mtu if router in self._paths else ip.MIN_MTU[router.version]

    def watch(self, protocol: str, wanted: Collection[Address], now: float) -> None:
        self._wanted[protocol] = set(wanted)
        routers = set[Address]().union(*self._wanted.values())
        for router in self._paths.keys() - routers:
            del self._paths[router]
            self._timers.set(router, None)
        for router in routers:
            if router not in self._paths:
                self._paths[router] = _Path(ip.MIN_MTU[router.version])
                self._timers.set(router, now)

    def restore(self, router: Address, mtu: int) -> None:
        if router in self._paths:
            self._paths[router].mtu = mtu

    def on_answer(self, router: Address, size: int, now: float) -> Outcome:
        path = self._paths.get(router)
        if path is None or size != path.size:
            return Outcome.IGNORED
        self._conclude(router, size, now)
        return Outcome.ACCEPTED

    def deadline(self) -> float | None:
        return self._timers.first()

    def poll(self, now: float) -> Iterator[tuple[Address, int]]:
        """The probes to send, each with its size."""
        for router in self._timers.expired(now):
            path, least = self._paths[router], ip.MIN_MTU[router.version]
            size = min(max(self._kernel_mtu(router) or least, least), LARGEST_PROBE)
            if size != path.size:
                path.size, path.probes = size, 0
                self._set(router, min(size, path.mtu))
            if path.probes == len(WAITS):  # something drops large packets without a word
                self._conclude(router, least, now)
                continue
            self._timers.set(router, now + WAITS[path.probes])
            path.probes += 1
            yield router, size

    def _conclude(self, router: Address, mtu: int, now: float) -> None:
        self._paths[router].size = 0
        self._set(router, mtu)
        self._timers.set(router, now + PROBE_INTERVAL)

    def _set(self, router: Address, mtu: int) -> None:
        if mtu != self._paths[router].mtu:
            self._paths[router].mtu = mtu
            self.changed.add(router)
