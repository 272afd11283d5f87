"""A real sender and real receivers in a lab."""

import contextlib
import threading

import fancast
from fanlab.traffic import Audience, numbered, one_core
from fanlab.waiting import wait_until


class Stream(contextlib.ExitStack):
    """Numbered datagrams from s to some hosts."""

    def __init__(self, lab, hosts=None, *, ready=True, version=6, **options):
        super().__init__()
        others = [
            name for name, node in lab.nodes.items() if node["role"] == "host" and name != "s"
        ]
        self.lab = lab
        self.audience = self.enter_context(Audience(lab, hosts or others, version=version))
        with lab.inside("s"):
            self.sender = self.enter_context(fancast.Sender(**options))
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

    def check(self):
        with contextlib.suppress(fancast.FancastError):  # the assertion says more
            wait_until(lambda: self.audience.all_have(len(self.sent)), "delivery", timeout=5)
        for receiver in self.audience:
            assert receiver.read() == self.sent, receiver.node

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

    def tree(self):
        """As nested dictionaries: each router's name leads to what is behind it."""
        names = {self.lab.ip(name, v): name for name in self.lab.nodes for v in (4, 6)}

        def describe(node):
            found = dict.fromkeys(names[address] for address in node.receivers)
            return found | {f"{names[b.router]}@{b.distance}": describe(b) for b in node.branches}

        return describe(self.sender.tree())

    @contextlib.contextmanager
    def flowing(self):
        """Sends in the background, 500 datagrams a second at most, and for a minute at most."""
        stop = threading.Event()

        def flow():
            for _ in range(30_000):
                if stop.wait(0.002):
                    return
                self.send()
                for receiver in self.audience:
                    receiver.read()

        thread = threading.Thread(target=flow)
        thread.start()
        try:
            yield
            self.wait_for_more()
        finally:
            stop.set()
            thread.join()

    def wait_for_more(self, count=20):
        target = len(self.sent) + count
        wait_until(lambda: len(self.sent) >= target, "the stream to go on")
