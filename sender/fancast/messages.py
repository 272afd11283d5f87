"""sendmmsg(2): many packets for one system call, and so for one wait for the interpreter's lock."""

import array
import ctypes
import errno
import itertools
import os
import socket
import struct
from collections.abc import Iterator, Sequence

from fancast.sockets import Sockaddr

_MOST_AT_ONCE = 1024  # UIO_MAXIOV
_WORD = "L"  # a pointer, and a size_t
_IOVEC = struct.calcsize("PN")
_HEADER = struct.Struct("PIPNPNi0PI0P")  # struct mmsghdr
# A socket that hears ICMP errors reports each to its next send, which is then not made.
_STALE_ERRORS = (errno.EINTR, errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.EMSGSIZE)
_TRIES = 3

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

    With `alike`, all destinations get the same bytes.
    """

    def __init__(
        self, sock: socket.socket, names: Sequence[bytes], *, alike: bool = False, flags: int = 0
    ) -> None:
        self._socket = sock
        self._flags = flags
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
        done, tries, headers = 0, 0, _start(self._headers)
        while done < count:
            first = headers + done * _HEADER.size
            most = min(count - done, _MOST_AT_ONCE)
            sent = _sendmmsg(self._socket.fileno(), first, most, self._flags)
            if sent > 0:
                done, tries = done + sent, 0
                continue
            code, tries = ctypes.get_errno(), tries + (ctypes.get_errno() != errno.EINTR)
            if code not in _STALE_ERRORS or tries == _TRIES:
                yield done, OSError(code, os.strerror(code))
                done, tries = done + 1, 0


def _start(items: "array.array[int]") -> int:
    return items.buffer_info()[0]


def _address(data: bytes) -> int:
    return ctypes.c_void_p.from_buffer(ctypes.c_char_p(data)).value or 0
