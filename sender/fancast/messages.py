"""sendmmsg(2): many packets for one system call, and so for one wait for the interpreter's lock."""

import array
import contextlib
import ctypes
import itertools
import math
import os
import socket
import struct
import time
from collections.abc import Iterator, Sequence

from fancast.outlet import Outlet
from fancast.sockets import Sockaddr

_MOST_AT_ONCE = 1024  # UIO_MAXIOV
_REFUSALS_KEPT = 64  # a link that is paused can refuse one packet without end
_WORD = "L"  # a pointer, and a size_t
_IOVEC = struct.calcsize("PN")
_HEADER = struct.Struct("PIPNPNi0PI0P")  # struct mmsghdr

_sendmmsg = ctypes.CDLL(None, use_errno=True).sendmmsg
_sendmmsg.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int)


def pack_sockaddr(sockaddr: Sockaddr) -> bytes:
    if len(sockaddr) == 2:
        start = struct.pack("H", socket.AF_INET) + sockaddr[1].to_bytes(2)
        return start + socket.inet_aton(sockaddr[0]) + bytes(8)
    host, port, _, scope = sockaddr
    start = struct.pack("H", socket.AF_INET6) + port.to_bytes(2) + bytes(4)
    return start + socket.inet_pton(socket.AF_INET6, host) + struct.pack("I", scope)


class Messages:
    """A socket's packets for fixed destinations, of one family. It is not for two threads at once.

    With `alike`, all destinations get the same bytes. A send waits for the link, but not past
    `deadline`, which is a time by the monotonic clock.
    """

    def __init__(
        self,
        outlet: Outlet,
        names: Sequence[bytes],
        *,
        alike: bool = False,
        deadline: float = math.inf,
    ) -> None:
        self._outlet = outlet
        self._deadline = deadline
        self._count = len(names)
        self._names = array.array("B", b"".join(names))
        self._vectors = array.array(_WORD, bytes(_IOVEC * (1 if alike else len(names))))
        size, name, vector = len(names[0]), _start(self._names), _start(self._vectors)
        vectors = itertools.repeat(vector) if alike else itertools.count(vector, _IOVEC)
        fields = (range(name, name + len(self._names), size), itertools.repeat(size), vectors)
        constants = map(itertools.repeat, (1, 0, 0, 0, 0))
        self._headers = array.array("B", b"".join(map(_HEADER.pack, *fields, *constants)))

    def send_alike(self, data: bytes) -> list[tuple[int, OSError]]:
        """Returns the places of those that the kernel refused."""
        self._vectors[0], self._vectors[1] = _address(data), len(data)
        return list(self._send(self._count))

    def send(self, packets: Sequence[bytes]) -> list[tuple[int, OSError]]:
        """To the first so many destinations."""
        joined, lengths = b"".join(packets), array.array(_WORD, map(len, packets))
        starts = itertools.accumulate(lengths[:-1], initial=_address(joined))
        self._vectors[0 : 2 * len(packets) : 2] = array.array(_WORD, starts)
        self._vectors[1 : 2 * len(packets) : 2] = lengths
        return list(self._send(len(packets)))

    def _send(self, count: int) -> Iterator[tuple[int, OSError]]:
        outlet, done, headers = self._outlet, 0, _start(self._headers)
        refusals: list[int] = []  # the errors of the packet that is next
        while done < count:
            flags, most = 0, min(count - done, _MOST_AT_ONCE)
            if outlet.is_adjusted:
                if refusals:
                    most = 1  # so that the review comes straight after this packet
                else:
                    outlet.review()
                flags = outlet.flags()
            sent = _sendmmsg(outlet.socket.fileno(), headers + done * _HEADER.size, most, flags)
            if sent > 0:
                done, refusals = done + sent, []
                continue
            refusals = [*refusals[-_REFUSALS_KEPT:], code := ctypes.get_errno()]
            if self._deadline < time.monotonic() or not outlet.should_retry(code, refusals):
                yield done, OSError(code, os.strerror(code))
                done, refusals = done + 1, []


def send_one(outlet: Outlet, data: bytes, sockaddr: Sockaddr) -> OSError | None:
    """Returns the error, if the kernel refused it."""
    if not outlet.is_adjusted:
        with contextlib.suppress(OSError):  # the quick way, which is nearly always enough
            outlet.socket.sendto(data, sockaddr)
            return None
    refused = Messages(outlet, [pack_sockaddr(sockaddr)], alike=True).send_alike(data)
    return refused[0][1] if refused else None


def _start(items: "array.array[int]") -> int:
    return items.buffer_info()[0]


def _address(data: bytes) -> int:
    return ctypes.c_void_p.from_buffer(ctypes.c_char_p(data)).value or 0
