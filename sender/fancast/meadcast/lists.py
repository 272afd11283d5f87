"""Cuts the tree into address lists that fit a packet (sections IV-C and VI-F)."""

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.meadcast.tree import Chain


class Leaf(NamedTuple):
    """A member, under the routers that lead to it. Sorted, leaves stand in pre-order."""

    chain: Chain
    address: IPv6Address
    port: int
    capacity: int  # the longest list that can reach its router


class Entry(NamedTuple):
    address: IPv6Address
    is_router: bool
    slot: int  # a receiver's port, or a router's depth


def cut(leaves: Iterable[Leaf], min_receivers: int) -> Iterator[list[Entry]]:
    """Lists that fit every leaf in them. A leaf that none of them holds is left to unicast."""
    for group in _groups(leaf for leaf in leaves if leaf.capacity > min_receivers):
        yield from _pack(group, min_receivers, 0)


def _pack(
    leaves: list[Leaf], min_receivers: int, level: int
) -> Generator[list[Entry], None, list[Leaf]]:
    """From the bottom up, so that a list spans as little of the tree as it can.

    Each subtree fills lists of its own, and returns the leaves that are left over. Those are
    packed with their neighbours', the deepest first, and with the router's own receivers.
    """
    own: list[Leaf] = []
    leftovers: list[list[Leaf]] = []
    for child, group in _by_child(leaves, level):
        if not child:
            own += group
        elif rest := (yield from _pack(list(group), min_receivers, level + 1)):
            leftovers.append(rest)
    leftovers.sort(key=lambda rest: -max(len(leaf.chain) for leaf in rest))
    pool, start = [*itertools.chain(*leftovers), *own], 0
    while start < len(pool):
        window = pool[start : start + pool[start].capacity]
        count = _most_that_fit(window, min_receivers)
        if level and start + count == len(pool):
            return window
        if count >= min_receivers:
            yield arrange(sorted(window[:count]), min_receivers)
        start += count if count >= min_receivers else 1
    return []


def _by_child(leaves: Iterable[Leaf], level: int) -> Iterator[tuple[Chain, Iterator[Leaf]]]:
    return itertools.groupby(leaves, lambda leaf: leaf.chain[level + 1 : level + 2])


def _groups(leaves: Iterable[Leaf]) -> Iterable[list[Leaf]]:
    """Leaves that may share a list: they have the same root, and no address twice."""
    groups: dict[tuple[IPv6Address, int], list[Leaf]] = defaultdict(list)
    repeats: Counter[IPv6Address] = Counter()
    for leaf in sorted(leaves):
        groups[leaf.chain[0], repeats[leaf.address]].append(leaf)
        repeats[leaf.address] += 1
    return groups.values()


def _most_that_fit(window: Sequence[Leaf], min_receivers: int) -> int:
    def too_long(count: int) -> bool:
        leaves = sorted(window[:count])
        return len(arrange(leaves, min_receivers)) > min(leaf.capacity for leaf in leaves)

    if not too_long(len(window)):
        return len(window)
    return bisect.bisect_left(range(1, len(window) + 1), True, key=too_long)


def arrange(
    leaves: Sequence[Leaf], min_receivers: int, level: int = 0, depth: int = 0
) -> list[Entry]:
    """The list for sorted leaves that share their chain up to `level`.

    A router with too few receivers behind it is left out, and the one above serves them
    (greedy unicast). So is one that would only pass the packet on.
    """
    own: list[Leaf] = []
    subtrees: list[list[Leaf]] = []
    for child, group in _by_child(leaves, level):
        behind = list(group)
        if child and len(behind) >= min_receivers:
            subtrees.append(behind)
        else:
            own += behind
    if not own and len(subtrees) == 1:
        return arrange(leaves, min_receivers, level + 1, depth)

    entries = [Entry(leaves[0].chain[level], True, depth)]
    entries += [Entry(leaf.address, False, leaf.port) for leaf in own]
    for subtree in subtrees:
        entries += arrange(subtree, min_receivers, level + 1, depth + 1)
    return entries
