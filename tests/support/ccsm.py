"""A CCSM group in a lab, with its members and their ordinary sockets."""

import contextlib

from fancast.ccsm import Client
from fanlab.waiting import wait_until


class Group(contextlib.ExitStack):
    """The host s creates it, and joins as its primary source."""

    def __init__(self, lab, hosts, **options):
        super().__init__()
        self.lab, self.hosts, self.tokens, self.memberships = lab, hosts, {}, {}
        with lab.inside("s"):
            self.owner = self.enter_context(Client())
            address, self.tokens["s"], *_ = self.owner.create(**options)
        self.address = str(address)
        self.source = self.send_from("s")

    def ask(self, method, *arguments, **options):
        with self.lab.inside("s"):
            return getattr(self.owner, method)(
                self.address, self.tokens["s"], *arguments, **options
            )

    def join(self, host, role="receiver", lifetime=None, **options):
        if host not in self.tokens:
            self.tokens[host] = self.ask("grant", role, lifetime=lifetime).token
        with self.lab.inside(host):
            client = self.enter_context(Client())
            self.memberships[host] = self.enter_context(
                client.join(self.address, self.tokens[host], **options)
            )

    def send_from(self, host):
        self.join(host, "source")
        return self.hosts.source(self.lab, host, self.address)

    def listen(self, *nodes, **options):
        for node in nodes:
            self.join(node, **options)
        listeners = self.eavesdrop(*nodes)
        self.source.reach(*listeners)
        return listeners

    def eavesdrop(self, *nodes):
        return self.hosts.listen(self.lab, nodes, self.address)

    def roots(self):
        names = {str(self.lab.address(name)): name for name in self.lab.nodes}
        return [names[tree["root"]] for tree in self.ask("describe")["trees"]]

    def wait_until_cut_off(self, listener, witness, source=None):
        """Until a datagram that reaches the witness no longer reaches the listener."""
        source = source or self.source

        def is_cut_off():
            source.restart(listener, witness)
            source.send_and_check([witness], 3)
            return not listener.read()

        wait_until(is_cut_off, f"{listener.node} to be cut off")
