"""How long source-multicast takes to set a large group up."""

import os
import time

import fancast
from fancast.errors import FancastError
from fanlab.builder import up
from fanlab.topology import Topology

MEMBERS, ACRS = 1000, 4


def seconds(rounds: int) -> float:
    """The best time from the first add() until one packet serves every member."""
    acrs = {f"r{number}": f"e{number}" for number in range(1, ACRS + 1)}
    topology = Topology(
        protocol="source-multicast",
        routers=["r0", *acrs],
        hosts=["s", *acrs.values()],
        links=[["s", "r0"], *(["r0", acr] for acr in acrs), *map(list, acrs.items())],
    )
    with up(topology, f"bench-set-up-{os.getpid()}", "xdp") as lab, lab.inside("s"):
        hosts = [lab.address(host) for host in acrs.values()]
        # Scattered, and each with its own port, so that no prefix shortens the list.
        members = [(hosts[n % ACRS] + 3 * n, 5004 + n) for n in range(MEMBERS)]
        times = []
        for _ in range(rounds):
            with fancast.Sender("source-multicast") as sender:
                start = time.monotonic()
                for member in members:
                    sender.add(*member)
                sender.wait_ready(timeout=15)
                times.append(time.monotonic() - start)
                if sender.tree().receivers:
                    raise FancastError("the routers did not take the whole group")
    return min(times)
