"""One network for every protocol, with a stream in each IP version that it has.

s --- r0 --- r1 --- r2 --- e1, e2
x ---'       |       `---- e4
             e3
"""

import contextlib
from collections import Counter

from fanlab.streams import KINDS, LISTED, open_stream
from fanlab.waiting import wait_until
from support import routers

ROUTERS = ["r0", "r1", "r2"]
MEMBERS = ["e1", "e2", "e3", "e4"]
CHAIN = {
    "routers": ROUTERS,
    "hosts": ["s", "x", *MEMBERS],
    "links": [
        ["s", "r0"],
        ["x", "r0"],
        ["r0", "r1"],
        ["r1", "r2"],
        ["r1", "e3"],
        ["r2", "e1", "e2"],
        ["r2", "e4"],
    ],
}


def fields(kind, **changes):
    return CHAIN | {"protocol": KINDS[kind]} | changes


class Net(contextlib.ExitStack):
    def __init__(self, lab, kind):
        super().__init__()
        self.lab, self.kind, self.streams = lab, kind, []
        self.versions = (6,) if kind == "meadcast" else (6, 4)
        self.capable = lab.blueprint.topology.capable

    def open(self, source="s", members=MEMBERS, versions=None, **options):
        opened = [
            self.enter_context(open_stream(self.lab, self.kind, source, members, v, **options))
            for v in versions or self.versions
        ]
        self.streams += opened
        return opened

    def settle(self):
        """Until the streams reach everyone, and by the routers' copies alone."""

        def is_replicated():
            before = self.unicast_packets()
            for stream in self.streams:
                stream.settle()
            return self.unicast_packets() == before

        wait_until(is_replicated, "the routers to make the copies", 30)

    def send(self, count=1, size=200):
        for stream in self.streams:
            stream.send(count, size)

    def check(self, *nodes):
        for stream in self.streams:
            faults = stream.accounts(nodes)
            assert not faults, f"IPv{stream.version} from {stream.source}: {faults}"

    def check_in_any_order(self, *nodes):
        """A datagram that takes a new way may pass the one before it."""
        for stream in self.streams:
            faults = stream.accounts(nodes)
            assert not any(any(a._replace(reordered=0)) for a in faults.values()), faults
            stream.first = len(stream.sent_at)

    def deliver(self, count=5, size=200):
        """Each datagram is awaited. The routers must make the copies, and not the sender."""
        with self.replicating():
            for _ in range(count):
                self.send(1, size)
                self.check()

    @contextlib.contextmanager
    def replicating(self):
        before = self.unicast_packets()
        yield
        assert self.unicast_packets() == before

    @contextlib.contextmanager
    def flowing(self, rate=250):
        with contextlib.ExitStack() as stack:
            for stream in self.streams:
                stack.enter_context(stream.flowing(rate))
            yield

    def wait_for_more(self, count=10):
        self.streams[0].wait_for_more(count)

    def unicast_packets(self):
        listed = self.streams if self.kind in LISTED else ()
        return sum(stream.sender.statistics.unicast_packets for stream in listed)

    def counts(self, table, backend=None, nodes=None):
        found = (routers.counts(self.lab, n, table, backend) for n in nodes or self.capable)
        return sum(found, Counter())

    def wait_for_back_end(self, backend, node="r2"):
        """Until a datagram's copies are all made there on it. A D-FIB's IPv4 ones take TC."""
        streams = self.streams[:1] if self.kind == "source-multicast" else self.streams

        def is_in_use():
            other = "tc" if backend == "xdp" else "xdp"
            before = self.counts("packets", other, [node])["replicated"]
            with self.replicating():
                for stream in streams:
                    stream.send()
                self.check()
            return self.counts("packets", other, [node])["replicated"] == before

        wait_until(is_in_use, f"{node} to use {backend}")
