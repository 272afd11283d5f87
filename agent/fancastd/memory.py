"""Keeps a long-running agent at the size that its state needs."""

import gc
import time

from fancastd.kernel.syscall import libc

COST_FACTOR = 500  # it takes one part in this many of the agent's time at most


class Sweeper:
    """pyroute2's messages are cycles, which Python would collect only after minutes. And its
    receive buffers shrink in place, which leaves holes in glibc's heap."""

    def __init__(self) -> None:
        gc.collect()
        gc.freeze()  # the modules, so that a collection costs only what the state does
        self._quiet_until = 0.0

    def sweep(self, now: float) -> None:
        if now < self._quiet_until:
            return
        start = time.thread_time()
        gc.collect()
        if hasattr(libc, "malloc_trim"):
            libc.malloc_trim(0)
        self._quiet_until = now + COST_FACTOR * (time.thread_time() - start)
