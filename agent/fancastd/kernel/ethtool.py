"""A device's offloads."""

import array
import fcntl
import socket
import struct

_SIOCETHTOOL = 0x8946
_SET_GRO, _GET_FEATURES, _SET_FEATURES = 0x2C, 0x3A, 0x3B
_MOST_BLOCKS = 8


def _call(interface: str, *words: int) -> list[int]:
    command = array.array("I", words)
    request = struct.pack("16sP16x", interface.encode(), command.buffer_info()[0])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _SIOCETHTOOL, request)
    return command.tolist()


def set_gro(interface: str, on: bool) -> None:
    _call(interface, _SET_GRO, on)


def switch_offloads_off(interface: str) -> None:
    """Every one that can be changed."""
    _, blocks, *states = _call(interface, _GET_FEATURES, _MOST_BLOCKS, *[0] * 4 * _MOST_BLOCKS)
    changeable = states[: 4 * blocks : 4]
    _call(interface, _SET_FEATURES, blocks, *(word for mask in changeable for word in (mask, 0)))
