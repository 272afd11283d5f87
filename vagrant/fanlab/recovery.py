"""`fanlab recover`: how long after unicast each protocol recovers from a cut link, under OSPF."""

import contextlib
import os
import time
from collections.abc import Iterator
from typing import NamedTuple

from fancast.command import table
from fanlab import frr, links
from fanlab.builder import up
from fanlab.lab import Lab
from fanlab.streams import KINDS, Stream, open_stream
from fanlab.topology import read_topology, shipped
from fanlab.waiting import wait_until

RATE = 500
WATCH = 12.0  # seconds after a cut, which outlast the hold times and timeouts that it may start
RING = (("r0", "r1"), ("r1", "r2"), ("r2", "r3"), ("r3", "r4"), ("r4", "r0"))
_MEMBERS = ("e1", "e2", "e3")
_WHOLE_FOR = RATE // 2  # datagrams in a row that show a stream to be back
_PATIENCE = 30.0


class Recovery(NamedTuple):
    """The times are from the first datagram lost to the first of an unbroken stream."""

    kind: str
    datapath: str
    version: int
    link: str
    unicast_seconds: float
    seconds: float
    after_unicast: float
    doubled: int


def measure(kind: str, datapath: str) -> list[Recovery]:
    topology = read_topology(shipped("ring")).model_copy(update={"protocol": KINDS[kind]})
    with up(topology, f"recover-{os.getpid()}", datapath) as lab:
        return [found for link in RING for found in cut_under_traffic(lab, kind, link, WATCH)]


def cut_under_traffic(
    lab: Lab, kind: str, link: tuple[str, str], watch: float = 0.0
) -> Iterator[Recovery]:
    versions = (6,) if kind == "meadcast" else (6, 4)
    frr.wait_for_routes(lab)
    with contextlib.ExitStack() as stack:
        streams = {
            (name, v): stack.enter_context(open_stream(lab, name, "s", _MEMBERS, v))
            for name in ("unicast", kind)
            for v in versions
        }
        with contextlib.ExitStack() as flows:
            for stream in streams.values():
                flows.enter_context(stream.flowing(RATE))
            links.cut(lab, *link)
            time.sleep(watch)
            marks = {stream: len(stream.sent_at) for stream in streams.values()}
            wait_until(lambda: all(_is_back(*each) for each in marks.items()), kind, _PATIENCE)
        for version in versions:
            plain, ours = (_outage(streams[name, version]) for name in ("unicast", kind))
            doubled = sum(each.doubled for each in streams[kind, version].accounts().values())
            seconds = [round(end - start, 3) for start, end in (plain, ours)]
            after = round(ours[1] - plain[1] if all(seconds) else seconds[1] - seconds[0], 3)
            where = (kind, lab.datapath, version, " - ".join(link))
            yield Recovery(*where, seconds[0], seconds[1], after, doubled)
    links.mend(lab, *link)


def _is_back(stream: Stream, mark: int) -> bool:
    end = len(stream.sent_at) - 5  # the newest may be on their way
    wanted = set(range(end - _WHOLE_FOR, end))
    members = stream.members.values()
    return min(wanted) > mark and all(wanted <= set(m.numbers[-2 * _WHOLE_FOR :]) for m in members)


def _outage(stream: Stream) -> tuple[float, float]:
    """When the first datagram that anyone lost was sent, and the one after the last."""
    sent = set(range(stream.first, len(stream.sent_at) - 5))
    lost = set().union(*(sent - set(member.take()) for member in stream.members.values()))
    return (stream.sent_at[min(lost)], stream.sent_at[max(lost) + 1]) if lost else (0.0, 0.0)


def render(rows: list[Recovery]) -> str:
    heading = ("PROTOCOL", "DATAPATH", "IP", "CUT", "UNICAST, S", "OURS, S", "AFTER", "DOUBLED")
    cells = [(*row[:4], *(f"{seconds:.3f}" for seconds in row[4:7]), row.doubled) for row in rows]
    return table(heading, cells, "<<<<>>>>")
