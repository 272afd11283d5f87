"""Tries whether a port can be had, and if it cannot, finds the process that has it."""

import contextlib
import errno
import socket
import struct
from collections.abc import Callable, Iterator
from ipaddress import IPv6Address, ip_address
from pathlib import Path
from typing import Literal

from fancast.endpoint import Address, Endpoint
from fancast.errors import FancastError

Transport = Literal["tcp", "udp"]

_TCP_LISTEN = "0A"


def require_port(
    key: str, transport: Transport, endpoint: Endpoint, is_ours: Callable[[int], bool]
) -> str:
    """`key` is the setting that names the port. `is_ours` knows the process that may hold it."""
    try:
        _bind(transport, endpoint)
    except OSError as error:
        holders = _holders(transport, endpoint) if error.errno == errno.EADDRINUSE else set()
        others = [pid for pid in holders if pid is None or not is_ours(pid)]
        if holders and not others:
            return f"{endpoint} is in use by fancastd itself"
        who = next((f" by pid {pid}" for pid in others if pid), "")
        cure = f"Change {key}."
        if others and not who:
            who = " by a process that this user cannot see"
            cure = f"Unless that is fancastd, change {key}."
        raise FancastError(f"cannot listen on {endpoint}: {error.strerror}{who}. {cure}") from None
    return f"{endpoint} is free"


def _bind(transport: Transport, endpoint: Endpoint) -> None:
    family = socket.AF_INET if endpoint.address.version == 4 else socket.AF_INET6
    kind = socket.SOCK_STREAM if transport == "tcp" else socket.SOCK_DGRAM
    with socket.socket(family, kind) as sock:
        if transport == "tcp":  # as our servers do, so that a closed connection is no obstacle
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.bind((str(endpoint.address), endpoint.port))


def _holders(transport: Transport, wanted: Endpoint) -> set[int | None]:
    """The processes whose sockets are in the way. None stands for any that this one cannot see."""
    in_the_way = {
        f"socket:[{inode}]"
        for (address, port), inode in _bound(transport)
        if port == wanted.port
        and (_includes(address, wanted.address) or _includes(wanted.address, address))
    }
    owners = {}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            for descriptor in (process / "fd").iterdir():
                with contextlib.suppress(FileNotFoundError):
                    owners[str(descriptor.readlink())] = int(process.name)
    return {owners.get(name) for name in in_the_way}


def _includes(bound: Address, other: Address) -> bool:
    return bound == other or (bound.is_unspecified and bound.version >= other.version)


def _bound(transport: Transport) -> Iterator[tuple[Endpoint, str]]:
    """Each socket of this network namespace that holds a port, with its inode."""
    for table in Path("/proc/thread-self/net").glob(f"{transport}*"):
        if table.name not in (transport, f"{transport}6"):
            continue
        for row in map(str.split, table.read_text().splitlines()[1:]):
            if transport == "udp" or row[3] == _TCP_LISTEN:
                yield _endpoint(row[1]), row[9]


def _endpoint(text: str) -> Endpoint:
    """The kernel prints an address as 32-bit words, each in the machine's own byte order."""
    digits, port = text.split(":")
    words = [int(digits[at : at + 8], 16) for at in range(0, len(digits), 8)]
    address = ip_address(struct.pack(f"={len(words)}I", *words))
    unmapped = address.ipv4_mapped if isinstance(address, IPv6Address) else None
    return Endpoint(unmapped or address, int(port, 16))
