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
IP_RECVERR, IPV6_RECVERR = 11, 25
_SO_MEMINFO, _SO_NETNS_COOKIE = 55, 71
_MEMINFO_DROPS = struct.Struct("32xI")  # the ninth of its counters
_FORCED = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}
_FAMILIES = {4: (socket.AF_INET, socket.IPPROTO_IP), 6: (socket.AF_INET6, socket.IPPROTO_IPV6)}
_JOIN_GROUP, _JOIN_SOURCE_GROUP = 42, 46  # RFC 3678

Sockaddr = tuple[str, int] | tuple[str, int, int, int]


def enlarge(sock: socket.socket, buffer: int) -> None:
    """Enlarges SO_SNDBUF or SO_RCVBUF, past the system's limit where that is allowed.

    A socket with a large send buffer can overflow its link's queue unnoticed: see outlet.py.
    """
    resize(sock, buffer, BUFFER_BYTES)


def resize(sock: socket.socket, buffer: int, size: int) -> None:
    """The kernel doubles `size`, to allow for its own bookkeeping."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, _FORCED[buffer], size)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, buffer, size)


def usual_send_buffer() -> int:
    """The size that a new socket's send buffer has."""
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        return sock.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)


def hear_errors(sock: socket.socket, wanted: bool = True) -> None:
    """Has sends report a full queue, and ICMP errors. Switching it off forgets those so far."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, IPV6_RECVERR, wanted)
    if sock.family == socket.AF_INET or sock.type == socket.SOCK_DGRAM:
        sock.setsockopt(socket.IPPROTO_IP, IP_RECVERR, wanted)
    if not wanted:
        sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)


def hears_errors(sock: socket.socket) -> bool:
    if sock.family == socket.AF_INET6:
        return bool(sock.getsockopt(socket.IPPROTO_IPV6, IPV6_RECVERR))
    return bool(sock.getsockopt(socket.IPPROTO_IP, IP_RECVERR))


def drops(sock: socket.socket) -> int:
    """The datagrams that arrived for a socket and were dropped, as when its buffer was full."""
    counters = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
    return int(_MEMINFO_DROPS.unpack(counters)[0])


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
    return sock


def namespace_cookie(sock: socket.socket) -> int:
    """The name of a socket's network namespace, which is not reused until the next boot."""
    return int.from_bytes(sock.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)


def namespace_folder() -> Path:
    """This network namespace's own."""
    with socket.socket(socket.AF_UNIX) as sock:
        return Path("/run/fancast", f"netns-{namespace_cookie(sock)}")
