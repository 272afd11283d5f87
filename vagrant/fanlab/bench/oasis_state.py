"""How OASIS's tables and signalling grow with a group. These are counts, from the simulation."""

import random
import statistics
from ipaddress import ip_address
from typing import Any

from fancast.wire.carried import group_key
from fancast.wire.channel import Kind
from fanlab.simulation.oasis import Overlay, random_locators

PEERS = 1024
SIZES = (1, 10, 100, 500, 1000)


def rows() -> list[dict[str, Any]]:
    """Peers with random locators join one by one. A row's joins are those since the last row."""
    rng, group, found = random.Random(0), group_key(ip_address("ff0e::1")), []
    overlay = Overlay(random_locators(PEERS, rng), refresh_interval=3600, lifetime=86400)
    for before, size in zip((0, *SIZES), SIZES, strict=False):
        overlay.sent.clear()
        for number in range(before, size):
            overlay.listen(number, group)
            overlay.run(0.05)
        entries = [len(peer.mfts[group]) for peer in overlay.peers.values()]
        found.append(
            {
                "members": size,
                "mean_mft": statistics.fmean(entries),
                "largest_mft": max(entries),
                "messages_per_join": overlay.sent[Kind.JOIN] / (size - before),
            }
        )
    return found
