"""The sender's sockets."""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterable, Iterator
from ipaddress import IPv6Address, ip_address
from pathlib import Path

from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError
from fancast.scheme import Incoming
from fancast.wire import ipv6

BUFFER_BYTES = 4 * 2**20
_ICMPV6_FILTER = 1
_SO_NETNS_COOKIE = 71
_FORCED = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}
_FAMILIES = {4: (socket.AF_INET, socket.IPPROTO_IP), 6: (socket.AF_INET6, socket.IPPROTO_IPV6)}
_JOIN_GROUP, _JOIN_SOURCE_GROUP = 42, 46  # RFC 3678
_READS_PER_TURN = 256
_LONGEST_HEADERS = 4096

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


class RawSockets:
    """Sends whole IP packets, and hears routing headers, ICMPv6 errors and some IPv4 protocols.

    Raises PermissionError without CAP_NET_RAW.
    """

    def __init__(self, local: Endpoint, ipv4_protocols: Iterable[int] = ()) -> None:
        with contextlib.ExitStack() as stack:

            def raw(family: int, protocol: int) -> socket.socket:
                return stack.enter_context(socket.socket(family, socket.SOCK_RAW, protocol))

            self._out = {6: raw(socket.AF_INET6, socket.IPPROTO_RAW)}
            routing, icmp = raw(socket.AF_INET6, ipv6.ROUTING), raw(socket.AF_INET6, ipv6.ICMPV6)
            self.listeners = [routing, icmp, *(raw(socket.AF_INET, p) for p in ipv4_protocols)]
            self._out[4] = raw(socket.AF_INET, socket.IPPROTO_RAW)
            if isinstance(local.address, IPv6Address):
                self._out[6].bind(local._replace(port=0).sockaddr())
            for sock in self._out.values():
                enlarge(sock, socket.SO_SNDBUF)
            for sock in self.listeners:
                sock.setblocking(False)
                enlarge(sock, socket.SO_RCVBUF)
            wanted = sum(1 << kind for kind in ipv6.IcmpType)
            blocked = struct.pack("8I", ~wanted & 0xFFFFFFFF, *[0xFFFFFFFF] * 7)
            icmp.setsockopt(ipv6.ICMPV6, _ICMPV6_FILTER, blocked)
            self.close = stack.pop_all().close

    def way_to(self, address: Address) -> tuple[socket.socket, Sockaddr]:
        """What to call sendto() on, and with."""
        sockaddr = (str(address), 0) if address.version == 4 else Endpoint(address, 0).sockaddr()
        return self._out[address.version], sockaddr

    def receive(self) -> Iterator[Incoming]:
        """What is waiting, up to a bound, so that a flood cannot hold up the timers."""
        for sock in self.listeners:
            for _ in range(_READS_PER_TURN):
                try:
                    data, (host, *_) = sock.recvfrom(_LONGEST_HEADERS)
                except OSError:
                    break
                if sock.family == socket.AF_INET:  # it comes with its header
                    data = data[(data[0] & 0xF) * 4 :]
                yield Incoming(sock.proto, ip_address(host.partition("%")[0]), data)


def namespace_folder() -> Path:
    """This network namespace's own. Its cookie is not reused until the next boot."""
    with socket.socket(socket.AF_UNIX) as sock:
        cookie = sock.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8)
    return Path("/run/fancast", f"netns-{int.from_bytes(cookie, sys.byteorder)}")
