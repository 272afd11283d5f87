"""A receiver that asks a sender to be let in. One that a sender lists needs none of this."""

import contextlib
import secrets
import socket
import time
from collections import deque
from ipaddress import IPv6Address
from typing import Self

from fancast import sockets
from fancast.endpoint import Address, from_sockaddr, local_endpoint, receiver
from fancast.errors import FancastError, check_range, check_timeout
from fancast.wire.ipv6 import MAX_UDP_PAYLOAD, MalformedError
from fancast.wire.source_multicast import Message, Operation, Status

_RETRY = 0.2
_CONTROL_LEN = len(Message(IPv6Address(0), Operation.JOIN).pack())
_MOST_HELD = 4096


class Receiver:
    """An unprivileged UDP socket that joins, answers inquiries while it is read, and leaves."""

    def __init__(
        self, address: str | Address, port: int, *, local: tuple[str | Address, int] = ("::", 0)
    ) -> None:
        """`address` and `port` are the sender's."""
        self._sender = receiver(address, port)
        self._socket = sockets.bound_udp(local_endpoint("local", local))
        sockets.enlarge(self._socket, socket.SO_RCVBUF)
        self._held: deque[bytes] = deque(maxlen=_MOST_HELD)  # content that came during a request
        self._identifier, self._cookie = IPv6Address(0), 0
        self._joined = False
        self._displaced = 0  # from those held, by newer ones

    @property
    def port(self) -> int:
        return int(self._socket.getsockname()[1])

    @property
    def dropped(self) -> int:
        """The datagrams that reached this host and were lost, because they were read too slowly."""
        return self._displaced + sockets.drops(self._socket)

    def join(self, timeout: float = 5.0) -> None:
        """Raises FancastError if the sender refuses, or does not answer."""
        if self._request(Operation.JOIN, timeout) != Status.DONE:
            raise FancastError(f"the sender at {self._sender} does not let this receiver join")
        self._joined = True

    def leave(self, timeout: float = 5.0) -> None:
        """Also for a receiver that the sender itself has listed."""
        self._joined = False
        self._request(Operation.ACTIVE_LEAVING, timeout)

    def recv(self, timeout: float | None = None) -> bytes:
        """The next datagram from the sender's port. Raises TimeoutError."""
        check_timeout(timeout)
        deadline = None if timeout is None else time.monotonic() + timeout
        while not self._held:
            self._read(deadline)
        return self._held.popleft()

    def close(self) -> None:
        """Leaves first, if it has joined."""
        with self._socket, contextlib.suppress(FancastError):
            if self._joined:
                self.leave(timeout=1.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, operation: Operation, timeout: float) -> int:
        check_range("timeout", timeout, 0.0, 3600)
        deadline, serial = time.monotonic() + timeout, secrets.randbits(16)
        while time.monotonic() < deadline:
            self._send(Message(self._identifier, operation, serial, mark=self._cookie))
            retry_at = min(deadline, time.monotonic() + _RETRY)
            with contextlib.suppress(TimeoutError):
                while (answer := self._read(retry_at)) is None or answer.serial != serial:
                    pass
                if answer.status != Status.CHALLENGE:
                    return answer.status
                self._identifier, self._cookie = answer.identifier, answer.mark
        raise FancastError(f"no sender answers at {self._sender}")

    def _read(self, deadline: float | None) -> Message | None:
        """Takes in one datagram, and returns it if it is an acknowledgement."""
        self._socket.settimeout(
            None if deadline is None else max(1e-6, deadline - time.monotonic())
        )
        data, sockaddr = self._socket.recvfrom(MAX_UDP_PAYLOAD)
        # A sender with several addresses may not use the one that it was asked at.
        if from_sockaddr(sockaddr).port != self._sender.port:
            return None
        message = _control(data)
        if message is None:
            self._displaced += len(self._held) == _MOST_HELD
            self._held.append(data)
        elif message.operation is Operation.INQUIRY:
            self._send(message.acknowledgement())
        return message if message and message.operation is Operation.ACKNOWLEDGEMENT else None

    def _send(self, message: Message) -> None:
        try:
            self._socket.sendto(message.pack(), self._sender.sockaddr())
        except OSError as error:
            raise FancastError(f"cannot reach {self._sender}: {error.strerror}") from None


def _control(data: bytes) -> Message | None:
    with contextlib.suppress(MalformedError):
        return Message.unpack(data) if len(data) == _CONTROL_LEN else None
    return None
