"""The listeners' side of Xcast+: requests, repeated until answered and then refreshed. No I/O."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fancast.endpoint import Address
from fancast.wire.channel import Channel, Registration
from fancastd.edge.filters import Filter
from fancastd.messages import Outcome
from fancastd.timers import Timers
from fancastd.xcast.settings import XcastSettings

FIRST_RETRY = 0.25
WITHDRAWALS = 3
MISSES_BEFORE_ASKING_ALL = 2
REQUESTS_PER_TURN = 2048  # channels
TURN = 0.05


class _Key(NamedTuple):
    channel: Channel
    target: Address  # its source, or for (*,G) a source router


@dataclass
class _Request:
    wanted: bool = True
    misses: int = 0
    state: str = "waiting"
    ask_all: bool = False  # no router on the way to the source has taken it


class Batch(NamedTuple):
    to: Address
    channels: list[Channel]
    wanted: bool


class Requests:
    def __init__(self, recipients: Callable[[Address], Sequence[Address]]) -> None:
        """`recipients` says where a source's request goes: to it, unless it is on our own links."""
        self.settings = XcastSettings()
        self.source_routers: Sequence[Address] = ()
        self._recipients = recipients
        self._requests: dict[_Key, _Request] = {}
        self._by_group: dict[Address, set[_Key]] = {}
        self._timers: Timers[_Key] = Timers()
        self._quiet_until = 0.0

    def set_filter(self, group: Address, wish: Filter, now: float) -> None:
        """In EXCLUDE mode every source is asked for, and the edge leaves out the unwanted."""
        if wish.exclude:
            keys = {_Key(Channel(group), router) for router in self._source_routers(group)}
        else:
            keys = {_Key(Channel(group, source), source) for source in wish.sources}
        before = self._by_group.pop(group, set())
        if keys:
            self._by_group[group] = keys
        for key in keys - before:
            self._requests[key] = _Request()
            self._timers.set(key, now)
        # New before old, so that a change of mode leaves no gap.
        for key in before - keys:
            self._requests[key] = _Request(wanted=False, ask_all=self._requests[key].ask_all)
            self._timers.set(key, now + (FIRST_RETRY if keys - before else 0))

    def repeat_all(self, now: float) -> None:
        for key in self._requests:
            self._timers.set(key, now)

    def on_reply(self, sender: Address, reply: Registration, now: float) -> Outcome:
        outcome = Outcome.IGNORED
        for channel in reply.channels:
            key = _Key(channel, channel.source or sender)
            request = self._requests.get(key)
            if request is None or request.wanted != bool(reply.lifetime):
                continue
            outcome = Outcome.ACCEPTED
            if request.wanted:
                request.misses, request.state = 0, "refused" if reply.refused else "registered"
                self._timers.set(key, now + self.settings.refresh_interval)
            else:
                self._forget(key)
        return outcome

    def deadline(self) -> float | None:
        first = self._timers.first()
        return None if first is None else max(first, self._quiet_until)

    def poll(self, now: float) -> list[Batch]:
        if now < self._quiet_until:
            return []
        batches: dict[tuple[Address, bool], list[Channel]] = defaultdict(list)
        for count, key in enumerate(self._timers.expired(now), start=1):
            wanted = self._requests[key].wanted
            for to in self._ask(key, now):
                batches[to, wanted].append(key.channel)
            if count == REQUESTS_PER_TURN:
                self._quiet_until = now + TURN
                break
        return [Batch(to, channels, wanted) for (to, wanted), channels in batches.items()]

    def _ask(self, key: _Key, now: float) -> Sequence[Address]:
        request, refresh = self._requests[key], self.settings.refresh_interval
        recipients = self._recipients(key.target) if key.channel.source else [key.target]
        if not recipients:
            request.state, request.misses = "local", 0
        elif request.misses >= MISSES_BEFORE_ASKING_ALL:
            request.state, request.ask_all = "waiting", key.channel.source is not None
        wait = FIRST_RETRY * 2 ** min(request.misses, 16) if recipients else refresh
        request.misses += 1
        self._timers.set(key, now + min(wait, refresh))
        if not request.wanted and (request.misses >= WITHDRAWALS or not recipients):
            self._forget(key)
        if request.ask_all and recipients:
            return [*recipients, *self._source_routers(key.target)]
        return recipients

    def _source_routers(self, like: Address) -> Iterator[Address]:
        return (router for router in self.source_routers if router.version == like.version)

    def _forget(self, key: _Key) -> None:
        del self._requests[key]
        self._timers.set(key, None)

    def describe(self) -> list[dict[str, Any]]:
        """For each channel, its targets by how they stand."""
        states: dict[Channel, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        for (channel, target), request in self._requests.items():
            if request.wanted:
                states[channel][request.state].append(str(target))
        return [
            {"group": str(group), "source": str(source or "*"), **targets}
            for (group, source), targets in states.items()
        ]
