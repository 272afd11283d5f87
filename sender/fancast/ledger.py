"""A sender's statistics in memory that the local agent shares with its client.

The client hands datagrams over without waiting for an answer. If the agent dies, the ledger
outlives it, and tells the client how many of them were sent.
"""

import fcntl
import mmap
import os
import struct

from fancast.batch import Statistics

_COUNTS = struct.Struct("6Q")


def create() -> int:
    """Returns a new ledger's descriptor. Its size is sealed, or a client could crash the agent."""
    descriptor = os.memfd_create("fancast-ledger", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
    os.ftruncate(descriptor, _COUNTS.size)
    fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW)
    return descriptor


class Ledger:
    def __init__(self, descriptor: int) -> None:
        """The caller still owns the descriptor."""
        self._memory = mmap.mmap(descriptor, _COUNTS.size)

    def write(self, statistics: Statistics) -> None:
        # Not pack_into(), which first zeroes the memory: the agent may be killed at any moment.
        self._memory[:] = _COUNTS.pack(*vars(statistics).values())

    def read(self) -> Statistics:
        return Statistics(*_COUNTS.unpack_from(self._memory))

    def close(self) -> None:
        self._memory.close()
