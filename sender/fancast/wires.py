"""The sockets by which a scheme's own packets leave and arrive."""

import contextlib
import errno
import socket
import struct
from collections.abc import Iterable, Iterator
from ipaddress import IPv6Address, ip_address

from fancast import sockets
from fancast.endpoint import Address, Endpoint, from_sockaddr
from fancast.neighbours import Neighbours
from fancast.outlet import Outlet
from fancast.scheme import Incoming
from fancast.sockets import IP_RECVERR, IPV6_RECVERR, Sockaddr
from fancast.wire import ipv6
from fancast.wire.ipv6 import IcmpReport, IcmpType

_ICMPV6_FILTER = 1
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER = 10, 23
_NEVER_FRAGMENT = 2
_EXTENDED_ERROR = struct.Struct("IB3xI")  # errno, origin and info
_FROM_ICMP = (2, 3)
# A closed port means what a Parameter Problem does: the host is there, and does not take it.
_ERRORS = {errno.ECONNREFUSED: IcmpType.PARAMETER_PROBLEM, errno.EMSGSIZE: IcmpType.TOO_BIG}
_READS_PER_TURN = 256  # so that a flood cannot hold up the timers
_LONGEST_HEADERS = 4096


class Wires(contextlib.ExitStack):
    """A packet for an address leaves whole, by a raw socket. One for an endpoint is UDP data."""

    def __init__(self, local: Endpoint) -> None:
        super().__init__()
        self.listeners: list[socket.socket] = []
        self._local = local._replace(port=0)
        self.neighbours = self.enter_context(contextlib.closing(Neighbours()))
        self._raw: dict[int, Outlet] = {}
        self._udp: Outlet | None = None

    def open_raw(self, ipv4_protocols: Iterable[int]) -> None:
        """It hears routing headers, ICMPv6 errors and these. It needs CAP_NET_RAW."""

        def raw(family: int, protocol: int) -> socket.socket:
            sock = self.enter_context(socket.socket(family, socket.SOCK_RAW, protocol))
            sockets.enlarge(sock, socket.SO_RCVBUF)
            return sock

        for version, family in ((6, socket.AF_INET6), (4, socket.AF_INET)):
            sock = self.enter_context(socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW))
            sockets.hear_errors(sock)
            self._raw[version] = Outlet(sock, self.neighbours)
        if isinstance(self._local.address, IPv6Address):
            self._raw[6].socket.bind(self._local.sockaddr())
        routing, icmp = raw(socket.AF_INET6, ipv6.ROUTING), raw(socket.AF_INET6, ipv6.ICMPV6)
        wanted = sum(1 << kind for kind in IcmpType)
        blocked = struct.pack("8I", ~wanted & 0xFFFFFFFF, *[0xFFFFFFFF] * 7)
        icmp.setsockopt(ipv6.ICMPV6, _ICMPV6_FILTER, blocked)
        self.listeners += [routing, icmp, *(raw(socket.AF_INET, p) for p in ipv4_protocols)]

    def open_udp(self, hop_limit: int, traffic_class: int) -> None:
        sock = self.enter_context(sockets.unicast_socket(self._local, hop_limit, traffic_class))
        sockets.enlarge(sock, socket.SO_RCVBUF)
        sockets.hear_errors(sock)
        sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _NEVER_FRAGMENT)
        self._udp = Outlet(sock, self.neighbours, reads_errors=True)
        self.listeners.append(sock)

    @property
    def outlets(self) -> list[Outlet]:
        return [*self._raw.values(), *([self._udp] if self._udp else [])]

    def way_to(self, destination: Address | Endpoint) -> tuple[Outlet, Sockaddr]:
        if isinstance(destination, Endpoint):
            assert self._udp
            return self._udp, destination.sockaddr()
        if destination.version == 4:
            return self._raw[4], (str(destination), 0)
        return self._raw[6], Endpoint(destination, 0).sockaddr()

    def receive(self) -> Iterator[Incoming]:
        if self._udp:
            yield from _errors(self._udp.socket)
        for sock in self.listeners:
            for _ in range(_READS_PER_TURN):
                try:
                    data, sockaddr = sock.recvfrom(_LONGEST_HEADERS, socket.MSG_DONTWAIT)
                except OSError:
                    break
                if self._udp and sock is self._udp.socket:
                    yield Incoming(ipv6.UDP, from_sockaddr(sockaddr).address, data)
                    continue
                if sock.family == socket.AF_INET:  # it comes with its header
                    data = data[(data[0] & 0xF) * 4 :]
                yield Incoming(sock.proto, ip_address(sockaddr[0].partition("%")[0]), data)


def _errors(sock: socket.socket) -> Iterator[Incoming]:
    """Each has the address that its packet was for, and as much of the data as was quoted."""
    for _ in range(_READS_PER_TURN):
        try:
            flags = socket.MSG_ERRQUEUE | socket.MSG_DONTWAIT
            quoted, controls, _, sockaddr = sock.recvmsg(_LONGEST_HEADERS, 256, flags)
        except OSError:
            return
        for _, kind, details in controls:
            code, origin, mtu = _EXTENDED_ERROR.unpack_from(details)
            if kind in (IP_RECVERR, IPV6_RECVERR) and origin in _FROM_ICMP:
                report = IcmpReport(_ERRORS.get(code, IcmpType.UNREACHABLE), mtu, quoted)
                yield Incoming(ipv6.UDP, from_sockaddr(sockaddr).address, quoted, report)
