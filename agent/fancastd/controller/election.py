"""Root election (section 3.5.2)."""

import functools
import operator
import struct
from collections.abc import Iterator
from ipaddress import ip_address

from fancast.endpoint import Address
from fancastd.controller.records import Policy
from fancastd.controller.settings import Routing
from fancastd.controller.topology import Topology


def _fold(packed: bytes) -> int:
    return int(functools.reduce(operator.xor, struct.unpack(f"!{len(packed) // 4}I", packed)))


def hash_value(group: Address, mask_len: int, candidate: Address) -> int:
    """Equation 1, which is the hash of RFC 7761, section 4.7.2."""
    host_bits = group.max_prefixlen - mask_len
    masked = _fold((int(group) >> host_bits << host_bits).to_bytes(len(group.packed)))
    return (1103515245 * ((1103515245 * masked + 12345) ^ _fold(candidate.packed)) + 12345) % 2**31


class Election:
    def __init__(self, topology: Topology, settings: Routing) -> None:
        self._topology = topology
        self._settings = settings
        self._revision = -1
        self._candidates: dict[str, Address] = {}
        self._central: dict[Policy, list[str]] = {}

    def ranking(self, msi: Address, policy: Policy) -> Iterator[str]:
        """Every live router, best first. Those that are no candidates follow by centrality."""
        topology, settings = self._topology, self._settings
        if self._revision != topology.revision:
            self._revision, self._central = topology.revision, {}
            asserting = (r for r in topology.live if topology.reports[r].root_priority is not None)
            self._candidates = {
                r: ip_address(r) for r in asserting if settings.election == "bootstrap"
            }
        graph, mask = topology.graph(policy), getattr(settings, f"ipv{msi.version}_hash_mask")
        ranked = sorted(
            (
                (
                    topology.reports[router].root_priority,
                    hash_value(msi, mask, rid),
                    int(rid),
                    router,
                )
                for router, rid in self._candidates.items()
                if graph[router]
                and any(msi in prefix for prefix in topology.reports[router].root_groups)
            ),
            reverse=True,
        )
        first = dict.fromkeys(router for *_, router in ranked)
        yield from first
        if policy not in self._central:
            self._central[policy] = sorted(
                graph, key=lambda r: (len(graph[r]), ip_address(r)), reverse=True
            )
        yield from (router for router in self._central[policy] if router not in first)
