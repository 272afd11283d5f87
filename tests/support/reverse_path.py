"""Routes back to a sender, and the ports on which the kernel and the programs believe it."""

import contextlib
import re

from fanlab import netns
from fanlab.waiting import wait_until
from support import policy, routers, xspec

PORTS = "sbc"
# Each case is some `ip` commands, and the ports on which a strict check then takes the sender.
# {net} is the sender's network and {wider} holds it. {s}, {b} and {c} are the neighbours.
CASES = {
    "no route": ([], ""),
    "default route": (["route add default via {c}"], "c"),
    "better than the default": (["route add default via {c}", "route add {net} via {s}"], "s"),
    "better than a wider route": (["route add {wider} via {c}", "route add {net} via {s}"], "s"),
    "better by its metric": (
        ["route add {net} via {c} metric 9", "route add {net} via {s} metric 5"],
        "s",
    ),
    "on a link": (["route add default via {c}", "route add {net} dev to-s"], "s"),
    "blackhole": (["route add default via {c}", "route add blackhole {net}"], ""),
    "unreachable": (["route add default via {c}", "route add unreachable {net}"], ""),
    "local": (["route add default via {c}", "route add local {net} dev lo"], ""),
    "equal costs": (
        ["route add default via {c}", "route add {net} nexthop via {s} nexthop via {b}"],
        "sb",
    ),
    "unequal weights": (["route add {net} nexthop via {s} weight 4 nexthop via {b}"], "sb"),
    "nexthop group": (
        [
            "route add default via {c}",
            "nexthop add id 1 via {s} dev to-s",
            "nexthop add id 2 via {b} dev to-b",
            "nexthop add id 3 group 1/2",
            "route add {net} nhid 3",
        ],
        "sb",
    ),
    "another table": (
        ["route add {net} via {c}", "route add {net} via {s} table 7", "rule add lookup 7"],
        "s",
    ),
    "a rule for what arrives": (
        [
            "route add {net} via {s}",
            "route add default via {c} table 7",
            "route add throw {receivers} table 7",
            "rule add iif to-s lookup 7",
        ],
        "s",
    ),
}


@contextlib.contextmanager
def routed(bed, family, commands):
    """The routes to the network "nowhere" are as these commands make them."""
    wider = "198.19.216.0/21" if family.version == 4 else "2001:db8:d0::/44"
    names = {port: family.host(port) for port in PORTS} | {"receivers": family.prefix("a")}
    texts = [c.format(net=family.prefix("nowhere"), wider=wider, **names) for c in commands]
    policy.run_ip(bed.lab, "r", family.version, *texts)
    routers.hang_up(bed.agent, "reloaded")  # by then it has heard of them
    try:
        yield
    finally:
        undoing = (re.sub(r"^(nexthop add id \d+).*", r"\1", t) for t in reversed(texts))
        policy.run_ip(bed.lab, "r", family.version, *(t.replace("add", "del") for t in undoing))


def believed(bed, family, sender):
    """The ports on which a list from the sender is copied."""
    packet = xspec.xcast(sender, family.at("a", 1), b"payload")
    outcomes = {port: bed.inject(packet, host=port).names("packets") for port in PORTS}
    assert all(o in ({"replicated": 1}, {"reverse_path": 1}) for o in outcomes.values()), outcomes
    return "".join(port for port in PORTS if "replicated" in outcomes[port])


def believed_by_rp_filter(bed, family, sender):
    """The ports on which the kernel's strict filter lets IPv4 unicast from the sender pass."""
    to, namespace = family.at("a", 1)[0], bed.lab.namespace("r")
    capture = bed.captures["a"]
    netns.sysctl(namespace, {"ipv4/conf/all/rp_filter": 1})
    try:
        capture.clear()
        for port in PORTS:
            own = xspec.udp(family.host(port), to, 9, b"after " + port.encode())
            for packet in (xspec.udp(sender, to, 9, b"from " + port.encode()), own):
                bed.captures[port].socket.send(bed.frame(packet, port))
            wait_until(lambda p=own: any(got.endswith(p[-7:]) for got in capture.read()), port)
        return "".join(chr(got[-1]) for got in capture.read() if got[-6:-1] == b"from ")
    finally:
        netns.sysctl(namespace, {"ipv4/conf/all/rp_filter": 0})


def check(bed, family, case, senders=3):
    commands, expected = CASES[case]
    with routed(bed, family, commands):
        for sender in family.at("nowhere", *range(1, senders + 1)):
            assert believed(bed, family, sender) == expected
        if family.version == 4:
            assert believed_by_rp_filter(bed, family, sender) == expected
