"""Keeps the control plane's state and counts in files, for `show` and for the next agent."""

import logging
import time
from collections.abc import Callable
from typing import Any

from fancastd.control import ControlPlane
from fancastd.state import State

log = logging.getLogger("fancastd")

FORMAT = 1
COST_FACTOR = 20  # describing a large table takes a twentieth of the agent's time at most
CREDIT = 2.0  # seconds of that share which are saved up, so a small table is written at once


class Records:
    def __init__(self, state: State, control: ControlPlane) -> None:
        self.described: dict[str, Any] = {}
        self.messages: list[dict[str, Any]] = []
        self._state = state
        self._control = control
        self._dirty = False
        self._is_ahead = True  # an earlier agent's file may be there
        self._quiet_until = 0.0

    def restore(self, now: float) -> None:
        """All of it is soft state, so a file that cannot be used costs only some time."""
        counts = self._state.read("messages")
        groups = self._state.read("ahead") or self._state.read("groups")
        try:
            self._control.domain.tally.add_rows(counts.get("messages", []))
            self._control.domain.translations.restore(counts.get("unverified", []))
            if groups.get("format") == FORMAT:
                self._control.restore(groups, now - counts.get("time", 0.0), now)
        except (KeyError, TypeError, ValueError) as error:
            log.warning("the last agent's groups are damaged, and will be learnt anew: %r", error)

    def remember(self, now: float) -> Callable[[float], None]:
        """Returns a function that brings back the groups and members that have ended since."""
        learnt = self._control.describe(now)

        def bring_back(later: float) -> None:
            # The edge would count a group's sources twice if it restored one that it still has.
            kept = {
                (link["interface"], entry["group"])
                for link in self._control.edge.describe(later)
                for entry in link["groups"]
            }
            for link in learnt["edge"]:
                name = link["interface"]
                link["groups"] = [e for e in link["groups"] if (name, e["group"]) not in kept]
            self._control.restore(learnt, 0.0, later)

        return bring_back

    def deadline(self) -> float | None:
        return self._quiet_until if self._dirty else None

    def write_ahead(self, now: float) -> None:
        """Before a join takes effect, so that a crash cannot take it back.

        It has a file of its own, since what `show` reads must be in effect. It leaves half the
        credit, or follow() might never have its turn.
        """
        if self._quiet_until < now - CREDIT / 2:
            start, self._is_ahead = time.thread_time(), True
            self._state.write("ahead", {"format": FORMAT, **self._control.describe(now)})
            self._charge(start, now)

    def follow(self, now: float, *, at_once: bool = False) -> None:
        """After each turn of the control plane."""
        self._dirty = now < self._quiet_until and not at_once
        if self._dirty:
            return
        start = time.thread_time()
        described, messages = self._control.describe(now), self._control.domain.tally.rows()
        if described != self.described:
            self._state.write("groups", {"format": FORMAT, **described})
        if self._is_ahead:
            self._state.discard("ahead")
            self._is_ahead = False
        if messages != self.messages:
            unverified = self._control.domain.translations.describe()
            self._state.write(
                "messages", {"time": now, "messages": messages, "unverified": unverified}
            )
        self.described, self.messages = described, messages
        self._charge(start, now)

    def _charge(self, start: float, now: float) -> None:
        cost = COST_FACTOR * (time.thread_time() - start)
        self._quiet_until = max(self._quiet_until, now - CREDIT) + cost
