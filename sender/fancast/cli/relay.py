"""The loop of `fancast send`, which stops only between datagrams, so that each is accounted for."""

import contextlib
import math
import os
import select
import signal
import time
from collections import deque

from fancast.cli.inputs import Input
from fancast.sender import Sender

_TOGETHER = 32  # datagrams that are sent by one call, if so many are waiting
_CATCH_UP = 0.005  # seconds of a late wake-up that are made good
_SLICE = 0.1  # of the wait for discovery, so that a signal soon ends it
_LAST_CALL = 2.0  # seconds for what was still waiting when the relay was told to stop


class Relay:
    def __init__(
        self, sender: Sender, source: Input, rate: float | None, count: int | None
    ) -> None:
        self._sender, self._source, self._rate = sender, source, rate
        self._allowed = math.inf if count is None else count  # datagrams still to send
        self._together = 1 if rate else _TOGETHER
        self._waiting: deque[bytes] = deque()
        self._due = 0.0
        self._stop_at = math.inf

    @property
    def unsent(self) -> int:
        """After run(), the datagrams that were taken in and for which no time was left."""
        return int(min(len(self._waiting), self._allowed))

    def run(self, wait: float) -> None:
        """Waits so long for discovery, then relays until the input or the count ends.

        SIGINT or SIGTERM also ends it, and a second one interrupts it.
        """
        with contextlib.ExitStack() as stack:
            self._doorbell = os.eventfd(0, os.EFD_CLOEXEC)
            stack.callback(os.close, self._doorbell)
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is not signal.SIG_IGN:
                    stack.callback(signal.signal, number, signal.signal(number, self._stop))
            self._await_discovery(time.monotonic() + wait)
            self._relay()
            if self._allowed:
                self._waiting += self._source.rest()
            while self._waiting and self._allowed and self._next_turn() < self._stop_at:
                time.sleep(max(0.0, self._due - time.monotonic()))
                self._send()

    def _stop(self, *_: object) -> None:
        if self._stop_at < math.inf:
            raise KeyboardInterrupt
        self._stop_at = time.monotonic() + _LAST_CALL
        os.eventfd_write(self._doorbell, 1)

    def _await_discovery(self, deadline: float) -> None:
        while self._stop_at == math.inf and (left := deadline - time.monotonic()) > 0:
            if self._sender.wait_ready(min(left, _SLICE)):
                return

    def _relay(self) -> None:
        poller = select.poll()
        for descriptor in (self._source.fileno(), self._doorbell):
            poller.register(descriptor, select.POLLIN)
        while self._allowed and poller.poll() and self._stop_at == math.inf:
            datagrams = self._source.read(int(min(self._together, self._allowed)))
            if datagrams is None:
                return
            self._waiting += datagrams
            if self._rate and (early := self._due - time.monotonic()) > 0:
                select.select([self._doorbell], [], [], early)
            if datagrams and self._stop_at == math.inf:
                self._send()

    def _next_turn(self) -> float:
        return max(self._due, time.monotonic())

    def _send(self) -> None:
        count = int(min(len(self._waiting), self._together, self._allowed))
        if self._rate:
            # Catch up after a late wake-up, but never in a burst after a pause in the input.
            self._due = max(self._due, time.monotonic() - _CATCH_UP) + 1 / self._rate
        self._sender.send_many([self._waiting.popleft() for _ in range(count)])
        self._allowed -= count
