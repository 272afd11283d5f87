"""The packets that a routing rule or an IPsec policy is about."""

import functools
import socket
from ipaddress import ip_network
from typing import NamedTuple

from fancast.endpoint import Address, Endpoint
from fancast.wire.ip import Network

ALL_PORTS = range(2**16)
ADDRESS_BYTES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}


class Selector(NamedTuple):
    sources: Network
    destinations: Network
    protocol: int = 0  # 0 stands for any
    ports: range = ALL_PORTS  # the destination ports

    def may_match_udp(self, sender: Address, receiver: Endpoint) -> bool:
        """A sender of the other IP version may have any address in this one."""
        return (
            self.protocol in (0, socket.IPPROTO_UDP)
            and receiver.address in self.destinations
            and receiver.port in self.ports
            and (sender in self.sources or sender.version != self.sources.version)
        )


@functools.lru_cache(maxsize=2**16)
def prefix(family: int, address: bytes = b"", length: int = 0) -> Network:
    """A prefix as netlink gives it. By default, the one that holds all addresses."""
    size = ADDRESS_BYTES[family]
    return ip_network((address[:size].ljust(size, b"\0"), length), strict=False)


def everything(family: int) -> Selector:
    return Selector(prefix(family), prefix(family))
