"""A proxy and a Linux host side by side, as their provider sees them."""

import itertools
from ipaddress import ip_address

from fanlab.waiting import wait_until
from support import spec, xspec
from support.capture import upper
from support.home import GATEWAY, frame, records
from support.xspec import IS_EX, IS_IN

BOTH = ("twin", "proxy")
ALL_HOSTS = {4: "224.0.0.1", 6: "ff02::1"}
V1_REPORT, OLD_REPORT, OLD_LEAVE = 0x12, {4: 0x16, 6: 131}, {4: 0x17, 6: 132}
_numbers = itertools.count(1)


class Pair:
    """The proxy's box and the twin, which join and leave together, in one IP version."""

    def __init__(self, home, hosts, version):
        self.home, self.hosts, self.version = home, hosts, version
        self.marker = self.new_group()
        self.join(self.marker)

    def new_group(self, ssm=False):
        first = {4: ("239.7.0.0", "232.7.0.0"), 6: ("ff1e::7:0", "ff3e::8007:0")}[self.version]
        return str(ip_address(first[ssm]) + next(_numbers))

    def join(self, group, *sources):
        box = self.home.join(self.hosts, group, *sources)
        return [box, *self.hosts.listen(self.home, ["twin"], group, *sources)]

    def query(self, group=None, *sources, code=0, source=None, to=None, edit=bytes, **how):
        """`edit` changes the message before its checksum is made."""
        sending = {key: how.pop(key) for key in ("hop_limit", "alert") if key in how}
        usual = xspec.query(GATEWAY[self.version], group, *sources, code=code, **how)
        message = edit(spec.edit(upper(usual)[1], 2, bytes(2)))
        to = to or group or ALL_HOSTS[self.version]
        return xspec.membership(source or GATEWAY[self.version], to, message, **sending)

    def old_query(self, group=None, **how):
        """It allows a tenth of a second."""
        return self.query(group, **{"code": 1 if self.version == 4 else 100, "old": True} | how)

    def said(self, node, group, kinds=None):
        found = (r for packet in self.home.wires[node].read() for r in records(packet))
        return [(k, *sources) for g, k, sources in found if g == group and k in (kinds or [k])]

    def clear(self):
        for wire in self.home.wires.values():
            wire.clear()

    def wait_for(self, group, *expected, nodes=BOTH):
        kinds = [kind for kind, *_ in expected]
        for node in nodes:
            wait_until(
                lambda n=node: len(self.said(n, group, kinds)) >= len(expected),
                f"the {node} to say {expected}",
            )
            assert self.said(node, group, kinds) == list(expected), node

    def drain(self, old=False):
        """Returns once both have answered two more queries, and so all that came before them."""
        answers = (IS_EX, OLD_REPORT[self.version])
        query = self.old_query(self.marker) if old else self.query(self.marker)
        for _ in range(2):
            before = {node: len(self.said(node, self.marker, answers)) for node in BOTH}
            self.home.send(frame(query))
            wait_until(
                lambda b=before: all(len(self.said(n, self.marker, answers)) > b[n] for n in BOTH),
                "the answers about the marker",
            )

    def answers(self, frames, group, old=False, awaited=True):
        """What each says about a group, but for reports of a change.

        Each group has its own timer, so an answer that is `awaited` may come after the marker's.
        """
        kinds = (IS_IN, IS_EX, OLD_REPORT[self.version])
        self.clear()
        for data in frames:
            self.home.send(data)
        for node in BOTH if awaited else ():
            wait_until(lambda n=node: self.said(n, group, kinds), f"the {node}'s answer")
        self.drain(old)
        return {node: self.said(node, group, kinds) for node in BOTH}
