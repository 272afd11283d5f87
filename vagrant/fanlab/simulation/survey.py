"""`fanlab simulate`: what one group costs a network under each protocol."""

from typing import NamedTuple

from fancast.command import table
from fanlab.core import Core
from fanlab.simulation import simulate
from fanlab.simulation.listed import Listed
from fanlab.simulation.network import ideal, unicast


class Row(NamedTuple):
    """Bytes and packets are for one datagram."""

    protocol: str
    reached: int  # the receivers that got it once
    bytes: int
    saved: float
    packets_from_source: int
    entries: int = 0
    most_entries: int = 0  # on one router
    messages: int = 0  # to set the group up
    seconds: float = 0.0  # for which the sender's own pacing and timers hold that up


def baselines(core: Core, size: int) -> list[Row]:
    source, *receivers = core.topology.hosts
    core.explore(core.link_of[source])
    alone, best = (load(core, source, receivers, size).total() for load in (unicast, ideal))
    return [
        Row("unicast", len(receivers), alone, 0.0, len(receivers)),
        Row("ideal", len(receivers), best, 1 - best / alone, 1),
    ]


def row(core: Core, protocol: str, size: int) -> Row:
    simulation, (source, *receivers) = simulate(protocol, core), core.topology.hosts
    traffic, state = simulation.send(size), simulation.state()
    return Row(
        protocol,
        sum(traffic.received[host] == 1 for host in receivers),
        traffic.bytes.total(),
        1 - traffic.bytes.total() / unicast(core, source, receivers, size).total(),
        traffic.packets[simulation.home],
        state.total(),
        max(state.values(), default=0),
        simulation.messages,
        simulation.now if isinstance(simulation, Listed) else 0.0,
    )


def render(rows: list[Row]) -> str:
    heading = [
        "PROTOCOL",
        "REACHED",
        "BYTES",
        "SAVED",
        "PACKETS",
        "ENTRIES",
        "MOST",
        "MESSAGES",
        "SECONDS",
    ]
    cells = [(*r[:3], f"{r.saved:.1%}", *r[4:-1], f"{r.seconds:,.1f}") for r in rows]
    return table(heading, cells, "<" + ">" * 8)
