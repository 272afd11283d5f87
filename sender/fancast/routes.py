"""Asks the kernel how this host would reach an address. Nothing is sent."""

import contextlib
import fcntl
import os
import select
import socket
import struct
from ipaddress import IPv4Address, IPv6Address, ip_address

from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError
from fancast.kernel import raw_netlink
from fancast.scheme import NextHop, Route
from fancast.sockets import bound_udp
from fancast.wire import ip

_PATH_MTU = {4: (socket.IPPROTO_IP, 14), 6: (socket.IPPROTO_IPV6, 24)}
_SIOCGIFHWADDR = 0x8927
_FAMILY = {4: socket.AF_INET, 6: socket.AF_INET6}

_ROUTE = struct.Struct("BBB9x")  # struct rtmsg
_ATTRIBUTE = struct.Struct("HH")
_RTM_GETROUTE = 26
_RTA_DST, _RTA_SRC, _RTA_OIF, _RTA_GATEWAY = 1, 2, 4, 5
_ROUTE_TYPE_AT = 7
_LOCAL_TYPES = (2, 4)  # RTN_LOCAL and RTN_ANYCAST
_LINKS_ADDRESSES_AND_ROUTES = 0x551  # rtnetlink's groups, for both IP versions


def path(local: Endpoint, destination: Address) -> tuple[Address, int] | None:
    """The kernel's choice of source address, and its path MTU."""
    try:
        with bound_udp(local._replace(port=0)) as sock:
            sock.connect(Endpoint(destination, 9).sockaddr())
            name = IPv6Address(sock.getsockname()[0].partition("%")[0])
            mtu = sock.getsockopt(*_PATH_MTU[destination.version])
    except (OSError, FancastError):
        return None
    source = name.ipv4_mapped or name
    usable = ip.is_routable(source) and source.version == destination.version
    return (source, min(mtu, 0xFFFF)) if usable else None


def route(local: Endpoint, destination: IPv6Address) -> Route | None:
    found = path(local, destination)
    return Route(IPv6Address(found[0]), found[1]) if found else None


def next_hop(local: Endpoint, destination: Address) -> NextHop | None:
    found = path(local, destination)
    if found is None:
        return None
    source, mtu = found
    answer = _ask(source, destination)
    if _RTA_GATEWAY not in answer:
        return NextHop(source, mtu, None)
    gateway = ip_address(answer[_RTA_GATEWAY])
    if gateway.is_link_local and not isinstance(gateway, IPv4Address):
        gateway = IPv6Address(f"{gateway}%{struct.unpack('I', answer[_RTA_OIF])[0]}")
    return NextHop(source, mtu, gateway)


def interface_to(local: Endpoint, destination: Address) -> int | None:
    found = path(local, destination)
    answer = _ask(found[0], destination) if found else {}
    return int(struct.unpack("I", answer[_RTA_OIF])[0]) if _RTA_OIF in answer else None


def is_local(address: Address) -> bool:
    """Whether a packet for this address would be delivered to this host itself."""
    reply = _reply(ip.UNSPECIFIED[address.version], address)
    return address.is_loopback or (bool(reply) and reply[_ROUTE_TYPE_AT] in _LOCAL_TYPES)


def mac(local: Endpoint, destination: Address) -> bytes:
    """Zeroes if the interface towards the address has none."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        name = socket.if_indextoname(interface_to(local, destination) or 0)
        return fcntl.ioctl(sock, _SIOCGIFHWADDR, struct.pack("40s", os.fsencode(name)))[18:24]
    return bytes(6)


def _ask(source: Address, destination: Address) -> dict[int, bytes]:
    """The attributes of the route, as `ip route get` finds it."""
    return raw_netlink.attributes(_reply(source, destination)[_ROUTE.size :])


def _reply(source: Address, destination: Address) -> bytes:
    """The kernel's message about the route. It is empty if there is no route."""
    bits = destination.max_prefixlen
    request = _ROUTE.pack(_FAMILY[destination.version], bits, bits) + b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(address.packed), kind) + address.packed
        for kind, address in ((_RTA_DST, destination), (_RTA_SRC, source))
    )
    try:
        return b"".join(raw_netlink.ask(socket.NETLINK_ROUTE, _RTM_GETROUTE, body=request))
    except OSError:
        return b""


class Changes:
    """Wakes a thread when the host's links, addresses or routes change."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _LINKS_ADDRESSES_AND_ROUTES))
        self._doorbell = os.eventfd(0, os.EFD_CLOEXEC)
        self._poller = select.poll()
        for source in (self._socket, self._doorbell):
            self._poller.register(source, select.POLLIN)

    def wait(self, timeout: float) -> bool:
        """False if the time ran out."""
        is_woken = bool(self._poller.poll(max(0.0, timeout) * 1000))
        with contextlib.suppress(OSError):  # it is empty, or has overflowed
            while is_woken:
                self._socket.recv(1, socket.MSG_DONTWAIT)
        return is_woken

    def interrupt(self) -> None:
        os.eventfd_write(self._doorbell, 1)

    def close(self) -> None:
        self._socket.close()
        os.close(self._doorbell)
