"""`fanlab soak`: member churn, link flaps and agent restarts, with an account of what they cost.

Each protocol has a ring of its own, with a stream each way between r0 and r2. The agents of r0, r1
and r4 are restarted. Those of r2 and r3 never are, so that a leak would show in them.
"""

import contextlib
import itertools
import os
import random
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent import futures
from typing import NamedTuple

from fancast.command import table
from fancast.errors import FancastError
from fanlab import frr, links
from fanlab.builder import up
from fanlab.footprint import Census, Footprint, take_census
from fanlab.lab import Lab
from fanlab.recovery import RING
from fanlab.streams import KINDS, Member, Stream, open_stream
from fanlab.topology import read_topology, shipped
from fanlab.waiting import wait_until

RATE = 100
WINDOW = 1.0  # a fault's window ends this long after unicast is whole again
MEMORY_NOISE_KIB = 384  # what the two agents' allocators and caches may take in the second half
_RESTARTED, _WATCHED = ("r0", "r1", "r4"), ("r2", "r3")
_STREAMS = {"s": (["e1"], ["e2", "e3", "e4"]), "e1": (["s"], ["e3", "e4"])}  # who stays, who churns
_SETTLING = 15.0
_LIFETIME = 30  # of a source-multicast session, which a restart leaves to expire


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
    findings: tuple[str, ...] = ()  # where and when something was lost or has leaked

    def is_clean(self) -> bool:
        leaks = (self.late_memory_kib > MEMORY_NOISE_KIB, max(self.growth[1:]) > 0)
        return not any((self.lost, self.doubled, self.damaged, *leaks))


class Soak:
    def __init__(self, lab: Lab, kind: str, seed: int) -> None:
        self._lab, self._kind, self._random = lab, kind, random.Random(seed)
        self._streams: list[Stream] = []
        self._events: Counter[str] = Counter()
        self._tally: Counter[str] = Counter()
        self._windows: list[tuple[float, float]] = []
        self._history: list[tuple[float, str]] = []
        self._findings: list[str] = []

    def run(self, seconds: float, stop: threading.Event) -> Report:
        for router in _WATCHED:  # the lab forks its agents, which an operator does not
            self._lab.agent(router).stop()
            self._lab.agent(router).start()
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
                halfway = take_census(self._lab, _WATCHED)
                self._rounds(seconds / 2, stop)
                after = self._at_rest(before)
            for stream in self._streams:
                stream.accounts()
                for member in stream.members.values():
                    self._settle_up(stream, member, range(stream.first, len(stream.sent_at)))
        counts = {n: self._tally[n] for n in ("lost_in_windows", "lost", "doubled", "damaged")}
        self._findings += [
            f"{name} grew by {count}" for name, count in (after.entries - before.entries).items()
        ]
        return Report(
            self._kind,
            sum(len(stream.sent_at) for stream in self._streams),
            dict(self._events),
            **counts,
            growth=after.growth_since(before),
            late_memory_kib=after.memory_kib - halfway.memory_kib,
            findings=tuple(self._findings),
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
            self._note(f"the join of {node}")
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
        self._note(f"the restart of {agent.node}")
        self._random.choice((agent.kill, agent.stop))()
        agent.start()
        self._events["restarts"] += 1
        self._streams[0].wait_for_more(RATE)

    def _flap(self) -> None:
        link, start = self._random.choice(RING), time.monotonic()
        self._note(f"the flap of {'-'.join(link)}")
        links.cut(self._lab, *link)
        self._streams[0].wait_for_more(RATE)
        links.mend(self._lab, *link)
        frr.wait_for_routes(self._lab)
        self._windows.append((start - 0.1, time.monotonic() + WINDOW))
        self._events["flaps"] += 1
        self._streams[0].wait_for_more(round(2 * WINDOW * RATE))

    def _note(self, event: str) -> None:
        self._history.append((time.monotonic(), event))

    def _settle_up(self, stream: Stream, member: Member, expected: range) -> None:
        missed = [stream.sent_at[n] for n in sorted(set(expected) - set(member.numbers))]
        lost = [when for when in missed if not any(a <= when <= b for a, b in self._windows)]
        self._tally["lost_in_windows"] += len(missed) - len(lost)
        self._tally["lost"] += len(lost)
        if lost:
            earlier = [(lost[0] - when, event) for when, event in self._history if when <= lost[0]]
            causes = "".join(f", {age:.2f} s after {event}" for age, event in earlier[:-3:-1])
            self._findings.append(f"{member.node} lost {len(lost)} from {stream.source}{causes}")
        self._tally["doubled"] += len(member.numbers) - len(set(member.numbers))
        self._tally["damaged"] += member.damaged

    def _at_rest(self, baseline: Census | None) -> Census:
        """What a leave sets off takes some seconds to end."""
        seen: list[Census] = []

        def is_still() -> bool:
            self._streams[0].wait_for_more(RATE // 2)
            seen.append(take_census(self._lab, _WATCHED))
            if baseline:
                return max(seen[-1].growth_since(baseline)[1:]) <= 0
            return len(seen) > 7 and all(each[1:] == seen[-1][1:] for each in seen[-7:])

        with contextlib.suppress(FancastError):  # the report shows it
            wait_until(is_still, "rest", _SETTLING + _LIFETIME * bool(baseline))
        return seen[-1]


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
        (*r[:2], *(r.events[name] for name in events), *r[3:7], *r.growth, r.late_memory_kib)
        for r in reports
    ]
    findings = [f"{report.kind}: {text}" for report in reports for text in report.findings]
    return "\n".join([table(heading, rows, "<" + ">" * 12), *findings])
