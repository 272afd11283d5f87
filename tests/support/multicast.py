"""Ordinary multicast sockets in a lab. They know nothing of fancast."""

import contextlib
import socket
import struct
from collections import Counter
from ipaddress import ip_address

from fancast import FancastError, sockets
from fancastd import show
from fanlab.traffic import numbered, one_core
from fanlab.waiting import wait_until
from support.streams import Flow

PORT = 5004
GROUPS = {4: "239.129.2.3", 6: "ff15::1:2:3"}
SSM_GROUPS = {4: "232.1.2.3", 6: "ff35::8000:1"}
_FAMILIES = {4: (socket.AF_INET, socket.IPPROTO_IP), 6: (socket.AF_INET6, socket.IPPROTO_IPV6)}
_JOIN, _BLOCK, _UNBLOCK, _LEAVE, _JOIN_SOURCE, _LEAVE_SOURCE = range(42, 48)  # RFC 3678


def _storage(address):
    start = struct.pack("H", _FAMILIES[address.version][0]) + bytes(
        2 if address.version == 4 else 6
    )
    return (start + address.packed).ljust(128, b"\0")


class Listener:
    """Joins for any source, or for those given. Each is a node's name."""

    def __init__(self, lab, node, group, *sources):
        self.lab, self.node, self.group = lab, node, ip_address(group)
        self.datagrams = []
        family, self._level = _FAMILIES[self.group.version]
        with lab.inside(node):
            self.socket = socket.socket(family, socket.SOCK_DGRAM)
            self._index = socket.if_nametoindex(next(iter(lab.nodes[node]["interfaces"])))
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sockets.enlarge(self.socket, socket.SO_RCVBUF)
        self.socket.bind(
            (group, PORT) if family == socket.AF_INET else (group, PORT, 0, self._index)
        )
        self.socket.setblocking(False)
        for source in sources:
            self.allow(source)
        if not sources:
            self._request(_JOIN)

    def _request(self, option, *nodes):
        addresses = [self.group, *(self.lab.ip(node, self.group.version) for node in nodes)]
        request = struct.pack("I4x", self._index) + b"".join(map(_storage, addresses))
        self.socket.setsockopt(self._level, option, request)

    def allow(self, source):
        self._request(_JOIN_SOURCE, source)

    def drop(self, source):
        self._request(_LEAVE_SOURCE, source)

    def block(self, source):
        self._request(_BLOCK, source)

    def unblock(self, source):
        self._request(_UNBLOCK, source)

    def read(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self.datagrams.append(self.socket.recv(2**16))
        return self.datagrams

    def close(self):
        self.socket.close()


class Source(Flow):
    def __init__(self, lab, node, group, ttl=32):
        self.node, self.group, self.sent = node, group, []
        family, level = _FAMILIES[ip_address(group).version]
        with lab.inside(node):
            self.socket = socket.socket(family, socket.SOCK_DGRAM)
        is_ipv4 = family == socket.AF_INET
        if ttl:
            self.socket.setsockopt(
                level, socket.IP_MULTICAST_TTL if is_ipv4 else socket.IPV6_MULTICAST_HOPS, ttl
            )

    def send(self, count=1, size=200):
        for _ in range(count):
            self.sent.append((self.node.encode() + numbered(len(self.sent), size))[:size])
            with one_core():  # veth queues by CPU, so a sender that moves can overtake itself
                self.socket.sendto(self.sent[-1], (self.group, PORT))

    def reach(self, *listeners, size=200):
        """Sends until the network has set itself up, and then starts afresh."""

        def all_hear():
            self.send(1, size)
            return all(
                self.sent[-1] in listener.read() or set(self.sent) & set(listener.datagrams)
                for listener in listeners
            )

        wait_until(all_hear, f"{self.node} to reach its listeners")
        self.send(1, size)
        wait_until(lambda: all(self.sent[-1] in each.read() for each in listeners), "the last")
        self.restart(*listeners)

    def restart(self, *listeners):
        self.sent.clear()
        for listener in listeners:
            listener.read().clear()

    def wait_for(self, listeners):
        with contextlib.suppress(FancastError):  # the caller's assertion says more
            wait_until(lambda: all(len(each.read()) >= len(self.sent) for each in listeners), "", 5)

    def check(self, *listeners):
        """All that came must be exactly all that was sent."""
        self.wait_for(listeners)
        for listener in listeners:
            assert listener.read() == self.sent, listener.node

    def check_in_any_order(self, listeners):
        """A copy that takes a new way may pass the one before it."""
        self.wait_for(listeners)
        for listener in listeners:
            assert sorted(listener.read()) == sorted(self.sent), listener.node
        self.restart(*listeners)

    def send_and_check(self, listeners, count=1, size=200):
        for _ in range(count):
            self.send(1, size)
            self.check(*listeners)

    def flowing(self, listeners, sizes=(200,)):
        return self._in_background(lambda n: self.send(1, sizes[n % len(sizes)]), listeners)

    def close(self):
        self.socket.close()


class Hosts(contextlib.ExitStack):
    """Makes a test's sockets, and closes them."""

    def listen(self, lab, nodes, group, *sources):
        return [
            self.enter_context(contextlib.closing(Listener(lab, n, group, *sources))) for n in nodes
        ]

    def source(self, lab, node, group, **options):
        return self.enter_context(contextlib.closing(Source(lab, node, group, **options)))


def status(lab, router):
    return show.report(lab.agent(router).state)


def messages(lab, router):
    rows = lab.agent(router).state.read("messages").get("messages", ())
    return Counter({(row["kind"], row["outcome"]): row["count"] for row in rows})


def groups(lab, router, group):
    """The entries for a group, by interface."""
    links = status(lab, router)["edge"]
    return {k["interface"]: g for k in links for g in k["groups"] if g["group"] == group}


def mft(lab, router, group):
    neighbours = status(lab, router)["oasis"]["neighbours"]
    return [neighbour["prefix"] for neighbour in neighbours if group in neighbour["groups"]]


def registered(lab, router, group):
    """The routers that have registered here for a group, by the source that they named."""
    names = {str(lab.ip(node, v)): node for node in lab.nodes for v in (4, 6)} | {"*": "*"}
    return {
        names[channel["source"]]: [names[address] for address in channel["routers"]]
        for channel in status(lab, router)["xcast"]["registered"]
        if channel["group"] == group
    }


def wait_for_registered(lab, router, group, expected):
    with contextlib.suppress(FancastError):  # the assertion says more
        wait_until(lambda: registered(lab, router, group) == expected, "registrations")
    assert registered(lab, router, group) == expected
