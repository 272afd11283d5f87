"""Reads the kernel's IPsec policies, which `ip xfrm policy` shows. See linux/xfrm.h."""

import contextlib
import enum
import errno
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from fancast.kernel.raw_netlink import NLM_F_DUMP, ask, attributes
from fancast.kernel.selector import ADDRESS_BYTES, ALL_PORTS, Selector, everything, prefix

POLICY_GROUP = 4  # XFRMNLGRP_POLICY

_GET_POLICY, _GET_DEFAULT = 0x15, 0x28
_TEMPLATES, _MARK, _INTERFACE_ID = 5, 21, 31
_BLOCK = 1
_LAST_PRIORITY = 2**32
_INFO = struct.Struct("16s16s2sH2xHHBBB3xI4x96xI4xBB6x")
_TEMPLATE = struct.Struct("44xI2x?13x")  # the request number, and whether it is optional


class Direction(enum.IntEnum):
    IN = 0  # addressed to this machine
    OUT = 1  # sent or forwarded by it
    FORWARD = 2  # arriving, to be forwarded


class IpsecPolicy(NamedTuple):
    selector: Selector
    direction: Direction
    priority: int  # the lowest number wins
    blocks: bool
    reqids: tuple[int, ...]  # of the security associations that it uses. 0 stands for any
    is_required: bool  # a packet without IPsec does not pass
    is_partial: bool  # it also chooses by something other than the two addresses


def read_policies() -> list[IpsecPolicy]:
    """Those that can apply to a packet on an ordinary interface."""
    try:
        replies = list(ask(socket.NETLINK_XFRM, _GET_POLICY, NLM_F_DUMP))
    except OSError as error:
        if error.errno == errno.EPROTONOSUPPORT:  # a kernel without IPsec
            return []
        raise
    return [*filter(None, map(_policy, replies)), *_defaults()]


def _policy(body: bytes) -> IpsecPolicy | None:
    to, origin, port, port_mask, source_port_mask, family, *rest = _INFO.unpack_from(body)
    to_length, origin_length, protocol, ifindex, priority, direction, action = rest
    extras = attributes(body[_INFO.size :])
    # The higher directions are single sockets'. A policy with an interface's number is for what is
    # routed into that xfrm device, where a copy meets it as any packet does.
    if direction > max(Direction) or family not in ADDRESS_BYTES or _INTERFACE_ID in extras:
        return None
    templates = list(_TEMPLATE.iter_unpack(extras.get(_TEMPLATES, b"")))
    number = int.from_bytes(port)
    return IpsecPolicy(
        Selector(
            prefix(family, origin, origin_length),
            prefix(family, to, to_length),
            protocol,
            range(number, number + 1) if port_mask == 0xFFFF else ALL_PORTS,
        ),
        Direction(direction),
        priority,
        blocks=action == _BLOCK,
        reqids=tuple(reqid for reqid, _ in templates),
        is_required=action == _BLOCK or not all(optional for _, optional in templates),
        is_partial=bool(protocol or port_mask or source_port_mask or ifindex or _MARK in extras),
    )


def _defaults() -> Iterator[IpsecPolicy]:
    """`ip xfrm policy setdefault` can block whatever no policy is about."""
    with contextlib.suppress(OSError):  # a kernel that cannot be asked has no such setting
        (actions,) = ask(socket.NETLINK_XFRM, _GET_DEFAULT, body=bytes(4))
        order = (Direction.IN, Direction.FORWARD, Direction.OUT)
        for direction, action in zip(order, actions, strict=False):
            for family in ADDRESS_BYTES if action == _BLOCK else ():
                yield IpsecPolicy(
                    everything(family), direction, _LAST_PRIORITY, True, (), True, False
                )
