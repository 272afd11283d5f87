"""Reads the kernel's routing rules, which `ip rule` shows. The layouts are linux/fib_rules.h's.

The attributes are read here because pyroute2 knows only the older ones, and a rule with one that
nobody here has heard of must not pass for a plain rule.
"""

import enum
import errno
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from fancast.kernel.raw_netlink import NLM_F_DUMP, ask, attributes
from fancast.kernel.selector import ADDRESS_BYTES, ALL_PORTS, Selector, everything, prefix

CHANGE_GROUPS = (8, 19)  # RTNLGRP_IPV4_RULE and RTNLGRP_IPV6_RULE

_HEADER = struct.Struct("BBBB3xBI")
_GET_RULE = 34
_INVERTED = 2
_DSCP = 25  # an attribute that makes a rule other than plain
_ALL_USERS = range(2**32)
_REFUSALS = (6, 7, 8)  # blackhole, unreachable and prohibit


class _Attribute(enum.IntEnum):
    DESTINATION = 1
    SOURCE = 2
    INPUT_INTERFACE = 3
    GOTO = 4
    PRIORITY = 6
    REALM = 11
    SUPPRESS_GROUP = 13
    SUPPRESS_LENGTH = 14
    TABLE = 15
    OUTPUT_INTERFACE = 17
    PADDING = 18
    VRF = 19
    USERS = 20
    MADE_BY = 21
    PROTOCOL = 22
    SOURCE_PORTS = 23
    PORTS = 24
    PORT_MASK = 29


_ABOUT_DATAGRAM = {_Attribute.PROTOCOL, _Attribute.SOURCE_PORTS, _Attribute.PORTS}
_ABOUT_ORIGIN = {_Attribute.SOURCE, _Attribute.INPUT_INTERFACE}
_NEVER_FORWARDED = {_Attribute.OUTPUT_INTERFACE, _Attribute.VRF}
# A route lookup applies a rule that has only these as it would to the packet itself.
_PLAIN = set(_Attribute) - _ABOUT_DATAGRAM


class Rule(NamedTuple):
    selector: Selector
    refuses: bool  # it drops the packet, where most rules name a table
    by_origin: bool  # it chooses by the source, or by the interface of arrival
    by_datagram: bool  # by the destination, the protocol or a port, which a list hides
    is_plain: bool  # by nothing but addresses and interfaces
    by_class: bool = False  # by the type of service, or the DSCP
    users: range = _ALL_USERS  # those whose sockets it chooses, or passes over if it is inverted


def read_rules(*, for_own_packets: bool = False) -> Iterator[Rule]:
    """Those that can apply to a packet outside any VRF: one that is forwarded, or else one
    that this machine sends by a socket that is bound to no interface.
    """
    for family in ADDRESS_BYTES:
        request = _HEADER.pack(family, 0, 0, 0, 0, 0)
        try:
            replies = list(ask(socket.NETLINK_ROUTE, _GET_RULE, NLM_F_DUMP, request))
        except OSError as error:
            if error.errno not in (errno.EAFNOSUPPORT, errno.EOPNOTSUPP):  # a kernel with no rules
                raise
        else:
            yield from filter(None, (_rule(reply, for_own_packets) for reply in replies))


def _rule(body: bytes, for_own_packets: bool) -> Rule | None:
    family, to_length, origin_length, service, action, flags = _HEADER.unpack_from(body)
    found = attributes(body[_HEADER.size :])
    kinds = found.keys()
    arrival = found.get(_Attribute.INPUT_INTERFACE)  # a machine's own packets come from "lo"
    is_for_others = arrival is not None and (arrival == b"lo\0") != for_own_packets
    if flags & _INVERTED:
        selector = everything(family)
    elif is_for_others or kinds & _NEVER_FORWARDED:
        return None
    else:
        selector = Selector(
            prefix(family, found.get(_Attribute.SOURCE, b""), origin_length),
            prefix(family, found.get(_Attribute.DESTINATION, b""), to_length),
            int.from_bytes(found.get(_Attribute.PROTOCOL, b"")),
            _ports(found),
        )
    return Rule(
        selector,
        refuses=action in _REFUSALS,
        by_origin=bool(kinds & _ABOUT_ORIGIN),
        by_datagram=bool(to_length or kinds & _ABOUT_DATAGRAM),
        is_plain=kinds <= _PLAIN and not service,
        by_class=bool(service) or _DSCP in kinds,
        users=_users(found),
    )


def _users(found: dict[int, bytes]) -> range:
    if _Attribute.USERS not in found:
        return _ALL_USERS
    first, last = struct.unpack("II", found[_Attribute.USERS])
    return range(first, last + 1)


def _ports(found: dict[int, bytes]) -> range:
    """A port with a mask is taken for all ports."""
    if _Attribute.PORTS not in found or found.get(_Attribute.PORT_MASK, b"\xff\xff") != b"\xff\xff":
        return ALL_PORTS
    first, last = struct.unpack("HH", found[_Attribute.PORTS])
    return range(first, last + 1)
