"""The testbed for OASIS. The router is the peer 0000, and the tests play the others.

a and b are OASIS neighbours, c is a plain router, and s is a host on an edge port.
"""

from ipaddress import IPv6Address

from support import ospec, xbed, xspec
from support.xbed import IPV6

ROUTER = IPV6.router
# Each peer by the first bits of its locator, with the network that its address lies in.
WHERE = {
    "0001": "a",
    "0010": "a",
    "0011": "b",
    "0100": "b",
    "1000": "c",
    "1100": "tunnel",
    "1110": "nowhere",
}
PEERS = {bits: IPV6.at(network, 0x100 + int(bits, 2))[0] for bits, network in WHERE.items()}
PEERS["0000"] = ROUTER
NEIGHBOUR = {host: IPV6.host(host) for host in "ab"}


def locator(bits):
    return f"{IPv6Address(int(bits, 2) << 124)}/4"


def prefix(bits, length=None):
    """The first bits of a peer's locator, bound to that peer."""
    return ospec.prefix(locator(bits), PEERS[bits], len(bits) if length is None else length)


def fields(**oasis):
    peers = [{"address": address, "prefixes": [locator(bits)]} for bits, address in PEERS.items()]
    agent = {
        "oasis": {"peers": peers, "refresh_interval": 600, "lifetime": 3600} | oasis,
        "domain": {"core": ["to-a", "to-b", "to-c"]},
        "edge": {"interfaces": ["to-s"]},
    }
    return xbed.fields(**agent) | {"protocol": "oasis"}


class OasisBed(xbed.XcastBed):
    roles = 32

    def update(self, bits, group, kind=ospec.JOIN, to=None, **how):
        """A peer's join or leave, for this router's own leaf."""
        body = (to or prefix("0000")) + prefix(bits, 80) + ospec.group_key(group)
        return xspec.message(
            how.get("key", self.key), kind, body, how.get("source", PEERS[bits]), ROUTER
        )

    def listen(self, group, *peers):
        for bits in peers:
            self.tell("a", self.update(bits, group))
