"""What a host has learnt about the querier of its link: its version and its timers. No I/O."""

from dataclasses import dataclass, field
from typing import Any

from fancast.wire.membership import LATEST, Query

# What holds until a query says otherwise (RFC 3376, section 8). The `[edge]` timers have no say
# here, since they are those of this router's own links.
ROBUSTNESS = 2
QUERY_INTERVAL = 125
RESPONSE_INTERVAL = 10.0


@dataclass
class Querier:
    family: int  # the IP version
    robustness: int = 0  # 0 until a query gives one
    interval: int = QUERY_INTERVAL
    response_interval: float = RESPONSE_INTERVAL
    older_until: dict[int, float] = field(default_factory=dict)  # by version

    def version(self, now: float) -> int:
        """RFC 3376, section 7.2.1."""
        return min((v for v, until in self.older_until.items() if until > now), default=LATEST)

    def hear(self, query: Query, now: float) -> None:
        """Linux's IGMP and MLD learn from a query in slightly different ways, and so does this."""
        if query.version < LATEST:
            silence = (self.robustness or ROBUSTNESS) * self.interval + self.response_interval
            self.older_until[query.version] = now + silence
            return
        self.interval = query.interval or QUERY_INTERVAL
        if self.family == 4:
            self.robustness = query.robustness
            if self.response_interval >= self.interval:
                self.response_interval = self.interval - 1
        else:
            self.robustness = max(query.robustness or self.robustness, ROBUSTNESS)
            self.response_interval = query.max_response

    def describe(self) -> dict[str, Any]:
        return {
            "robustness": self.robustness,
            "interval": self.interval,
            "response_interval": self.response_interval,
            "older_until": {str(version): until for version, until in self.older_until.items()},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """The times are on the monotonic clock, which runs on from one agent to the next."""
        self.robustness, self.interval = int(saved["robustness"]), int(saved["interval"])
        self.response_interval = float(saved["response_interval"])
        self.older_until = {int(v): float(until) for v, until in dict(saved["older_until"]).items()}
