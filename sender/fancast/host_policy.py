"""Reads the sending host's own routing rules and IPsec policies, and hears when they change.

The kernel judges a list packet by the router that it is addressed to, so a rule or a policy about
a member would never see it. exempt.py leaves such a member to unicast.
"""

import contextlib
import errno
import os
import socket
from collections.abc import Iterator
from dataclasses import dataclass, field

from fancast.endpoint import Address, Endpoint, from_sockaddr
from fancast.kernel import ipsec
from fancast.kernel.rules import CHANGE_GROUPS, Rule, read_rules
from fancast.kernel.selector import Selector


@dataclass
class Claims:
    """The datagrams that the kernel must see one by one, each kind with the reason."""

    # By the destinations' prefix length and then their prefix, since a gateway can have thousands.
    _reasons: dict[int, dict[int, dict[Selector, str]]] = field(default_factory=dict)

    def add(self, selector: Selector, reason: str) -> None:
        length = selector.destinations.prefixlen
        start = _leading_bits(selector.destinations.network_address, length)
        self._reasons.setdefault(length, {}).setdefault(start, {})[selector] = reason

    def reason(self, member: Endpoint) -> str | None:
        for length, prefixes in self._reasons.items():
            for selector, reason in prefixes.get(_leading_bits(member.address, length), {}).items():
                if selector.may_match_udp(selector.sources.network_address, member):
                    return reason
        return None


class HostPolicy(contextlib.ExitStack):
    """One of `listeners` becomes readable when has_changed() would be true."""

    def __init__(self, udp: socket.socket, traffic_class: int) -> None:
        super().__init__()
        self.listeners: list[socket.socket] = []
        self._source = from_sockaddr(udp.getsockname()).address
        self._traffic_class = traffic_class
        # These differ in the local agent, whose lists would otherwise escape a rule for its client.
        self._users = os.fstat(udp.fileno()).st_uid, os.geteuid()
        self._reads_rules = self._listen(socket.NETLINK_ROUTE, *CHANGE_GROUPS)
        self._reads_ipsec = self._listen(socket.NETLINK_XFRM, ipsec.POLICY_GROUP)

    def has_changed(self) -> bool:
        """Since the last call. Each listener is emptied."""
        return sum(map(_drain, self.listeners)) > 0

    def claims(self) -> Claims:
        """A sender that is bound to no address may use any, so every source counts as its own."""
        claims = Claims()
        for selector, reason in self._selectors():
            if self._source.is_unspecified or self._source in selector.sources:
                claims.add(selector, reason)
        return claims

    def _selectors(self) -> Iterator[tuple[Selector, str]]:
        for rule in read_rules(for_own_packets=True) if self._reads_rules else ():
            if self._tells_lists_apart(rule):
                yield rule.selector, "a routing rule of this host covers it: see `ip rule`"
        with contextlib.suppress(PermissionError):  # the process has given the capability up
            for each in ipsec.read_policies() if self._reads_ipsec else ():
                if each.direction is ipsec.Direction.OUT and (each.blocks or each.reqids):
                    yield each.selector, "an IPsec policy of this host covers it: see `ip xfrm`"

    def _tells_lists_apart(self, rule: Rule) -> bool:
        owner, own = (user in rule.users for user in self._users)
        by_class = rule.by_class and self._traffic_class != 0
        return owner != own or rule.by_datagram or by_class

    def _listen(self, family: int, *groups: int) -> bool:
        """False if the kernel lacks the family, or keeps it for those with CAP_NET_ADMIN."""
        with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
            sock = undo.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, family))
            sock.bind((0, sum(1 << group - 1 for group in groups)))
            self.listeners.append(sock)
            self.push(undo.pop_all())
            return True
        return False


def _leading_bits(address: Address, length: int) -> int:
    return int(address) << length >> address.max_prefixlen


def _drain(sock: socket.socket) -> int:
    """Returns how many notices there were. An overflow counts as one."""
    count = 0
    while True:
        try:
            sock.recv(1, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return count
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
        count += 1
