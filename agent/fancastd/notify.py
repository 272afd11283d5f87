"""Tells a service manager how the process stands, by the protocol of sd_notify(3)."""

import contextlib
import os
import socket
import time
from collections.abc import Iterator


def ready(status: str) -> None:
    _send(f"READY=1\nSTATUS={status}")


@contextlib.contextmanager
def reloading() -> Iterator[None]:
    _send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        yield
    finally:
        _send("READY=1")


def _send(message: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(message.encode(), "\0" + path[1:] if path[0] == "@" else path)
