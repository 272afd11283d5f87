"""Hears the kernel announce changes to links, addresses, routes, neighbours and IPsec."""

import contextlib
import enum
import socket

from pyroute2.netlink import NETLINK_ADD_MEMBERSHIP, NETLINK_GENERIC, SOL_NETLINK, rtnl
from pyroute2.netlink.rtnl.ndmsg import ndmsg

from fancast.kernel import ipsec
from fancast.kernel.raw_netlink import messages

_RTNLGRP_NEXTHOP = 32
_GROUPS = (
    rtnl.RTNLGRP_LINK,
    rtnl.RTNLGRP_NEIGH,
    rtnl.RTNLGRP_IPV4_IFADDR,
    rtnl.RTNLGRP_IPV4_ROUTE,
    rtnl.RTNLGRP_IPV4_RULE,
    rtnl.RTNLGRP_IPV4_NETCONF,
    rtnl.RTNLGRP_IPV6_IFADDR,
    rtnl.RTNLGRP_IPV6_ROUTE,
    rtnl.RTNLGRP_IPV6_RULE,
    rtnl.RTNLGRP_IPV6_NETCONF,
    _RTNLGRP_NEXTHOP,
)
_ABOUT_PORTS = (
    rtnl.RTM_NEWLINK,
    rtnl.RTM_DELLINK,
    rtnl.RTM_NEWADDR,
    rtnl.RTM_DELADDR,
    rtnl.RTM_NEWNETCONF,
    rtnl.RTM_NEWRULE,
    rtnl.RTM_DELRULE,
)
_ABOUT_NEIGHBOURS = (rtnl.RTM_NEWNEIGH, rtnl.RTM_DELNEIGH)
_READS_PER_TURN = 1024


class Change(enum.Flag):
    NOTHING = 0
    NEXT_HOPS = 1
    PORTS = 2
    ANYTHING = NEXT_HOPS | PORTS


class Monitor:
    """A route's message is never decoded: that one came is enough, so a full table is cheap."""

    def __init__(self, netdev_group: int | None) -> None:
        self.sockets = [_subscribe(socket.NETLINK_ROUTE, _GROUPS)]
        if netdev_group is not None:
            self.sockets.append(_subscribe(NETLINK_GENERIC, (netdev_group,)))
        with contextlib.suppress(OSError):  # a kernel without IPsec
            self.sockets.append(_subscribe(socket.NETLINK_XFRM, (ipsec.POLICY_GROUP,)))
        self._macs: dict[tuple[int, str], str] = {}

    def close(self) -> None:
        for sock in self.sockets:
            sock.close()

    def drain(self) -> Change:
        change = Change.NOTHING
        for sock in self.sockets:
            for _ in range(_READS_PER_TURN):
                try:
                    data = sock.recv(2**16)
                except BlockingIOError:
                    break
                except OSError:  # ENOBUFS: messages were lost
                    self._macs.clear()
                    change = Change.ANYTHING
                    continue
                if sock.proto != socket.NETLINK_ROUTE:
                    change |= Change.PORTS
                    continue
                for kind, message in messages(data):
                    change |= self._judge(kind, message)
        return change

    def _judge(self, kind: int, data: bytes) -> Change:
        if kind in _ABOUT_PORTS:
            return Change.ANYTHING
        if kind not in _ABOUT_NEIGHBOURS:
            return Change.NEXT_HOPS

        message = ndmsg(data)
        message.decode()
        if message["family"] not in (socket.AF_INET, socket.AF_INET6):
            return Change.NOTHING
        # Most of these only say that a neighbour went from reachable to stale, or back.
        key = (message["ifindex"], message.get("NDA_DST"))
        before = self._macs.pop(key, None)
        if kind == rtnl.RTM_NEWNEIGH and (mac := message.get("NDA_LLADDR")):
            self._macs[key] = mac
            return Change.NOTHING if mac == before else Change.NEXT_HOPS
        return Change.NEXT_HOPS


def _subscribe(family: int, groups: tuple[int, ...]) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, family)
    sock.bind((0, 0))
    for group in groups:
        sock.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group)
    return sock
