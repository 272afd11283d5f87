"""Builds the packets that an Xcast sender sends."""

from collections.abc import Sequence
from typing import NamedTuple

from fancast.endpoint import Address, Endpoint
from fancast.scheme import Fragmented, Host, NextHop, Outgoing, Shared
from fancast.wire import ip, xcast
from fancast.wire.ipv6 import UDP, UDP_HEADER_LEN
from fancast.xcast.options import Options

_DISCARD_PORT = 9


class Way(NamedTuple):
    """The router that a list is handed to: a next hop, or the far end of a tunnel."""

    source: Address
    router: Address
    tunnel: bool = False


class Packets:
    def __init__(self, host: Host, options: Options) -> None:
        self._host = host
        self._points = options.code_points()
        self._anonymous = options.anonymous

    def data(self, way: Way, channel: int, members: Sequence[Endpoint]) -> Shared:
        """The ports are listed only if they differ (RFC 5058, section 8.1)."""
        addresses, ports = zip(*members, strict=True)
        differ = len(set(ports)) > 1
        header = xcast.Header(
            addresses,
            xcast.everyone(addresses),
            ports if differ else None,
            channel=channel,
            anonymous=self._anonymous,
        )
        template = self._template(way, header, (self._host.port, 0 if differ else ports[0]))
        return Shared(way.router, template, tuple(members), len(template.fill(b"", 0)))

    def ping(self, way: Way, nonce: int) -> Outgoing:
        """RFC 5058, section 11.2: a list of the sender alone."""
        header = xcast.Header((way.source,), frozenset({0}), channel=nonce)
        template = self._template(way, header, (self._host.port, _DISCARD_PORT))
        return Outgoing(way.router, template.fill(b"", 0))

    def probe(self, way: Way, channel: int, hosts: Sequence[Address], mtu: int) -> Outgoing:
        """A full-size list from source port 0, which routers pass on and deliver to no one."""
        version = way.source.version
        header = xcast.Header(
            tuple(hosts), xcast.everyone(hosts), channel=channel, anonymous=self._anonymous
        )
        headers = ip.HEADER_LEN[version] + xcast.header_len(version, len(hosts)) + UDP_HEADER_LEN
        template = self._template(way, header, (0, _DISCARD_PORT))
        return Outgoing(way.router, template.fill(bytes(max(0, mtu - headers)), 0))

    def fragmented(self, hop: NextHop, member: Endpoint) -> Fragmented:
        host = self._host
        header = host.header(hop.source, member.address, UDP)
        return Fragmented(member, ip.udp_template(header, b"", (host.port, member.port)), hop.mtu)

    def _template(self, way: Way, header: xcast.Header, ports: tuple[int, int]) -> ip.Template:
        host, points, version = self._host, self._points, way.source.version

        def ip_header(destination: Address, next_header: int) -> ip.Header:
            return host.header(way.source, destination, next_header)

        inner = ip_header(points.all_routers(version), points.next_header(version))
        template = ip.udp_template(inner, header.pack(points), ports)
        if way.tunnel:
            return ip.Tunnelled(ip_header(way.router, ip.IP_IN_IP[version]), template)
        return template
