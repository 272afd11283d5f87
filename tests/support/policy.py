"""Routing rules and IPsec policies on a lab's routers, with plain unicast as the oracle.

s --- r0 --- r1 --- e1, e2, e3
      `----- e0
"""

import contextlib

from fanlab.streams import Unicast
from fanlab.waiting import wait_until
from support import routers

MEMBERS = ["e0", "e1", "e2", "e3"]
PAIR = {
    "routers": ["r0", "r1"],
    "hosts": ["s", *MEMBERS],
    "links": [["s", "r0"], ["r0", "e0"], ["r0", "r1"], ["r1", "e1", "e2", "e3"]],
}


def run_ip(lab, node, version, *commands):
    """In a batch, `ip rule` cannot be told the IP version. A nexthop group must have none."""
    with lab.inside(node):
        for command in commands:
            routers.run(f"ip {command}" if "nexthop" in command[:7] else f"ip -{version} {command}")


@contextlib.contextmanager
def rule(lab, node, version, text):
    run_ip(lab, node, version, f"rule add priority 100 {text}")
    try:
        yield
    finally:
        run_ip(lab, node, version, "rule del priority 100")


@contextlib.contextmanager
def ipsec(lab, node, version, *commands):
    """Each is what follows `ip xfrm`."""
    run_ip(lab, node, version, *(f"xfrm {command}" for command in commands))
    try:
        yield
    finally:
        routers.ip(
            lab,
            node,
            "xfrm policy flush",
            "xfrm state flush",
            "xfrm policy setdefault in accept fwd accept out accept",
        )


def tunnel(lab, version, near, far, reqid=7):
    """The template of a policy that asks for ESP from one router to the other."""
    ends = f"src {lab.ip(near, version)} dst {lab.ip(far, version)}"
    return f"tmpl {ends} proto esp reqid {reqid} mode tunnel"


def fill(text, lab, version):
    """Puts each node's address, and the template for a tunnel from r0 to r1, in their places."""
    addresses = {node: lab.ip(node, version) for node in lab.nodes}
    return text.format(tunnel=tunnel(lab, version, "r0", "r1"), **addresses)


def wait_until_read(lab, node, **expected):
    """Until the node's agent has this many rules and policies that claim copies."""
    wanted = {"routing_rules": 0, "ipsec_policies": 0} | expected
    state = lab.agent(node).state
    wait_until(lambda: state.read_status()["kernel_policy"] == wanted, f"{node} to read {wanted}")


def reached(stream, expected):
    """Who gets any of the datagrams that are sent from now on, until the expected have 10 each."""
    first = len(stream.sent_at)

    def counts():
        return {n: sum(k >= first for k in member.take()) for n, member in stream.members.items()}

    def enough():
        stream.send()
        return all(counts()[node] >= 10 for node in expected)

    wait_until(enough, f"the stream to reach {expected}")
    return [node for node, count in counts().items() if count]


def reached_by_unicast(lab, version, expected):
    with Unicast(lab, "s", version) as loop:
        loop.join(*MEMBERS)
        return reached(loop, expected)
