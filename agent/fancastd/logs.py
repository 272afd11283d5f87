"""A rate limit for logs, so that a fault that repeats cannot fill the journal."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class _Period:
    """What one place in the code has logged since `start`."""

    start: float
    left_out: int
    lines: list[str] = field(default_factory=list)


class RateLimit(logging.Filter):
    """Lets each place in the code log `burst` lines in `period` seconds.

    A warning or an error passes only once in a period with the same text. The next line that
    passes from that place says how many were left out.
    """

    def __init__(
        self, burst: int = 10, period: float = 60.0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__()
        self._burst, self._period, self._clock = burst, period, clock
        self._periods: dict[tuple[str, int], _Period] = {}
        self._lock = threading.Lock()

    def filter(self, record: logging.LogRecord) -> bool:
        place, text, now = (record.pathname, record.lineno), record.getMessage(), self._clock()
        with self._lock:
            period = self._periods.get(place)
            if period is None or period.start + self._period <= now:
                period = self._periods[place] = _Period(now, period.left_out if period else 0)
            is_repeat = record.levelno >= logging.WARNING and text in period.lines
            if is_repeat or len(period.lines) >= self._burst:
                period.left_out += 1
                return False
            period.lines.append(text)
            if period.left_out:
                record.msg = f"{text} (similar lines left out: {period.left_out:,})"
                record.args, period.left_out = (), 0
        return True


def limit_rate() -> None:
    """Limits all that this process logs, its libraries included. Call it once logging is set up."""
    for handler in logging.getLogger().handlers:
        handler.addFilter(RateLimit())
