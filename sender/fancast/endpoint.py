"""A UDP address and port, and the ways that people write one."""

import contextlib
import re
import socket
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Any, NamedTuple

from fancast.errors import InputError, InputTypeError

Address = IPv4Address | IPv6Address

MAX_PREFIX_SIZE = 256  # addresses

_LONGEST_NAME = 254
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


def resolve(host: str | Address, source: Address | None = None) -> Address:
    """An address, or the best of a host name's addresses for a sender that is bound to `source`."""
    if not isinstance(host, str | Address):
        raise InputTypeError(f"{host!r:.80} is not an address or a host name")
    found = address_or_name(str(host))
    return _look_up(found, source) if isinstance(found, str) else found


def address_or_name(text: str) -> Address | str:
    """Asks no name server."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1].strip()
    if len(text) <= _LONGEST_NAME:
        if _HOST_NAME.fullmatch(text):
            return text
        with contextlib.suppress(ValueError):
            return _unmapped(ip_address(text))
    raise InputError(f"{text[:80]!r} is not an address or a host name")


def _unmapped(address: Address) -> Address:
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address


def _look_up(name: str, source: Address | None) -> Address:
    """An address that has a route comes first. Then IPv6 does, since every protocol has it."""
    try:
        found = socket.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot resolve {name!r}: {error.args[-1]}") from None
    addresses = [_unmapped(ip_address(info[4][0])) for info in found]
    addresses.sort(key=lambda address: -address.version)
    return next((each for each in addresses if _has_route(each, source)), addresses[0])


def _has_route(address: Address, source: Address | None) -> bool:
    """Connecting a UDP socket sends nothing. A route is of no use to a host that has only a
    link-local address to send from, as after a router advertisement with no prefix.
    """
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            if source:
                sock.bind(Endpoint(source, 0).sockaddr())
            sock.connect(Endpoint(address, 9).sockaddr())
            chosen = from_sockaddr(sock.getsockname()).address
    except OSError:
        return False
    is_stranded = chosen.version == 6 and chosen.is_link_local and not address.is_link_local
    return chosen.version == address.version and not is_stranded


def local_endpoint(name: str, pair: tuple[str | Address, int]) -> Endpoint:
    """An argument that says where to bind. Port 0 lets the kernel choose."""
    if isinstance(pair, str | bytes) or not isinstance(pair, Sequence) or len(pair) < 2:
        raise InputTypeError(f"{name} must be an address and a port, such as ('::', 5000)")
    return Endpoint(resolve(pair[0]), parse_port(pair[1], lowest=0))


def parse_port(port: str | int, lowest: int = 1) -> int:
    text = str(port).strip()
    if not (text.isascii() and text.isdecimal() and len(text) < 10 and lowest <= int(text) < 2**16):
        error = InputError if isinstance(port, str | int) else InputTypeError
        raise error(f"{text[:80]!r} is not a port: use a number from {lowest} to 65535")
    return int(text)


def split_host_port(text: str) -> tuple[str, str]:
    """Splits `[addr]:port`, `name:port` or `1.2.3.4:port`."""
    text = text.strip()
    if bracketed := _BRACKETED.fullmatch(text):
        host, port = bracketed.groups()
    elif text.count(":") > 1:
        raise InputError(
            f"cannot tell the address from the port in {text[:80]!r}: write [ADDR]:PORT"
        )
    else:
        host, _, port = text.partition(":")
    if not port:
        raise InputError(f"{text[:80]!r} has no port: write [ADDR]:PORT")
    return host, port


def parse_endpoint(text: str, lowest_port: int = 1) -> Endpoint:
    host, port = split_host_port(text)
    number = parse_port(port, lowest_port)
    return Endpoint(resolve(host), number)


def receiver(host: str | Address, port: str | int, source: Address | None = None) -> Endpoint:
    """An endpoint that one host can receive on."""
    number = parse_port(port)
    return Endpoint(one_host(resolve(host, source)), number)


def one_host(address: Address) -> Address:
    if address.is_multicast or address.is_unspecified or address == IPv4Address(2**32 - 1):
        raise InputError(f"{address} is not one host's address: list each receiver by its own")
    return address


def parse_prefix(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(text).strip())
    except ValueError as error:
        kind = InputError if isinstance(text, str) else InputTypeError
        raise kind(f"{text!r} is not a prefix: {error}") from None


def prefix_members(text: str, port: str | int) -> list[Endpoint]:
    """All but a subnet's own address and its broadcast address, where it has room for those."""
    prefix = parse_prefix(text)
    if prefix.num_addresses > MAX_PREFIX_SIZE:
        raise InputError(f"{prefix} has more than {MAX_PREFIX_SIZE} addresses: use a longer prefix")
    return [receiver(address, port) for address in prefix.hosts()]
