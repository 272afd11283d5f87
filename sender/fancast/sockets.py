"""The sender's sockets."""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterable
from pathlib import Path

from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError

BUFFER_BYTES = 4 * 2**20
_SO_NETNS_COOKIE = 71
_FORCED = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}
_FAMILIES = {4: (socket.AF_INET, socket.IPPROTO_IP), 6: (socket.AF_INET6, socket.IPPROTO_IPV6)}
_JOIN_GROUP, _JOIN_SOURCE_GROUP = 42, 46  # RFC 3678

Sockaddr = tuple[str, int] | tuple[str, int, int, int]


def enlarge(sock: socket.socket, buffer: int) -> None:
    """Enlarges SO_SNDBUF or SO_RCVBUF, past the system's limit where that is allowed."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, _FORCED[buffer], BUFFER_BYTES)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, buffer, BUFFER_BYTES)


def bound_udp(local: Endpoint) -> socket.socket:
    """A UDP socket for both IP versions."""
    sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.bind(local.sockaddr())
    except OSError as error:
        sock.close()
        raise FancastError(f"cannot bind to {local}: {error.strerror}") from None
    return sock


def group_udp(
    group: Endpoint, interface: str | None = None, sources: Iterable[Address] = ()
) -> socket.socket:
    """A UDP socket that has joined a group, for these sources or for any. By default the routes
    choose the interface.
    """
    family, level = _FAMILIES[group.address.version]
    with contextlib.ExitStack() as undo:
        sock = undo.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        try:
            index = socket.if_nametoindex(interface) if interface else 0
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            scope = (0, index) if group.address.version == 6 else ()
            sock.bind((str(group.address), group.port, *scope))
            request = struct.pack("I0P", index) + _storage(group.address)
            named = [request + _storage(source) for source in sources]
            for each in named or [request]:
                sock.setsockopt(level, _JOIN_SOURCE_GROUP if named else _JOIN_GROUP, each)
        except OSError as error:
            where = f" on {interface}" if interface else ""
            raise FancastError(f"cannot join {group}{where}: {error.strerror or error}") from None
        undo.pop_all()
    return sock


def _storage(address: Address) -> bytes:
    start = struct.pack("H2x" if address.version == 4 else "H6x", _FAMILIES[address.version][0])
    return (start + address.packed).ljust(128, b"\0")


def unicast_socket(local: Endpoint, hop_limit: int, traffic_class: int) -> socket.socket:
    sock = bound_udp(local)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, hop_limit)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, traffic_class)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, hop_limit)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, traffic_class)
    # Datagrams that wait for a dead neighbour count against this, and must not block the rest.
    enlarge(sock, socket.SO_SNDBUF)
    return sock


def namespace_cookie(sock: socket.socket) -> int:
    """The name of a socket's network namespace, which is not reused until the next boot."""
    return int.from_bytes(sock.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)


def namespace_folder() -> Path:
    """This network namespace's own."""
    with socket.socket(socket.AF_UNIX) as sock:
        return Path("/run/fancast", f"netns-{namespace_cookie(sock)}")
