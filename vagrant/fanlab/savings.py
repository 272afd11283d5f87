"""`fanlab measure`: a stream through a real lab, beside unicast and beside the simulator."""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fancast.command import table
from fancast.errors import FancastError
from fanlab.builder import up
from fanlab.core import Core
from fanlab.simulation import SIMULATIONS, survey
from fanlab.streams import KINDS, Account, Stream, open_stream
from fanlab.topology import Topology
from fanlab.traffic import link_bytes
from fanlab.waiting import wait_until


class Row(NamedTuple):
    protocol: str
    seconds_to_come_up: float
    megabytes: float  # of the machine's available memory, with the stream's sockets
    receivers: int
    exact: int  # those that got every datagram once, intact and in order
    saved: float  # with the control traffic of that time counted against it
    simulated: float | None
    faults: dict[str, int]  # datagrams lost, doubled, reordered and damaged, at all receivers


def measure(
    topology: Topology,
    kind: str,
    datapath: str,
    datagrams: int,
    size: int,
    progress: Callable[[str], None],
) -> Row:
    topology = topology.model_copy(update={"protocol": KINDS[kind]})
    simulated = survey.row(Core(topology), kind, size).saved if kind in SIMULATIONS else None
    source, *receivers = topology.hosts
    if kind == "xcast+" and not topology.proxies:
        topology = _with_one_site_that_sends(topology, source)
    available, start = _available_memory(), time.monotonic()
    with up(topology, f"measure-{os.getpid()}", datapath, progress) as lab:
        seconds = time.monotonic() - start
        progress(f"streaming by {kind}")
        with open_stream(lab, kind, source, receivers) as stream:
            ours, faults = _load(stream, datagrams, size), stream.accounts()
            megabytes = (available - _available_memory()) / 1e6
        progress("streaming by unicast")
        with open_stream(lab, "unicast", source, receivers) as stream:
            alone = _load(stream, datagrams, size)
    exact = len(receivers) - len(faults)
    sums = dict(zip(Account._fields, map(sum, zip(*faults.values(), strict=True)), strict=False))
    return Row(kind, seconds, megabytes, len(receivers), exact, 1 - ours / alone, simulated, sums)


def _with_one_site_that_sends(topology: Topology, source: str) -> Topology:
    """Otherwise every router would register with every other, and probe the path to it."""
    core = Core(topology)
    routers = (name for name in topology.links[core.link_of[source]] if name in core.agents)
    xcast = {"source_routers": [str(core.address(name)) for name in routers]}
    return topology.model_copy(update={"agent": {"xcast": xcast} | topology.agent})


def _load(stream: Stream, datagrams: int, size: int) -> int:
    stream.settle(size)
    before = link_bytes(stream.lab, stream.lab.blueprint)
    for _ in range(datagrams):
        stream.send(1, size)
        # All links share one queue on each CPU, which the copies of a few datagrams overflow.
        has_arrived = functools.partial(stream.has_arrived, len(stream.sent_at) - 1)
        with contextlib.suppress(FancastError):  # the account shows it
            wait_until(has_arrived, "a datagram", 1)
    return sum(link_bytes(stream.lab, stream.lab.blueprint)) - sum(before)


def _available_memory() -> int:
    fields = Path("/proc/meminfo").read_text().split()
    return int(fields[fields.index("MemAvailable:") + 1]) * 1024


def render(rows: list[Row]) -> str:
    cells = [
        (
            row.protocol,
            f"{row.seconds_to_come_up:.0f} s",
            f"{row.megabytes:,.0f} MB",
            f"{row.exact:,} of {row.receivers:,}",
            f"{row.saved:.1%}",
            "-" if row.simulated is None else f"{row.simulated:.1%}",
        )
        for row in rows
    ]
    return table(("PROTOCOL", "UP IN", "MEMORY", "EXACT", "SAVED", "SIMULATED"), cells, "<>>>>>")
