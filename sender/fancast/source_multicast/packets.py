"""Builds the packets that a source-multicast sender sends."""

from collections import deque
from dataclasses import replace
from ipaddress import IPv6Address

from fancast.scheme import Host, Outgoing
from fancast.source_multicast.session import Session
from fancast.wire import ip, ipv6
from fancast.wire.source_multicast import Message


class Content:
    """The template of a session's content. An operation may ride with the next datagram."""

    def __init__(self, plain: ip.Template, riders: "deque[tuple[ip.Template, int]]") -> None:
        self._plain = plain
        self._riders = riders

    def fill(self, payload: bytes, payload_sum: int) -> bytes:
        if self._riders:
            try:
                template, room = rider = self._riders.popleft()
            except IndexError:  # another thread has taken it
                return self._plain.fill(payload, payload_sum)
            if len(payload) <= room:
                return template.fill(payload, payload_sum)
            self._riders.append(rider)
        return self._plain.fill(payload, payload_sum)


class Packets:
    def __init__(self, host: Host, start: IPv6Address) -> None:
        self._host = host
        self._start = start

    def alone(self, message: Message, source: IPv6Address, to: IPv6Address) -> Outgoing:
        return Outgoing(to, ip.wrap(self._header(source, to), message.pack(self._start)))

    def content(
        self, session: Session, operation: Message | None = None
    ) -> tuple[ip.Template, int]:
        """The template, and the longest payload that reaches the SCR in it."""
        message = operation or Message(session.identifier)
        srh = replace(message, tag=session.tag, next_header=ipv6.UDP).pack(self._start)
        ports = (self._host.port, int.from_bytes(session.identifier.packed[8:10]))
        header = self._header(session.peers.source, session.peers.scr)
        room = session.peers.mtu - ipv6.HEADER_LEN - len(srh) - ipv6.UDP_HEADER_LEN
        return ipv6.UdpTemplate(header, srh, ports, final=session.identifier), room

    def _header(self, source: IPv6Address, to: IPv6Address) -> ipv6.Header:
        fields = (self._host.hop_limit, self._host.traffic_class, self._host.flow_label)
        return ipv6.Header(source, to, ipv6.ROUTING, 0, *fields)
