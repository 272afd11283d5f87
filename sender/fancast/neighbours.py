"""Counts the neighbours whose link-layer address the kernel is still asking for."""

import socket
import struct
import threading
import time
from collections.abc import Iterator

_HEADER = struct.Struct("IHH8x")  # struct nlmsghdr: the length, the type and the flags
_NEIGHBOUR = struct.Struct("8xH2x")  # struct ndmsg: the state
_RTM_NEWNEIGH, _RTM_GETNEIGH, _DUMP_REQUEST = 28, 30, 0x301
_NUD_INCOMPLETE = 1
_FRESH = 0.02  # seconds for which a count is used again
_COST_FACTOR = 20  # reading a large table takes a twentieth of the time at most


class Neighbours:
    """Those of the network namespace in which it was made. Any thread may ask."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._lock = threading.Lock()
        self._count, self._due = 0, 0.0

    def unresolved(self) -> int:
        with self._lock:
            if self._due <= (start := time.monotonic()):
                spent = time.thread_time()
                try:
                    self._count = sum(state == _NUD_INCOMPLETE for state in self._states())
                except OSError:  # it has been closed
                    self._count = 0
                self._due = start + max(_FRESH, _COST_FACTOR * (time.thread_time() - spent))
            return self._count

    def close(self) -> None:
        self._socket.close()

    def _states(self) -> Iterator[int]:
        request = _HEADER.pack(_HEADER.size + _NEIGHBOUR.size, _RTM_GETNEIGH, _DUMP_REQUEST)
        self._socket.send(request + _NEIGHBOUR.pack(0))
        while True:
            reply, at = self._socket.recv(2**16, socket.MSG_DONTWAIT), 0
            while at < len(reply):
                length, kind, _ = _HEADER.unpack_from(reply, at)
                if kind != _RTM_NEWNEIGH:  # the end of the table
                    return
                yield _NEIGHBOUR.unpack_from(reply, at + _HEADER.size)[0]
                at += length
