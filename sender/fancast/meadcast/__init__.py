"""The sender's half of MEADcast."""

from typing import Any

from fancast.errors import InputError
from fancast.meadcast.options import Options, UdpOptions
from fancast.meadcast.packets import InRoutingHeader, InUdp
from fancast.meadcast.scheme import Meadcast
from fancast.options import from_keywords
from fancast.scheme import Host


def create(host: Host, keywords: dict[str, Any]) -> Meadcast:
    options = from_keywords(Options, keywords)
    if not host.has_alternatives and any(n[0].ipv4_mapped for n in options.trusted_networks()):
        raise InputError("trusted_routers must be IPv6 prefixes: a routing header has no IPv4")
    return Meadcast(InRoutingHeader(host, options), options)


def create_udp(host: Host, keywords: dict[str, Any]) -> Meadcast:
    options = from_keywords(UdpOptions, keywords)
    return Meadcast(InUdp(host, options), options)
