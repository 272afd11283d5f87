"""Theorems 1 to 3, for a binary tree, beside what the peers' own tables and messages show."""

import math
import random
import statistics
from collections import Counter
from collections.abc import Mapping

from fancast.wire.channel import Kind
from fanlab.plots import Curve, Plot
from fanlab.reproduce.report import Report, Row, Samples, Trial
from fanlab.simulation.native import GROUP
from fanlab.simulation.oasis import Overlay, random_locators

PEERS = 2048
SIZES = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
LEVELS = range(1, 15)
EXAMPLE = 64  # the size of group for which each level is shown
LARGE = 500


def attained(members: int, level: int) -> float:
    """Theorem 1."""
    return 1 - math.exp(-members / 2**level)


def injected(members: int, level: int) -> float:
    """Theorem 3: a member shares so many bits with the one that joins, and none shares more."""
    return attained(members, level) - attained(members, level + 1)


def run(trial: Trial) -> Report:
    samples = Samples()
    for rng in trial.each("theorems 1 to 3"):
        _grow_a_group(rng, samples)
    means, levels, ranks = samples.means(), samples["level"], range(EXAMPLE // 2, 2 * EXAMPLE)
    seen = Counter(level for rank in ranks for level in levels[rank])
    first = {"paper": {j: attained(EXAMPLE, j) for j in LEVELS}, "ours": means["attained"]}
    second = {
        "paper, log2 g": {g: math.log2(g) for g in SIZES},
        "paper, mean": {g: sum(attained(g, j) for j in range(1, 64)) for g in SIZES},
        "ours, mean": means["mean"],
        "ours, largest": means["largest"],
    }
    third = {
        "paper": {j: statistics.fmean(injected(rank, j) for rank in ranks) for j in LEVELS},
        "ours": {j: seen[j] / seen.total() for j in LEVELS},
    }
    flooded = statistics.fmean(share for rank, share in means["flooded"].items() if rank >= LARGE)
    rows = [
        *(
            Row(f"Theorem 1: chance that {j} bits are attained by {EXAMPLE}", *_at(first, j))
            for j in (4, 6, 8)
        ),
        *(Row(f"Theorem 2: mean MFT for {g:,}", *_at(second, g)[1:3]) for g in (16, 128, 1024)),
        Row("Theorem 2: largest MFT for 1,024", math.log2(1024), means["largest"][1024]),
        *(Row(f"Theorem 3: chance of a join at level {j}", *_at(third, j)) for j in (4, 6, 8)),
        Row(f"% of peers that a join floods above {LARGE} members, at most", 1, flooded),
    ]
    return Report(
        "OASIS: An Overlay Abstraction for Re-architecting Large Scale Internet Group Services",
        [
            f"The alphabet is binary. {PEERS:,} peers have random /48 locators, and join in turn.",
            f"Theorem 3 is averaged over the joins that find {ranks[0]} to {ranks[-1]} members.",
        ],
        [
            "Theorem 2's bound holds for a balanced tree. Random locators make an uneven one, so "
            "the mean MFT is a little over log2 g, as its own distribution says, and some are more."
        ],
        rows,
        [
            Plot(f"Theorem 1, {EXAMPLE} members", "prefix length", "chance", first),
            Plot("Theorem 2", "members", "MFT entries", second, "x"),
            Plot("Theorem 3", "injection level", "chance", third),
            Plot("Flooding", "members", "% of peers", {"ours": means["flooded"]}, "y"),
        ],
    )


def _at(curves: Mapping[str, Curve], x: int) -> list[float]:
    return [curve[x] for curve in curves.values()]


def _grow_a_group(rng: random.Random, samples: Samples) -> None:
    overlay = Overlay(random_locators(PEERS, rng), refresh_interval=3600, lifetime=86400)
    peers, group = overlay.peers.values(), GROUP.packed
    for rank in range(max(SIZES)):
        before = overlay.sent[Kind.JOIN]
        overlay.listen(rank, group)
        overlay.run(0.05)
        samples["level"][rank].append(overlay.peer(rank).joined[group])
        samples["flooded"][rank].append(100 * (overlay.sent[Kind.JOIN] - before) / PEERS)
        if rank + 1 in SIZES:
            entries = [len(peer.mfts[group]) for peer in peers]
            samples["mean"][rank + 1].append(statistics.fmean(entries))
            samples["largest"][rank + 1].append(max(entries))
        if rank + 1 == EXAMPLE:
            lengths = Counter(prefix.length for peer in peers for prefix in peer.mfts[group])
            for level in LEVELS:
                samples["attained"][level].append(lengths[level] / PEERS)
