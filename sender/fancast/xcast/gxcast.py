"""GXcast: how long a sub-list should be, and the cut of a sorted group into sub-lists.

Sections are those of Boudani, Guitton and Cousin, "GXcast: Generalized Explicit Multicast
Routing Protocol".
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from sortedcontainers import SortedDict

from fancast.endpoint import Endpoint
from fancast.errors import InputError
from fancast.wire import ip, xcast

POLICIES = ("fewest-packets", "lowest-delay", "most-that-fits")

Policy = str | int


class Sizes(NamedTuple):
    """The paper's MTU, E and IP."""

    mtu: int
    overhead: int
    entry: int

    @property
    def n_max(self) -> int:
        """The longest list that leaves a byte for data (section III-B1)."""
        return (self.mtu - self.overhead - 1) // self.entry

    def n_m(self, policy: Policy) -> int:
        """Sections III-B3 and III-B5."""
        if isinstance(policy, int):
            return min(policy, self.n_max)
        if policy == "fewest-packets":
            return self.n_max // 2
        return math.isqrt(self.n_max) if policy == "lowest-delay" else self.n_max

    def packets(self, members: int, volume: int, n_m: int) -> int:
        """p(n, d, n_M): how many packets take a volume of data to every member."""
        room = self.mtu - self.overhead - self.entry * min(members, n_m)
        return math.ceil(members / n_m) * math.ceil(volume / room)


def check_policy(policy: object) -> Policy:
    longest = max(xcast.MAX_DESTINATIONS.values())
    if policy in POLICIES or (type(policy) is int and 1 <= policy <= longest):
        return policy if isinstance(policy, int) else str(policy)
    raise InputError(
        f"unknown policy {policy!r}: choose from {', '.join(POLICIES)}, or 1 to {longest}"
    )


def sub_list_len(
    policy: Policy, version: int, mtu: int, header: int, payload: int, *, with_ports: bool = False
) -> int:
    """n_M, by the real header lengths, and no more than fit beside a payload.

    `header` is the size of the payload's own header: UDP's, or the native packet's.
    """

    def overhead(count: int) -> int:
        return ip.HEADER_LEN[version] + xcast.header_len(version, count, with_ports) + header

    counts = range(1, xcast.MAX_DESTINATIONS[version] + 1)
    entry = ip.ADDRESS_LEN[version] + 2 * with_ports
    sizes = Sizes(mtu, overhead(counts[-1]) - counts[-1] * entry, entry)
    fitting = bisect.bisect_right(counts, mtu - payload, key=overhead)
    return fitting if policy == "most-that-fits" else min(sizes.n_m(policy), fitting)


class Members:
    """A group in address order, which keeps neighbours in one sub-list (section IV).

    A join or a leave takes logarithmic time, and a cut linear time.
    """

    def __init__(self) -> None:
        self._sorted: SortedDict = SortedDict()
        self._ports: defaultdict[int, int] = defaultdict(int)

    def __len__(self) -> int:
        return len(self._sorted)

    def __iter__(self) -> Iterator[Endpoint]:
        yield from self._sorted.values()

    @property
    def ports_differ(self) -> bool:
        return len(self._ports) > 1

    def add(self, member: Endpoint) -> None:
        self._sorted[int(member.address), member.port] = member
        self._ports[member.port] += 1

    def remove(self, member: Endpoint) -> None:
        del self._sorted[int(member.address), member.port]
        self._ports[member.port] -= 1
        if not self._ports[member.port]:
            del self._ports[member.port]

    def cut(self, n_m: int) -> Iterator[list[Endpoint]]:
        """A list may hold an address once, so a host's second port starts a second round."""
        rounds: list[list[Endpoint]] = []
        previous, repeats = None, 0
        for (address, _), member in self._sorted.items():
            previous, repeats = address, repeats + 1 if address == previous else 0
            if repeats == len(rounds):
                rounds.append([])
            rounds[repeats].append(member)
        for members in rounds:
            yield from (members[at : at + n_m] for at in range(0, len(members), n_m))
