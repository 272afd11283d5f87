"""A real sender and real receivers in a lab."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import fancast
from fanlab.traffic import Audience, numbered, one_core
from fanlab.waiting import wait_until


class Flow:
    """Sends in the background, 500 datagrams a second at most, and 30,000 in all."""

    @contextlib.contextmanager
    def _in_background(self, send, readers):
        stop = threading.Event()

        def flow():
            for number in range(30_000):
                if stop.wait(0.002):
                    return
                send(number)
                for reader in readers:
                    reader.read()
            raise AssertionError("the stream reached its bound before the test was done")

        with ThreadPoolExecutor() as pool:
            flowing = pool.submit(flow)
            try:
                yield
                self.wait_for_more()
            finally:
                stop.set()
                flowing.result()

    def wait_for_more(self, count=20):
        target = len(self.sent) + count
        wait_until(lambda: len(self.sent) >= target, "the stream to go on")


class Stream(contextlib.ExitStack, Flow):
    """Numbered datagrams from s to some hosts."""

    def __init__(self, lab, hosts=None, *, ready=True, version=6, make=fancast.Sender, **options):
        super().__init__()
        others = [
            name for name, node in lab.nodes.items() if node["role"] == "host" and name != "s"
        ]
        self.lab = lab
        self.audience = self.enter_context(Audience(lab, hosts or others, version=version))
        with lab.inside("s"), one_core():  # its thread's probes take the stream's way
            self.sender = self.enter_context(make(**{"protocol": "meadcast"} | options))
        self.sent = []
        for receiver in self.audience:
            self.sender.add(*receiver.endpoint)
        if ready:
            assert self.sender.wait_ready(10)

    def send(self, count=1, size=200):
        for _ in range(count):
            self.sent.append(numbered(len(self.sent), size))
            with one_core():  # veth queues by CPU, so a sender that moves can overtake itself
                self.sender.send(self.sent[-1])

    def send_and_check(self, count=1, size=200):
        """Each datagram is awaited, and all that came must be exactly all that was sent."""
        for _ in range(count):
            self.send(1, size)
            self.check()

    def check(self, order=list):
        with contextlib.suppress(fancast.FancastError):  # the assertion says more
            wait_until(lambda: self.audience.all_have(len(self.sent)), "delivery", timeout=5)
        for receiver in self.audience:
            assert order(receiver.read()) == order(self.sent), receiver.node

    def check_in_any_order(self):
        """A datagram that takes a new way may pass the one before it."""
        self.check(sorted)
        self.restart()

    def restart(self):
        """Forgets what was sent and received so far."""
        self.audience.clear_datagrams()
        self.sent.clear()

    def packets_for_one(self, size=200):
        """Sends one datagram, and returns how many shared and unicast packets it took."""
        before = self.sender.statistics
        self.send_and_check(1, size)
        after = self.sender.statistics
        return (
            after.shared_packets - before.shared_packets,
            after.unicast_packets - before.unicast_packets,
        )

    def until_whole(self, size=200):
        """Sends until the sender has adapted. Returns how many packets a datagram then takes."""

        def arrives():
            self.restart()
            self.send(1, size)
            return self.audience.all_have(1)

        wait_until(arrives, "a datagram to reach everyone")
        self.restart()
        return self.packets_for_one(size)

    def tree(self):
        """As nested dictionaries: each router's name leads to what is behind it."""
        names = {self.lab.ip(name, v): name for name in self.lab.nodes for v in (4, 6)}

        def describe(node):
            found = dict.fromkeys(names[address] for address in node.receivers)
            return found | {f"{names[b.router]}@{b.distance}": describe(b) for b in node.branches}

        return describe(self.sender.tree())

    def flowing(self):
        return self._in_background(lambda _: self.send(), self.audience)
