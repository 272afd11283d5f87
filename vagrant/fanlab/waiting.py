"""Waits, each with a deadline."""

import contextlib
import os
import select
import signal
import time
from collections.abc import Callable, Iterable

from fancast.errors import FancastError

GRACE = 5.0
# Every wait is this many times as long. scripts/test-kernel sets it, for an emulated CPU.
PATIENCE = float(os.environ.get("FANLAB_PATIENCE", 1))


def wait_until(condition: Callable[[], object], what: str, timeout: float = 15.0) -> None:
    timeout *= PATIENCE
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise FancastError(f"gave up after {timeout:g} s of waiting for {what}")
        time.sleep(0.01)


def end_processes(pids: Iterable[int], first: signal.Signals = signal.SIGTERM) -> None:
    """Returns when they have ended, by SIGKILL if need be."""
    with contextlib.ExitStack() as stack:
        handles = []
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                handles.append(os.pidfd_open(pid))
                stack.callback(os.close, handles[-1])
        for number in (first, signal.SIGKILL):
            for handle in handles:
                with contextlib.suppress(ProcessLookupError):
                    signal.pidfd_send_signal(handle, number)
            deadline = time.monotonic() + GRACE
            handles = [handle for handle in handles if not _ends_by(handle, deadline)]


def _ends_by(handle: int, deadline: float) -> bool:
    poller = select.poll()
    poller.register(handle, select.POLLIN)
    return bool(poller.poll(max(0.0, deadline - time.monotonic()) * 1000))
