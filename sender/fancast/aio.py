"""The sender for asyncio."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from fancast.batch import Statistics
from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError, check_timeout
from fancast.events import Event
from fancast.scheme import Tree
from fancast.sender import Payload, Sender, all_checked

_SLICE = 0.1  # of a wait, so that a cancelled one does not hold a thread


class AsyncSender:
    """It takes a Sender's arguments. No call holds up the event loop, and datagrams leave in the
    order in which their sends were started.
    """

    def __init__(self, protocol: str = "auto", **options: Any) -> None:
        self.sender = Sender(protocol, **options)
        self._lanes: dict[int, ThreadPoolExecutor] = {}  # by process
        self._queues: list[asyncio.Queue[Event | None]] = []

    @property
    def port(self) -> int:
        return self.sender.port

    @property
    def members(self) -> list[Endpoint]:
        return self.sender.members

    @property
    def statistics(self) -> Statistics:
        return self.sender.statistics

    @property
    def _lane(self) -> ThreadPoolExecutor:
        """The thread that sends. A forked child has none of its parent's, so it gets its own."""
        if (process := os.getpid()) not in self._lanes:
            self._lanes[process] = ThreadPoolExecutor(1, "fancast-send")
        return self._lanes[process]

    async def add(self, address: str | Address, port: int) -> None:
        await asyncio.to_thread(self.sender.add, address, port)

    async def remove(self, address: str | Address, port: int) -> None:
        await asyncio.to_thread(self.sender.remove, address, port)

    async def tree(self) -> Tree:
        return await asyncio.to_thread(self.sender.tree)

    async def wait_ready(self, timeout: float | None = None) -> bool:
        check_timeout(timeout)
        clock = asyncio.get_running_loop().time
        deadline = clock() + (float("inf") if timeout is None else timeout)
        while not await asyncio.to_thread(
            self.sender.wait_ready, min(_SLICE, max(0.0, deadline - clock()))
        ):
            if clock() >= deadline:
                return False
        return True

    async def send(self, payload: Payload) -> None:
        await self.send_many((payload,))

    async def send_many(self, payloads: Iterable[Payload]) -> None:
        copies = all_checked(payloads)
        try:
            sending = self._lane.submit(self.sender.send_many, copies)
        except RuntimeError:
            raise FancastError("the sender is closed") from None
        await asyncio.wrap_future(sending)

    def events(self) -> AsyncIterator[Event]:
        """Each from this call on, until the sender is closed."""
        loop, events = asyncio.get_running_loop(), asyncio.Queue[Event | None]()
        end = self.sender.subscribe(
            lambda event: loop.call_soon_threadsafe(events.put_nowait, event)
        )
        self._queues.append(events)

        async def each() -> AsyncIterator[Event]:
            with contextlib.ExitStack() as stack:
                stack.callback(end)
                stack.callback(self._queues.remove, events)
                while event := await events.get():
                    yield event

        return each()

    async def close(self) -> None:
        """What has been handed to send() leaves first."""
        await asyncio.to_thread(self._lane.shutdown)
        await asyncio.to_thread(self.sender.close)
        for events in self._queues:
            events.put_nowait(None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
