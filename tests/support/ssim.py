"""A source-multicast sender and its routers, with the time and the network given to them."""

import contextlib
import heapq
import itertools
import random
from collections import Counter
from ipaddress import ip_address

from fancast import Endpoint, source_multicast
from fancast.scheme import Host, Incoming, NextHop
from fancast.wire.source_multicast import Message, bfr_ids
from fancastd.config import Allow
from fancastd.messages import RefusedError
from fancastd.source_multicast.node import Node
from fancastd.source_multicast.settings import SourceMulticastSettings

SENDER, IPV4_SENDER = ip_address("2001:db8:5e::1"), ip_address("10.0.0.1")
EVERYONE = Allow(senders=["::/0", "0.0.0.0/0"], receivers=["::/0", "0.0.0.0/0"])


def router(number):
    return ip_address("2001:db8:ffff::") + number


def member(acr, host, port=5004, version=6):
    text = f"2001:db8:0:{acr:x}::{host:x}" if version == 6 else f"10.{acr}.0.{host}"
    return Endpoint(ip_address(text), port)


class Network:
    """Router 1 is the SCR, and every router is an ACR. Only operations are ever lost."""

    def __init__(self, seed=0, acrs=3, settings=(), **options):
        self.rng, self.now = random.Random(seed), 0.0
        self.loss = self.duplication = self.jitter = 0.0
        self.down, self.log = set(), []
        routers = [
            {
                "address": str(router(n)),
                "bfr_id": n,
                "prefixes": [f"2001:db8:0:{n:x}::/64", f"10.{n}.0.0/16"],
            }
            for n in range(1, acrs + 1)
        ]
        self.settings = SourceMulticastSettings(routers=routers, **dict(settings))
        self.nodes = {}
        for number in range(1, acrs + 1):
            self.reboot(number)
        self.members = set()
        self._queue, self._order = [], itertools.count()
        host = Host(4000, None, next_hop=self._next_hop, mac=lambda _: b"\2\0\0\0\0\1")
        self.scheme = source_multicast.create(host, options)

    def _next_hop(self, address):
        return NextHop(SENDER if address.version == 6 else IPV4_SENDER, 1500, router(1))

    def reboot(self, number):
        node = self.nodes[number] = Node(lambda _: 1500, lambda _: None)
        node.configure(self.settings, EVERYONE, router(number))

    def add(self, *members):
        for each in set(members) - self.members:
            self.members.add(each)
            self.scheme.add(each, self.now)
        self._turn()

    def remove(self, *members):
        for each in members:
            self.members.remove(each)
            self.scheme.remove(each, self.now)
        self._turn()

    def run(self, seconds, after_each=lambda: None):
        end = self.now + seconds
        for _ in range(100_000):
            times = [self.scheme.deadline(), *(node.deadline() for node in self.nodes.values())]
            times += [self._queue[0][0]] if self._queue else []
            due = min((time for time in times if time is not None), default=end + 1)
            if due > end:
                self.now = end
                return
            self.now = max(self.now, due)
            if self._queue and self._queue[0][0] <= self.now:
                self._deliver(*heapq.heappop(self._queue)[2:])
            self._turn()
            after_each()
        raise AssertionError("time stands still")

    def send(self, size=200):
        """Who gets a datagram now, and how often, by the routers' tuples."""
        layout = self.scheme.layout(size)
        copies = Counter(layout.unicast)
        for shared in layout.shared:
            packet = shared.template.fill(bytes(size), 0)
            message = Message.unpack(packet[40:])
            if message.operation:
                self.post(SENDER, router(1), packet[40:])
            session = self.nodes[1].scr.tuples.get(message.identifier)
            for number in bfr_ids(session.bits) if session else ():
                found = self.nodes[number].acr.tuples.get(message.identifier)
                for page in found.pages if found and number not in self.down else ():
                    copies.update(each for each, since in page.items() if since <= message.tag)
        return copies

    def check(self):
        """Every member gets one copy. Another gets one only while its removal is unconfirmed."""
        copies = self.send()
        assert {each: copies[each] for each in self.members} == dict.fromkeys(self.members, 1)
        assert all(self.scheme.lingers(each) for each in set(copies) - self.members)

    def by_unicast(self, size=200):
        return set(self.scheme.layout(size).unicast)

    def post(self, source, to, data):
        self.log.append((source, to, Message.unpack(data)))
        for _ in range(1 + (self.rng.random() < self.duplication)):
            if self.rng.random() >= self.loss:
                due = self.now + 0.001 + self.jitter * self.rng.random() ** 4
                heapq.heappush(self._queue, (due, next(self._order), source, to, data))

    def _turn(self):
        for _, packet in self.scheme.poll(self.now):
            self.post(SENDER, router(1), packet[40:])
        for node in self.nodes.values():
            node.poll(self.now)
            for to, message in node.outgoing(self.now):
                for each in [to] if to else map(router, bfr_ids(message.route)):
                    self.post(node.name, each, message.pack())

    def _deliver(self, source, to, data):
        if to == SENDER:
            self.scheme.receive(Incoming(43, source, data), self.now)
        elif (number := int(to) - int(router(0))) not in self.down:
            node, message = self.nodes[number], Message.unpack(data)
            with contextlib.suppress(RefusedError):
                if source == SENDER:
                    node.scr.on_request(source, message, self.now, may_use_ipv4=True)
                else:
                    node.on_router_message(source, message, self.now)
