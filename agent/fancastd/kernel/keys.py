"""Addresses, prefixes and times in the form that the maps hold them."""

import ctypes
import sys
from ipaddress import IPv6Address
from typing import Any

from fancast.endpoint import Address
from fancast.wire.ip import Network

_MAPPED = bytes(10) + b"\xff\xff"
_LAST_DEADLINE = 2**62


def mapped(address: Address) -> bytes:
    """A `struct address`."""
    return _MAPPED + address.packed if address.version == 4 else address.packed


def unmapped(field: Any) -> Address:
    address = IPv6Address(bytes(field))
    return address.ipv4_mapped or address


def set_address(field: Any, address: Address) -> None:
    ctypes.memmove(ctypes.byref(field), mapped(address), 16)


def prefix_key(prefix: Network) -> bytes:
    """A `struct prefix`."""
    length = prefix.prefixlen + 128 - prefix.max_prefixlen
    return length.to_bytes(4, sys.byteorder) + mapped(prefix.network_address)


def deadline_ns(monotonic: float) -> int:
    """The programs read the same clock as time.monotonic()."""
    return int(min(monotonic * 1e9, _LAST_DEADLINE))
