"""Netlink's framing, for messages that pyroute2 does not know or would be too slow to decode."""

import os
import socket
import struct
from collections.abc import Iterator

NLM_F_REQUEST, NLM_F_MULTI, NLM_F_DUMP = 1, 2, 0x300
NLMSG_ERROR, NLMSG_DONE = 2, 3

_HEADER = struct.Struct("IHH8x")  # length, kind and flags
_ATTRIBUTE = struct.Struct("HH")  # length and kind


def messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each message's kind, and the message with its header."""
    return _split(data, _HEADER)


def attributes(data: bytes) -> dict[int, bytes]:
    """Each attribute's value, by its kind."""
    return {kind: whole[_ATTRIBUTE.size :] for kind, whole in _split(data, _ATTRIBUTE)}


def ask(family: int, kind: int, flags: int = 0, body: bytes = b"") -> Iterator[bytes]:
    """Sends one request to the kernel, and yields the body of each reply. Raises OSError."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, family) as sock:
        yield from ask_on(sock, kind, flags, body)


def ask_on(sock: socket.socket, kind: int, flags: int = 0, body: bytes = b"") -> Iterator[bytes]:
    """The same on a socket that is open already, and so in that socket's network namespace."""
    sock.send(_HEADER.pack(_HEADER.size + len(body), kind, NLM_F_REQUEST | flags) + body)
    while True:
        for reply_kind, reply in messages(sock.recv(2**16)):
            if reply_kind in (NLMSG_DONE, NLMSG_ERROR):
                if code := -struct.unpack_from("i", reply, _HEADER.size)[0]:
                    raise OSError(code, os.strerror(code))
                return
            yield reply[_HEADER.size :]
            if not _HEADER.unpack_from(reply)[2] & NLM_F_MULTI:
                return


def _split(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset + header.size <= len(data):
        length, kind, *_ = header.unpack_from(data, offset)
        yield kind, data[offset : offset + length]
        offset += max(header.size, (length + 3) // 4 * 4)
