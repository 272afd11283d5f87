"""What a datagram costs the sending host: Sender.send() beside the C loop."""

import contextlib
import os
import time
from collections.abc import Generator

import fancast
from fancast.errors import FancastError
from fanlab.bench.tools import Bare, Load
from fanlab.builder import up
from fanlab.topology import Topology

_SENDS_PER_CLOCK_READ = 200


def rounds(
    load: Load, bare: Bare, receivers: int, payload: bytes, seconds: float
) -> Generator[tuple[float, float], None, None]:
    """CPU nanoseconds per datagram for the library and for the C loop, round after round.

    In a lab a router's work runs on the sender's CPU time. So once discovery is done, the sink
    takes the router's place, and both are charged only as far as the end of their own link.
    """
    hosts = [f"e{number}" for number in range(receivers)]
    topology = Topology(routers=["r"], hosts=["s", *hosts], links=[["s", "r"], ["r", *hosts]])
    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(up(topology, f"bench-sender-{os.getpid()}", "tc"))
        with lab.inside("s"):
            sender = stack.enter_context(fancast.Sender("meadcast", discovery_interval=86400))
        for port, host in enumerate(hosts, start=5004):
            sender.add(lab.address(host), port)
        if not sender.wait_ready(timeout=15):
            raise FancastError("discovery did not finish")
        lab.agent("r").detach()
        bare.attach("tc_sink", lab.namespace("r"), ["to-s"])

        while True:
            before = bare.delivered()
            run = load.fanout(lab.namespace("s"), sender.members, payload, seconds)
            loop = run.cpu_ns * receivers / (bare.delivered() - before)
            yield _library_cost(sender, bare, payload, seconds), loop


def _library_cost(sender: fancast.Sender, bare: Bare, payload: bytes, seconds: float) -> float:
    before, counted = sender.statistics, bare.delivered("SINK_LISTS")
    deadline, start = time.monotonic() + seconds, time.process_time_ns()
    while time.monotonic() < deadline:
        for _ in range(_SENDS_PER_CLOCK_READ):
            sender.send(payload)
    spent, after = time.process_time_ns() - start, sender.statistics
    lists = after.shared_packets - before.shared_packets
    if not lists:
        raise FancastError("the sender used unicast: this payload leaves no room for a list")
    arrived = (bare.delivered("SINK_LISTS") - counted) / lists
    return spent / (after.datagrams - before.datagrams) / arrived
