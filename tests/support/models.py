"""The testbed's router, as the models see it."""

from ipaddress import IPv6Address, IPv6Network, ip_address, ip_network

from fancastd.meadcast import model as meadcast
from fancastd.model import Hop, NotModelledError
from fancastd.xcast import model as xcast
from support.testbed import ROUTER, ROUTER_PORT_ADDRESS, SENDER
from support.xbed import HOSTS, IPV4, IPV6, NARROW

MEADCAST = meadcast.Router(
    IPv6Address(ROUTER),
    frozenset({IPv6Address(ROUTER_PORT_ADDRESS)}),
    allows=lambda address: address in IPv6Network("2001:db8::/32"),
    reflects=lambda address: address in IPv6Network("2001:db8:5::/48") or str(address) == SENDER,
)


def route(address):
    """A damaged address may have no route in the testbed, which a model does not know."""
    f = IPV4 if address.version == 4 else IPV6
    for network, host in HOSTS.items():
        if address in ip_network(f.prefix(network)):
            tunnel = ip_address(f.tunnel_end) if network == "tunnel" else None
            return Hop(host, host in "ab", tunnel, mtu=NARROW if host == "b" else 1500)
    raise NotModelledError


def allows(address):
    return address in ip_network("198.18.0.0/15" if address.version == 4 else "2001:db8::/32")


def xcast_router(f):
    """The hosts a and c listen to the family's group."""

    def listeners(_, group):
        return ["a", "c"] if group == ip_address(f.group) else []

    return xcast.Router(ip_address(f.router), route, allows, listeners)
