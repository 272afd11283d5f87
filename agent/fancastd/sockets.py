"""The control plane's sockets."""

import contextlib
import socket
import struct
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from fancast import sockets
from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError
from fancast.wire import ip
from fancastd.devices import LOOP_IN
from fancastd.kernel import syscall
from fancastd.view import Interface

_SOL_PACKET, _ADD_MEMBERSHIP, _DROP_MEMBERSHIP = 263, 1, 2
_IP_PKTINFO = 8
_PKTINFO = {4: struct.Struct("I4s4s"), 6: struct.Struct("16sI")}
_READS_PER_TURN = 256


class LinkSocket:
    """Sends IP packets on a link. It hears nothing: the programs do that."""

    def __init__(self) -> None:
        try:
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
        except PermissionError:
            raise FancastError("the edge and the domain need CAP_NET_RAW: run it as root") from None
        self._socket.setblocking(False)
        sockets.enlarge(self._socket, socket.SO_SNDBUF)
        self._joined: set[tuple[int, bytes]] = set()

    def close(self) -> None:
        self._socket.close()

    def send(self, interface: Interface, packet: ip.Packet, mac: bytes | None = None) -> None:
        """To an Ethernet address, or else to its group's."""
        to = packet.destination
        link = (interface.index, ip.ETHERTYPE[to.version], mac or ip.group_mac(to))
        syscall.send_on_link(self._socket.fileno(), packet.pack(), *link)

    def open_filters(self, interfaces: Iterable[Interface], groups: Iterable[Address]) -> None:
        """Has the devices pass these groups' frames, with no join at the IP layer."""
        macs = [ip.group_mac(group) for group in groups]
        wanted = {(interface.index, mac) for interface in interfaces for mac in macs}
        for index, mac in wanted ^ self._joined:
            option = _ADD_MEMBERSHIP if (index, mac) in wanted else _DROP_MEMBERSHIP
            with contextlib.suppress(OSError):  # the link has gone
                self._socket.setsockopt(_SOL_PACKET, option, struct.pack("iHH8s", index, 0, 6, mac))
        self._joined = wanted


class RoutedSocket:
    """Sends whole IPv6 packets: by the kernel's routes, or into the programs through the loop."""

    def __init__(self) -> None:
        self._routed = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._looped = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
        for sock in (self._routed, self._looped):
            sock.setblocking(False)
            sockets.enlarge(sock, socket.SO_SNDBUF)

    def send(self, packet: bytes, to: IPv6Address) -> None:
        self._routed.sendto(packet, (str(to), 0))

    def feed_loop(self, packet: bytes, ifindex: int) -> None:
        """The programs take it as if it had come in by that interface."""
        self._looped.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, ifindex)
        self._looped.sendto(packet, (LOOP_IN, ip.ETHERTYPE[6], 0, 0, bytes(6)))


class Datagram(NamedTuple):
    ifindex: int
    source: Address
    destination: Address
    data: bytes
    # Its sender's, where the programs have passed on the whole frame.
    mac: bytes = b""
    port: int = 0


class ChannelSocket:
    """The channel's UDP port, for both IP versions. It hears only what the programs leave."""

    def __init__(self, port: int) -> None:
        self.port = port
        try:
            self._socket = sockets.bound_udp(Endpoint(IPv6Address(0), port))
        except FancastError as error:
            raise FancastError(f"{error}. Change domain.port.") from None
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, ip.NETWORK_CONTROL)
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, ip.NETWORK_CONTROL)
        for buffer in (socket.SO_SNDBUF, socket.SO_RCVBUF):
            sockets.enlarge(self._socket, buffer)

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def send(self, source: Address, destination: Address, data: bytes) -> None:
        if source.version == 4:
            origin = (socket.IPPROTO_IP, _IP_PKTINFO, _PKTINFO[4].pack(0, source.packed, bytes(4)))
        else:
            origin = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, _PKTINFO[6].pack(source.packed, 0))
        self._socket.sendmsg([data], [origin], 0, Endpoint(destination, self.port).sockaddr())

    def receive(self) -> Iterator[Datagram]:
        for _ in range(_READS_PER_TURN):
            try:
                data, ((*_, details),), _, (host, *_) = self._socket.recvmsg(2**16, 64)
            except OSError:
                return
            destination, ifindex = _PKTINFO[6].unpack(details)
            yield Datagram(ifindex, _plain(host.partition("%")[0]), _plain(destination), data)


def _plain(address: str | bytes) -> IPv4Address | IPv6Address:
    parsed = IPv6Address(address)
    return parsed.ipv4_mapped or parsed
