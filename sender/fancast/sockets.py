"""The sender's sockets."""

import contextlib
import socket
import struct
from collections.abc import Iterator
from ipaddress import IPv6Address

from fancast.endpoint import Endpoint
from fancast.errors import FancastError
from fancast.scheme import Incoming, Route
from fancast.wire import ipv6

BUFFER_BYTES = 4 * 2**20
_IPV6_MTU = 24
_ICMPV6_FILTER = 1
_FORCED = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}
_READS_PER_TURN = 256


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


def unicast_socket(local: Endpoint, hop_limit: int, traffic_class: int) -> socket.socket:
    sock = bound_udp(local)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, hop_limit)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, traffic_class)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, hop_limit)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, traffic_class)
    # Datagrams that wait for a dead neighbour count against this, and must not block the rest.
    enlarge(sock, socket.SO_SNDBUF)
    return sock


def route(local: Endpoint, destination: IPv6Address) -> Route | None:
    """The kernel's choice of source address, and its path MTU. Nothing is sent."""
    try:
        with bound_udp(local._replace(port=0)) as sock:
            sock.connect((str(destination), 9))
            source = IPv6Address(sock.getsockname()[0].partition("%")[0])
            mtu = sock.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU)
    except (OSError, FancastError):
        return None
    return Route(source, min(mtu, 0xFFFF)) if ipv6.is_routable(source) else None


class RawSockets:
    """Sends whole IPv6 packets, and hears routing headers and ICMPv6 errors.

    Raises PermissionError without CAP_NET_RAW.
    """

    def __init__(self, local: Endpoint) -> None:
        with contextlib.ExitStack() as stack:
            self.out, routing, icmp = (
                stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_RAW, protocol))
                for protocol in (socket.IPPROTO_RAW, ipv6.ROUTING, ipv6.ICMPV6)
            )
            self.listeners = (routing, icmp)
            if isinstance(local.address, IPv6Address):
                self.out.bind(local._replace(port=0).sockaddr())
            enlarge(self.out, socket.SO_SNDBUF)
            for sock in self.listeners:
                sock.setblocking(False)
                enlarge(sock, socket.SO_RCVBUF)
            wanted = sum(1 << kind for kind in ipv6.IcmpType)
            blocked = struct.pack("8I", ~wanted & 0xFFFFFFFF, *[0xFFFFFFFF] * 7)
            icmp.setsockopt(ipv6.ICMPV6, _ICMPV6_FILTER, blocked)
            self.close = stack.pop_all().close

    def receive(self) -> Iterator[Incoming]:
        """What is waiting, up to a bound, so that a flood cannot hold up the timers."""
        for sock in self.listeners:
            for _ in range(_READS_PER_TURN):
                try:
                    data, (host, *_) = sock.recvfrom(2048)
                except OSError:
                    break
                yield Incoming(sock.proto, IPv6Address(host.partition("%")[0]), data)
