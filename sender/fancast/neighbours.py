"""Counts the neighbours whose link-layer address the kernel is still asking for."""

import socket
import struct
import threading
import time

from fancast.kernel.raw_netlink import NLM_F_DUMP, ask_on

_NEIGHBOUR = struct.Struct("8xH2x")  # struct ndmsg: the state
_RTM_GETNEIGH = 30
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
                    self._count = self._states().count(_NUD_INCOMPLETE)
                except OSError:  # it has been closed
                    self._count = 0
                self._due = start + max(_FRESH, _COST_FACTOR * (time.thread_time() - spent))
            return self._count

    def close(self) -> None:
        self._socket.close()

    def _states(self) -> list[int]:
        replies = ask_on(self._socket, _RTM_GETNEIGH, NLM_F_DUMP, _NEIGHBOUR.pack(0))
        return [_NEIGHBOUR.unpack_from(reply)[0] for reply in replies]
