"""Makes a socket wait for its link, so that a datagram is either sent or reported as refused.

The kernel has three habits that a sender to many members must allow for.

1. A packet counts against its socket's send buffer until it has left the interface. A buffer of
   the usual size therefore makes the sender wait long before a usual queue is full. A larger one
   would overflow the queue, so an outlet keeps the usual size, as a plain `sendto` loop does.
2. A packet for a neighbour that does not answer also counts, for about three seconds. One dead
   member on the sender's own link would fill the buffer and hold up all the others. So when the
   buffer stops draining while neighbours are unresolved, an outlet grows it by what is stuck.
3. A queue that is shorter than the buffer drops packets, and says so only to a socket that has
   asked for errors. An outlet waits for room and sends such a packet again. The price is that
   each ICMP error about an earlier packet also fails one later send, which must be repeated.
"""

import contextlib
import errno
import fcntl
import socket
import struct
import termios
import time
from collections.abc import Iterator

from fancast import sockets
from fancast.neighbours import Neighbours

_STALL = struct.pack("ll", 0, 3000)  # a full buffer that frees nothing in 3 ms may be stuck
_FIRST_PAUSE = 0.0001  # seconds. It doubles each time that the same packet is refused
_PATIENT_TRIES = 11  # these pauses add up to 0.2 s
_HASTY_TRIES = 5  # and these to 3 ms
_HASTE = 10.0  # seconds for which an outlet is hasty, once patience has not helped
_STALE_TRIES = 3
_MOST_STALE = 200  # ICMP errors in a second. Only this host's own closed ports cause more


class Outlet:
    """The sending side of one socket.

    `reads_errors` says that the socket's owner needs its ICMP errors, so none may be discarded.
    """

    def __init__(
        self, sock: socket.socket, neighbours: Neighbours, *, reads_errors: bool = False
    ) -> None:
        self.socket = sock
        self.is_adjusted = False  # if so, call review() before each new packet
        self._neighbours = neighbours
        self._may_mute = sockets.hears_errors(sock) and not reads_errors
        self._usual = sockets.usual_send_buffer()
        self._stuck = 0  # bytes that wait for dead neighbours, and were added to the buffer
        self._hasty_until = 0.0
        self._stale, self._stale_since = 0, 0.0
        self._muted_until: float | None = None
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, _STALL)
        if sock.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) != self._usual:
            sockets.resize(sock, socket.SO_SNDBUF, self._usual // 2)

    def queued(self) -> int:
        """The bytes of this socket's packets that have not left the host yet."""
        try:
            return int(struct.unpack("i", fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4)))[0])
        except (OSError, ValueError):  # another thread has closed it
            return 0

    def review(self) -> None:
        """Undoes the adjustments that are no longer needed."""
        queued = self.queued()
        if self._muted_until is not None and (queued or self._muted_until < time.monotonic()):
            self._mute(None)
        if self._stuck:
            self._allow_for(min(queued, self._stuck))

    def flags(self) -> int:
        # The kernel wakes a blocked sender when half of the buffer is free, which stuck packets
        # can prevent. So with any of those, the outlet does its own waiting.
        return socket.MSG_DONTWAIT if self._stuck else 0

    def should_retry(self, code: int, refusals: list[int]) -> bool:
        """Waits as an error calls for. `refusals` has each error of this packet, with this one."""
        tries = refusals.count(code)
        if code == errno.EAGAIN:
            self._wait_for_buffer(tries)
            return True
        if code == errno.ENOBUFS:
            return self._wait_for_queue(tries)
        if code == errno.ECONNREFUSED:  # on an unconnected socket, always about an earlier packet
            self._note_stale()
            return True
        if tries == _STALE_TRIES and self._may_mute:
            self._mute(0.0)  # so that the last try can fail only for a reason of its own
            return True
        return code == errno.EINTR or tries < _STALE_TRIES

    def _wait_for_buffer(self, tries: int) -> None:
        if self._stuck:
            time.sleep(_pause(min(tries, _HASTY_TRIES)))
        if not self._stuck or tries >= _HASTY_TRIES:
            self._allow_for(self.queued())

    def _allow_for(self, stuck: int) -> None:
        """By default the kernel holds as much for each unresolved neighbour as a buffer does."""
        stuck = min(stuck, self._neighbours.unresolved() * self._usual, 2 * sockets.BUFFER_BYTES)
        if stuck != self._stuck:
            self._stuck, self.is_adjusted = stuck, bool(stuck) or self._muted_until is not None
            with contextlib.suppress(OSError):  # another thread has closed it
                sockets.resize(self.socket, socket.SO_SNDBUF, (self._usual + stuck) // 2)

    def _wait_for_queue(self, tries: int) -> bool:
        """A link that is down, or a filter, refuses for ever, and must not hold up the rest."""
        level, now = self.queued(), time.monotonic()
        hasty_tries = _HASTY_TRIES if level else 0
        if tries > (hasty_tries if now < self._hasty_until else _PATIENT_TRIES):
            if self._hasty_until <= now:
                self._hasty_until = now + _HASTE
            return False
        # Let half of it drain. A queue that is kept full would drop the host's other packets.
        half = (level + self._stuck) // 2
        for pause in _pauses(tries):
            time.sleep(pause)
            before, level = level, self.queued()
            if not half < level < before:
                break
        return True

    def _note_stale(self) -> None:
        """A flood of errors would halve the speed, so it is shut out while nothing is queued."""
        now = time.monotonic()
        if now > self._stale_since + 1:
            self._stale, self._stale_since = 0, now
        self._stale += 1
        if self._stale > _MOST_STALE and self._may_mute and not self.queued():
            self._mute(now + 1)

    def _mute(self, until: float | None) -> None:
        """With None, the socket hears errors again."""
        self._muted_until, self.is_adjusted = until, bool(self._stuck) or until is not None
        with contextlib.suppress(OSError):  # another thread has closed it
            sockets.hear_errors(self.socket, until is None)


def send_control(sock: socket.socket, data: bytes, sockaddr: sockets.Sockaddr) -> None:
    """Sends one message by a socket that content may be keeping full. Raises the last OSError."""
    for pause in _pauses(1):
        try:
            sock.sendto(data, sockaddr)
            return
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.ENOBUFS):
                time.sleep(pause)
    sock.sendto(data, sockaddr)


def _pause(tries: int) -> float:
    return _FIRST_PAUSE * (1 << tries - 1)


def _pauses(first: int) -> Iterator[float]:
    return map(_pause, range(first, _PATIENT_TRIES + 1))
