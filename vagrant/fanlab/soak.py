"""`fanlab soak`: member churn, link flaps and agent restarts, with an account of what they cost.

Each protocol has a ring of its own, with a stream each way between r0 and r2. The agents of r0, r1
and r4 are restarted. Those of r2 and r3 never are, so that a leak would show in them.
"""

import contextlib
import itertools
import os
import random
import re
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent import futures
from pathlib import Path
from typing import NamedTuple

from fancast.command import table
from fancast.errors import FancastError
from fancastd.kernel.maps import Map
from fanlab import frr, links
from fanlab.builder import up
from fanlab.lab import Lab
from fanlab.streams import KINDS, Member, Stream, open_stream
from fanlab.topology import read_topology, shipped
from fanlab.waiting import wait_until

RATE = 100
WINDOW = 1.0  # a fault's window ends this long after unicast is whole again
_RESTARTED, _WATCHED = ("r0", "r1", "r4"), ("r2", "r3")
_RING = (("r0", "r1"), ("r1", "r2"), ("r2", "r3"), ("r3", "r4"), ("r4", "r0"))
_STREAMS = {"s": (["e1"], ["e2", "e3", "e4"]), "e1": (["s"], ["e3", "e4"])}  # who stays, who churns
_HASH, _TRIE = 1, 11  # the kinds of map that hold state. The others are arrays and caches
_SETTLING = 15.0
_LIFETIME = 30  # of a source-multicast session, which a restart leaves to expire


class Footprint(NamedTuple):
    memory_kib: int
    map_entries: int
    descriptors: int


class Report(NamedTuple):
    kind: str
    sent: int
    events: dict[str, int]
    lost_in_windows: int
    lost: int
    doubled: int
    damaged: int
    growth: Footprint
    late_memory_kib: int  # the part of its growth that came in the second half

    def is_clean(self) -> bool:
        """Memory is left to the reader: an allocator may take a page or two at any time."""
        return not any((self.lost, self.doubled, self.damaged, max(0, *self.growth[1:])))


class Soak:
    def __init__(self, lab: Lab, kind: str, seed: int) -> None:
        self._lab, self._kind, self._random = lab, kind, random.Random(seed)
        self._streams: list[Stream] = []
        self._events: Counter[str] = Counter()
        self._tally: Counter[str] = Counter()
        self._windows: list[tuple[float, float]] = []

    def run(self, seconds: float, stop: threading.Event) -> Report:
        with contextlib.ExitStack() as stack:
            # MEADcast would serve IPv4 by unicast.
            for source, version in zip(
                _STREAMS, (6, 6 if self._kind == "meadcast" else 4), strict=True
            ):
                opened = open_stream(self._lab, self._kind, source, _STREAMS[source][0], version)
                self._streams.append(stack.enter_context(opened))
            with contextlib.ExitStack() as flows:
                for stream in self._streams:
                    flows.enter_context(stream.flowing(RATE, seconds + 600))
                self._round()  # whatever is made once is made by now
                before = self._at_rest(None)
                self._rounds(seconds / 2, stop)
                halfway = footprint(self._lab)
                self._rounds(seconds / 2, stop)
                after = self._at_rest(before)
            for stream in self._streams:
                stream.accounts()
                for member in stream.members.values():
                    self._settle_up(stream, member, range(stream.first, len(stream.sent_at)))
        counts = {name: self._tally[name] for name in Report._fields[3:-2]}
        growth = Footprint(*(b - a for a, b in zip(before, after, strict=True)))
        sent = sum(len(stream.sent_at) for stream in self._streams)
        late = after.memory_kib - halfway.memory_kib
        return Report(
            self._kind, sent, dict(self._events), **counts, growth=growth, late_memory_kib=late
        )

    def _rounds(self, seconds: float, stop: threading.Event) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not stop.is_set():
            self._round()

    def _round(self) -> None:
        """Members come, sit through a restart and a flap, and go."""
        joined = [
            (stream, node)
            for stream in self._streams
            for node in self._random.sample(_STREAMS[stream.source][1], 2)
        ]
        for stream, node in joined:
            stream.join(node)
            wait_until(stream.members[node].numbers.__len__, f"{node} to get the stream", _SETTLING)
            self._events["joins"] += 1
        for fault in self._random.sample([self._restart, self._flap], 2):
            fault()
        for stream, node in joined:
            end = len(stream.sent_at)
            stream.wait_for_more(RATE // 5)
            member = stream.leave(node)
            self._settle_up(stream, member, range(member.numbers[0], end))

    def _restart(self) -> None:
        agent = self._lab.agent(self._random.choice(_RESTARTED))
        self._random.choice((agent.kill, agent.stop))()
        agent.start()
        self._events["restarts"] += 1
        self._streams[0].wait_for_more(RATE)

    def _flap(self) -> None:
        link, start = self._random.choice(_RING), time.monotonic()
        links.cut(self._lab, *link)
        self._streams[0].wait_for_more(RATE)
        links.mend(self._lab, *link)
        frr.wait_for_routes(self._lab)
        self._windows.append((start - 0.1, time.monotonic() + WINDOW))
        self._events["flaps"] += 1
        self._streams[0].wait_for_more(round(2 * WINDOW * RATE))

    def _settle_up(self, stream: Stream, member: Member, expected: range) -> None:
        for number in set(expected) - set(member.numbers):
            when = stream.sent_at[number]
            self._tally[
                "lost_in_windows" if any(a <= when <= b for a, b in self._windows) else "lost"
            ] += 1
        self._tally["doubled"] += len(member.numbers) - len(set(member.numbers))
        self._tally["damaged"] += member.damaged

    def _at_rest(self, baseline: Footprint | None) -> Footprint:
        """What a leave sets off takes some seconds to end."""
        seen: list[Footprint] = []

        def is_still() -> bool:
            self._streams[0].wait_for_more(RATE // 2)
            seen.append(footprint(self._lab))
            if baseline:
                return all(a <= b for a, b in zip(seen[-1][1:], baseline[1:], strict=True))
            return len(seen) > 7 and len({each[1:] for each in seen[-7:]}) == 1

        with contextlib.suppress(FancastError):  # the report shows it
            wait_until(is_still, "rest", _SETTLING + _LIFETIME * bool(baseline))
        return seen[-1]


def footprint(lab: Lab) -> Footprint:
    processes = [Path(f"/proc/{lab.agent(router).pid()}") for router in _WATCHED]
    statuses = "".join((process / "status").read_text() for process in processes)
    entries = 0
    for router in lab.blueprint.topology.capable:
        if generation := lab.agent(router).state.live():
            with contextlib.closing(generation):
                entries += sum(map(_entries, generation.objects.maps.values()))
    return Footprint(
        sum(map(int, re.findall(r"RssAnon:\s*(\d+)", statuses))),
        entries,
        sum(len(list((process / "fd").iterdir())) for process in processes),
    )


def _entries(found: Map) -> int:
    return len(list(found)) if found.spec.type in (_HASH, _TRIE) else 0


def run(
    kinds: list[str], datapath: str, seconds: float, seed: int, progress: Callable[[str], None]
) -> list[Report]:
    ring, stop = read_topology(shipped("ring")), threading.Event()
    more: dict[str, object] = {"hosts": [*ring.hosts, "e4"], "links": [*ring.links, ["r3", "e4"]]}
    more["agent"] = {"source_multicast": {"lifetime": _LIFETIME}}
    with contextlib.ExitStack() as stack:
        soaks = []
        for number, kind in enumerate(kinds):
            progress(f"building the lab for {kind}")
            topology = ring.model_copy(update=more | {"protocol": KINDS[kind]})
            lab = stack.enter_context(up(topology, f"soak-{os.getpid()}-{number}", datapath))
            soaks.append(Soak(lab, kind, seed + number))
        pool = stack.enter_context(futures.ThreadPoolExecutor(len(soaks)))
        stack.callback(stop.set)
        running = [pool.submit(soak.run, seconds, stop) for soak in soaks]
        for elapsed in itertools.count(0, 10):
            progress(f"soaking: {elapsed} of about {seconds + 30:.0f} s")
            if not futures.wait(running, 10).not_done:
                break
        return [each.result() for each in running]


def render(reports: list[Report]) -> str:
    events = ("joins", "flaps", "restarts")
    heading = ("PROTOCOL", "SENT", *map(str.upper, events), "LOST IN WINDOWS", "LOST", "DOUBLED")
    heading += ("DAMAGED", "+KIB", "+ENTRIES", "+DESCRIPTORS", "LATE +KIB")
    rows = [
        (*r[:2], *(r.events[name] for name in events), *r[3:7], *r.growth, r[-1]) for r in reports
    ]
    return table(heading, rows, "<" + ">" * 12)
