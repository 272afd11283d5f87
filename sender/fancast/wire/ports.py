"""A Destination Options header that holds one port per listed address (RFC 5058, 9.3.2.2)."""

import struct
from collections.abc import Sequence

from fancast.wire.ipv6 import UDP, MalformedError

OPTION_TYPE = 0x5E
LOWEST_OPTION_TYPE = 2  # those below are padding
_PAD_N = 1


def header_len(count: int) -> int:
    return (4 + 2 * count + 7) // 8 * 8


def pack(ports: Sequence[int], option_type: int = OPTION_TYPE) -> bytes:
    count, length = len(ports), header_len(len(ports))
    header = struct.pack(f"!BBBB{count}H", UDP, length // 8 - 1, option_type, 2 * count, *ports)
    padding = length - len(header)
    return header + (bytes([_PAD_N, padding - 2]).ljust(padding, b"\0") if padding else b"")


def unpack(data: bytes, count: int, option_type: int = OPTION_TYPE) -> tuple[int, ...]:
    if len(data) < 4:
        raise MalformedError("truncated", "the ports header is cut short")
    if data[0] != UDP:
        raise MalformedError("bad_header", "UDP does not follow the ports")
    if tuple(data[1:4]) != (header_len(count) // 8 - 1, option_type, 2 * count):
        raise MalformedError("bad_ports", f"the ports header does not hold {count} ports")
    if len(data) < 4 + 2 * count:
        raise MalformedError("truncated", "the ports are cut short")
    return struct.unpack_from(f"!{count}H", data, 4)
