"""`fanlab growth`: what ten times the work does to time and memory. It needs no kernel."""

import gc
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from ipaddress import IPv6Address
from pathlib import Path
from typing import NamedTuple

import networkx as nx

import fancast
from fancast.command import table
from fancast.wire.channel import Channel
from fancast.wire.membership import Kind, Record, Report
from fancastd import schema
from fancastd.config import Config
from fancastd.controller.records import Group
from fancastd.edge.link import Link
from fancastd.edge.settings import EdgeSettings
from fancastd.xcast.registry import Registry
from fanlab import generators, toml
from fanlab.core import Core
from fanlab.simulation.listed import Listed, Meadcast, SourceMulticast, Xcast
from fanlab.simulation.native import GROUP, Ccsm
from fanlab.simulation.oasis import Overlay

FACTOR = 10
CHANGES = 21

_ADDRESS = IPv6Address("2001:db8::1")
_SITES = 100
_SIZE = 512

Task = Callable[[int], object]  # what it returns holds its memory


class Row(NamedTuple):
    """The ratios are to a tenth of the size."""

    work: str
    size: int
    seconds: float
    time_ratio: float
    megabytes: float | None = None
    memory_ratio: float | None = None


def run(members: int, progress: Callable[[str], None]) -> Iterator[Row]:
    """The other sizes are in proportion to `members`, and by default near their limits."""
    tasks: dict[str, tuple[Task, float]] = {
        "receivers in a file": (_read_receivers, 1),
        "prefixes in a configuration": (_read_configuration, 0.08),
        "groups on an edge port": (_edge_groups, 0.1),
        "Xcast+ registrations": (_registrations, 1),
        "CCSM groups": (_ccsm_groups, 0.1),
        "OASIS groups": (_oasis_groups, 0.1),
    }
    for name, (task, share) in tasks.items():
        progress(name)
        sizes = [round(members * share) // FACTOR * factor for factor in (1, FACTOR)]
        few, many = (min(_timed(task, size)[0] for _ in range(3)) for size in sizes)
        less, more = (_megabytes(task, size) for size in sizes)
        yield Row(name, sizes[1], many, many / few, more, more / less)
    for kind in (Meadcast, Xcast, SourceMulticast):
        progress(f"a sender of {kind.protocol}")
        yield from _sender(kind, members)


def _timed(task: Task, size: int) -> tuple[float, object]:
    gc.collect()
    start = time.process_time()
    result = task(size)
    return time.process_time() - start, result


def _megabytes(task: Task, size: int) -> float:
    tracemalloc.start()
    try:
        task(size)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _sender(kind: type[Listed], members: int) -> Iterator[Row]:
    """Both times include the simulated routers' work."""

    def set_up(count: int) -> Listed:
        lans = [(1 + site, len(range(site, count, _SITES))) for site in range(min(count, _SITES))]
        core = Core(generators.populate(nx.star_graph(_SITES), 0, lans))
        simulation = kind(core, generators.SOURCE, discovery_interval=86400)
        simulation.join(core.topology.hosts[1:])
        simulation.scheme.layout(_SIZE)
        return simulation

    def change(simulation: Listed, host: str) -> float:
        start, scheme = time.process_time(), simulation.scheme
        for step in (scheme.remove, scheme.add):
            step(simulation.endpoint(host), simulation.now)
            simulation.settle()
            scheme.layout(_SIZE)
        return (time.process_time() - start) / 2

    times = []
    for count in (members // FACTOR, members):
        seconds, simulation = _timed(set_up, count)
        assert isinstance(simulation, Listed)
        hosts = simulation.core.topology.hosts[1 :: max(1, count // CHANGES)]
        times.append((seconds, statistics.median(change(simulation, host) for host in hosts)))
    (few, few_change), (many, many_change) = times
    yield Row(f"{kind.protocol}: members found and laid out", members, many, many / few)
    yield Row(f"{kind.protocol}: one join or leave", members, many_change, many_change / few_change)


def _from_file(text: str, read: Callable[[Path], object]) -> object:
    with tempfile.NamedTemporaryFile("w") as file:
        print(text, file=file, flush=True)
        return read(Path(file.name))


def _read_receivers(count: int) -> object:
    text = "\n".join(f"{_ADDRESS + number},5004" for number in range(count))
    return _from_file(text, fancast.read_receivers)


def _read_configuration(count: int) -> object:
    allow = {"senders": [f"{_ADDRESS + 2 * number}/128" for number in range(count)]}
    text = toml.dumps({"interfaces": ["*"], "protocols": [], "allow": allow})
    return _from_file(text, lambda path: schema.read(Config, path))


def _edge_groups(count: int) -> object:
    link = Link(IPv6Address("fe80::1"), EdgeSettings(groups_per_port=count), 0.0)
    for number in range(count):
        report = Report(2, (Record(Kind.IS_EX, GROUP + number, frozenset()),))
        link.on_report(IPv6Address("fe80::2"), report, 0.0)
        link.poll(0.0)
    return link


def _registrations(count: int) -> object:
    registry = Registry()
    for number in range(count):
        registry.register(Channel(GROUP + number // 10, None), _ADDRESS + number % 10, 1500, 1.0)
    return registry


def _ccsm_groups(count: int) -> object:
    simulation = Ccsm(Core(generators.populate(nx.path_graph(8), 0, [])), generators.SOURCE)
    for number in range(1, count + 1):
        group = Group(str(number), str(GROUP + number), "", str(number), 1, 0, None)
        for role, router in (("source", "r0"), ("receiver", "r7")):
            simulation.routing.attach(group, role, simulation.rids[router])
    return simulation


def _oasis_groups(count: int) -> object:
    overlay = Overlay([[f"2001:db8:{number}::/48"] for number in range(4)])
    for number in range(count):
        overlay.listen(number % 4, (GROUP + number).packed)
    overlay.run(1)
    return overlay


def render(rows: list[Row]) -> str:
    cells = [
        (
            *row[:2],
            f"{row.seconds:.4f}",
            f"{row.time_ratio:.1f}x",
            *((f"{row.megabytes:.1f}", f"{row.memory_ratio:.1f}x") if row.megabytes else "--"),
        )
        for row in rows
    ]
    return table(("WORK", "SIZE", "SECONDS", "TO A TENTH", "MB", "TO A TENTH"), cells, "<>>>>>")
