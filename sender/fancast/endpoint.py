"""A UDP address and port, and the ways that people write one."""

import re
import socket
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Any, NamedTuple

from fancast.errors import InputError

Address = IPv4Address | IPv6Address

MAX_PREFIX_SIZE = 256  # addresses

_BRACKETED = re.compile(r"\[([^\]]*)\](?::(.*))?")
_LABEL = r"\w(?:[\w-]*\w)?"
# The last label is not a number, or "10.1" would reach the resolver and become 10.0.0.1.
_HOST_NAME = re.compile(rf"(?:{_LABEL}\.)*(?!\d+\.?$|0[xX]){_LABEL}\.?")


class Endpoint(NamedTuple):
    address: Address
    port: int

    def __str__(self) -> str:
        if self.address.version == 6:
            return f"[{self.address}]:{self.port}"
        return f"{self.address}:{self.port}"

    def sockaddr(self) -> tuple[str, int, int, int]:
        """This endpoint for a dual-stack IPv6 socket."""
        if isinstance(self.address, IPv4Address):
            return (f"::ffff:{self.address}", self.port, 0, 0)
        host, _, zone = str(self.address).partition("%")
        try:
            scope = (
                0 if not zone else int(zone) if zone.isdecimal() else socket.if_nametoindex(zone)
            )
        except OSError:
            raise InputError(f"{self.address} names an interface that does not exist") from None
        return (host, self.port, 0, scope)


def from_sockaddr(sockaddr: tuple[Any, ...]) -> Endpoint:
    """Of a dual-stack IPv6 socket."""
    address = IPv6Address(sockaddr[0].partition("%")[0])
    scoped = IPv6Address(f"{address}%{sockaddr[3]}") if sockaddr[3] else address
    return Endpoint(address.ipv4_mapped or scoped, sockaddr[1])


def resolve(host: str | Address) -> Address:
    """An address, or a host name's address. IPv6 is preferred: every protocol has it."""
    if not isinstance(host, str | Address):
        raise InputError(f"{host!r} is not an address or a host name")
    text = str(host).strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1].strip()
    try:
        address = ip_address(text)
    except ValueError:
        address = _look_up(text)
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address


def _look_up(name: str) -> Address:
    if not _HOST_NAME.fullmatch(name):
        raise InputError(f"{name!r} is not an address or a host name")
    try:
        found = socket.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot resolve {name!r}: {error.args[-1]}") from None
    return max((ip_address(info[4][0]) for info in found), key=lambda address: address.version)


def parse_port(port: str | int, lowest: int = 1) -> int:
    text = str(port).strip()
    if not (text.isascii() and text.isdecimal() and len(text) < 10 and lowest <= int(text) < 2**16):
        raise InputError(f"{text!r} is not a port: use a number from {lowest} to 65535")
    return int(text)


def split_host_port(text: str) -> tuple[str, str]:
    """Splits `[addr]:port`, `name:port` or `1.2.3.4:port`."""
    text = text.strip()
    if bracketed := _BRACKETED.fullmatch(text):
        host, port = bracketed.groups()
    elif text.count(":") > 1:
        raise InputError(f"cannot tell the address from the port in {text!r}: write [ADDR]:PORT")
    else:
        host, _, port = text.partition(":")
    if not port:
        raise InputError(f"{text!r} has no port: write [ADDR]:PORT")
    return host, port


def parse_endpoint(text: str, lowest_port: int = 1) -> Endpoint:
    host, port = split_host_port(text)
    number = parse_port(port, lowest_port)
    return Endpoint(resolve(host), number)


def receiver(host: str | Address, port: str | int) -> Endpoint:
    """An endpoint that one host can receive on."""
    number = parse_port(port)
    address = resolve(host)
    if address.is_multicast or address.is_unspecified or address == IPv4Address(2**32 - 1):
        raise InputError(f"{address} is not one host's address: list each receiver by its own")
    return Endpoint(address, number)


def parse_prefix(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(text).strip())
    except ValueError as error:
        raise InputError(f"{text!r} is not a prefix: {error}") from None


def prefix_members(text: str, port: str | int) -> list[Endpoint]:
    """All but a subnet's own address and its broadcast address, where it has room for those."""
    prefix = parse_prefix(text)
    if prefix.num_addresses > MAX_PREFIX_SIZE:
        raise InputError(f"{prefix} has more than {MAX_PREFIX_SIZE} addresses: use a longer prefix")
    return [receiver(address, port) for address in prefix.hosts()]
