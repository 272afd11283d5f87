"""Builds the packets that a MEADcast sender sends."""

import dataclasses
from collections.abc import Sequence
from ipaddress import IPv6Address

from fancast.endpoint import Endpoint
from fancast.meadcast.lists import Entry
from fancast.meadcast.options import Options
from fancast.scheme import Host, Shared
from fancast.wire import ipv6, meadcast, ports


class Packets:
    def __init__(self, host: Host, options: Options) -> None:
        self._host = host
        self._options = options

    def request(self, source: IPv6Address, target: IPv6Address, nonce: int, size: int) -> bytes:
        """A discovery request, padded to `size` if that is larger."""
        header = meadcast.Header(meadcast.Kind.REQUEST, (target,), nonce)
        payload = self._extensions(header).ljust(size - ipv6.HEADER_LEN, b"\0")
        return self._ipv6(source, target, len(payload)).pack() + payload

    def data(self, source: IPv6Address, entries: Sequence[Entry]) -> Shared:
        members = tuple(Endpoint(e.address, e.slot) for e in entries if not e.is_router)
        to_router = self._options.addressing == "router"
        destination = next(e.address for e in entries if e.is_router == to_router)
        extensions = self._extensions(data_header(entries))
        extensions += ports.pack([entry.slot for entry in entries], self._options.ports_option)
        # The destination port is 0, as in RFC 5058, section 8.1: the list has the real ones.
        template = ipv6.UdpTemplate(
            self._ipv6(source, destination), extensions, (self._host.port, 0)
        )
        return Shared(destination, template, members)

    def unicast(self, source: IPv6Address, address: IPv6Address, port: int) -> ipv6.UdpTemplate:
        header = dataclasses.replace(self._ipv6(source, address), next_header=ipv6.UDP)
        return ipv6.UdpTemplate(header, b"", (self._host.port, port))

    def _extensions(self, header: meadcast.Header) -> bytes:
        alert = ipv6.router_alert(ipv6.ROUTING) if self._options.router_alert else b""
        return alert + header.pack(self._options.routing_type)

    def _ipv6(self, source: IPv6Address, destination: IPv6Address, length: int = 0) -> ipv6.Header:
        first = ipv6.HOP_BY_HOP if self._options.router_alert else ipv6.ROUTING
        host = self._host
        fields = (host.hop_limit, host.traffic_class, host.flow_label)
        return ipv6.Header(source, destination, first, length, *fields)


def data_header(entries: Sequence[Entry]) -> meadcast.Header:
    routers = meadcast.bitmap(index for index, entry in enumerate(entries) if entry.is_router)
    return meadcast.Header(
        meadcast.Kind.DATA,
        tuple(entry.address for entry in entries),
        delivery=routers,
        router_tags=routers,
        next_header=ipv6.DESTINATION_OPTIONS,
    )
