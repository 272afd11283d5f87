"""Whose IGMP and MLD messages count: on a link that this router serves, and on an upstream."""

from ipaddress import IPv4Address, IPv6Address

from fancast.endpoint import Address
from fancast.wire import ip
from fancast.wire.membership import Query, Report
from fancastd.edge.settings import EdgeSettings
from fancastd.messages import Outcome, RefusedError
from fancastd.view import Interface

_BROADCAST = IPv4Address("255.255.255.255")
_SOLICITED_NODES = IPv6Address("ff02::1:ff00:0")


def check_as_router(
    port: Interface, settings: EdgeSettings, packet: ip.Packet, message: Query | Report
) -> None:
    """RFC 3376, section 9, and RFC 3810, section 10. Many hosts send IGMP with no Router Alert.

    A report may come from more addresses than a query, which stands for the querier's election.
    """
    source = packet.source
    is_near = source.is_unspecified or port.is_on_link(source)
    if source.version == 4 and isinstance(message, Report) and not is_near:
        is_proxied = any(source in prefix for prefix in settings.proxied)
        is_near = source.is_link_local or is_proxied or _has_no_subnet(port)
    if packet.hop_limit != 1 or not is_near:
        raise RefusedError(Outcome.OFF_LINK)
    if source.version == 6 and not packet.router_alert:
        raise RefusedError(Outcome.BAD_HEADER)


def _has_no_subnet(port: Interface) -> bool:
    """As on a point-to-point link, where the neighbour may have any address."""
    return all(own.network.num_addresses == 1 for own in port.addresses if own.version == 4)


def check_as_host(packet: ip.Packet, message: Query | Report) -> None:
    """Linux takes IGMP from any address that a host could have, whatever its TTL and options."""
    source = packet.source
    if source.version == 4:
        if source.is_multicast or source.is_loopback or source == _BROADCAST:
            raise RefusedError(Outcome.BAD_ADDRESS)
    elif isinstance(message, Report):
        if not (source.is_link_local or source.is_unspecified):
            raise RefusedError(Outcome.OFF_LINK)
    elif packet.hop_limit != 1 or not source.is_link_local:
        raise RefusedError(Outcome.OFF_LINK)
    elif not packet.router_alert:
        raise RefusedError(Outcome.BAD_HEADER)


def reaches_port(port: Interface, destination: Address) -> bool:
    """Whether the port's own stack takes what is sent there, with no group joined."""
    if destination in (ip.ALL_NODES[destination.version], _BROADCAST):
        return True
    for own in port.addresses:
        if own.version == 6:
            shared: Address = _SOLICITED_NODES + (int(own.ip) & 0xFFFFFF)
        else:
            shared = own.network.broadcast_address if own.network.prefixlen < 31 else own.ip
        if destination in (own.ip, shared):
            return True
    return False
