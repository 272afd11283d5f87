"""The receivers that `fancast send` was given, which it lists anew on SIGHUP."""

import argparse
import contextlib
import logging
import queue
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

from fancast import routes
from fancast.endpoint import Address, Endpoint, prefix_members, receiver, split_host_port
from fancast.errors import FancastError, InputError
from fancast.receivers import read_receivers
from fancast.sender import Sender

log = logging.getLogger("fancast")


class Listing:
    def __init__(
        self, args: argparse.Namespace, listen: Endpoint | None, source: Address | None
    ) -> None:
        """`listen` is the relay's input, and `source` is the address that it sends from."""
        self._args, self._listen, self._source = args, listen, source
        self._piped: dict[str, list[Endpoint]] = {}  # a pipe can be read only once
        self._hangups: queue.SimpleQueue[bool] = queue.SimpleQueue()
        signal.signal(signal.SIGHUP, lambda *_: self._hangups.put(True))
        self.members = self._read()

    @contextlib.contextmanager
    def following(self, sender: Sender) -> Iterator[None]:
        """Gives the sender the members. A thread reloads them, so the stream never waits for it."""
        for member in self.members:
            sender.add(*member)
        threading.Thread(target=self._follow, args=(sender,), daemon=True).start()
        try:
            yield
        finally:
            self._hangups.put(False)

    def loops(self, member: Endpoint) -> bool:
        """Whether what is sent to this member would come back to the input."""
        listen = self._listen
        if listen is None or member.port != listen.port:
            return False
        if not listen.address.is_unspecified:
            return member == listen
        is_heard = listen.address.version == 6 or member.address.version == 4
        return member.address.is_loopback or (is_heard and routes.is_local(member.address))

    def _follow(self, sender: Sender) -> None:
        while self._hangups.get():
            try:
                self._reload(sender)
            except FancastError as error:
                log.error("not reloaded, so the receivers stay as they were: %s", error)

    def _reload(self, sender: Sender) -> None:
        """Those that joined by themselves are not in the listing, and stay."""
        members = self._read()
        added = [member for member in members if member not in sender]
        removed = set(self.members).difference(members)
        for member in added:
            member.sockaddr()  # which refuses an unknown interface, before anything has changed
        for member in added:
            sender.add(*member)
        for member in removed:
            sender.remove(*member)
        self.members = members
        counts = f"{len(members):,} receivers, {len(added):,} added and {len(removed):,} removed"
        log.info("reloaded: %s", counts)

    def _read(self) -> list[Endpoint]:
        args = self._args
        lists = [self._named(*split_host_port(text)) for text in args.to]
        lists = list(filter(None, [*lists, *map(self._in_file, args.receivers)]))
        if not lists and not args.accept:
            empty = f" in {', '.join(args.receivers)}" if args.receivers else ""
            raise InputError(f"no receivers{empty}: give --to '[ADDR]:PORT' or --receivers FILE")
        members = lists[0] if len(lists) == 1 else list({m: None for each in lists for m in each})
        if looping := next(filter(self.loops, members), None):
            raise InputError(f"{looping} is both the input and a receiver, which would loop")
        return members

    def _named(self, host: str, port: str) -> list[Endpoint]:
        return prefix_members(host, port) if "/" in host else [receiver(host, port, self._source)]

    def _in_file(self, path: str) -> list[Endpoint]:
        if path in self._piped:
            return self._piped[path]
        members = read_receivers(path, source=self._source)
        if not Path(path).is_file():
            self._piped[path] = members
        return members
