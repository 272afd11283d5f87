"""A copy goes where the same unicast packet would go, under the same protection.

Each case is put to a plain `sendto` loop too, so the kernel's own forwarding says what is right.
This kernel need not have ESP: a policy with no security association holds what it matches.
guest/test_ipsec.py has real tunnels.
"""

import contextlib

import pytest

from fanlab.streams import LISTED
from fanlab.waiting import wait_until
from support import policy, promises, routers
from support.policy import MEMBERS, PAIR, fill, reached, reached_by_unicast

pytestmark = pytest.mark.kernel

PORTS = "5004-30000"  # every stream's

# Each keeps datagrams from e1, and from no one else.
RULES = {
    "address": "to {e1} prohibit",
    "port": f"to {{e1}} ipproto udp dport {PORTS} prohibit",
    "source-port": "to {e1} sport 1-65534 blackhole",
    "port-and-table": f"to {{e1}} dport {PORTS} lookup 7",
}
POLICIES = {
    "out": "src {s} dst {e1} dir out {tunnel}",
    "out-udp": "dst {e1} proto udp dir out {tunnel}",
    "block": "src {s} dst {e1} dir out action block",
    "forward-block": "dst {e1} dir fwd action block",
    "forward": "src {s} dst {e1} dir fwd {tunnel}",
}
OTHERS = ["e0", "e2", "e3"]


@pytest.fixture(scope="module", params=LISTED)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def lab(make_module_lab, kind):
    """On XDP, which has to leave such copies to TC."""
    made = make_module_lab(datapath="xdp", **promises.fields(kind, **PAIR))
    for router in PAIR["routers"]:
        routers.ip(made, router, *(f"route add prohibit {p} table 7" for p in ("0/0", "::/0")))
    return made


@pytest.fixture
def net(lab, kind):
    with promises.Net(lab, kind) as made:
        for router in made.capable:
            policy.wait_until_read(lab, router)
        made.open(members=MEMBERS)
        made.settle()
        yield made


def check_against_unicast(net, stream, expected):
    assert reached(stream, expected) == expected
    assert reached_by_unicast(net.lab, stream.version, expected) == expected


@pytest.mark.parametrize("router", ["r0", "r1"], ids=["on-the-way", "last"])
@pytest.mark.parametrize("case", RULES)
def test_a_routing_rule_holds_for_copies_as_for_unicast(net, router, case):
    for stream in net.streams:
        with policy.rule(
            net.lab, router, stream.version, fill(RULES[case], net.lab, stream.version)
        ):
            policy.wait_until_read(net.lab, router, routing_rules=1)
            check_against_unicast(net, stream, OTHERS)
        policy.wait_until_read(net.lab, router)


@pytest.mark.parametrize("router", ["r0", "r1"], ids=["on-the-way", "last"])
@pytest.mark.parametrize("case", POLICIES)
def test_an_ipsec_policy_holds_for_copies_as_for_unicast(net, router, case):
    for stream in net.streams:
        text = fill(POLICIES[case], net.lab, stream.version)
        with policy.ipsec(net.lab, router, stream.version, f"policy add {text}"):
            policy.wait_until_read(net.lab, router, ipsec_policies=1)
            check_against_unicast(net, stream, OTHERS)
        policy.wait_until_read(net.lab, router)


@pytest.mark.parametrize(
    "text",
    [
        f"ipproto udp dport {PORTS} prohibit",
        "not ipproto tcp lookup 7",
        "fwmark 0x2a lookup 7",
        "iif to-r0 lookup 7",
        "from {s} lookup 7",
    ],
)
def test_every_kind_of_rule_applies(net, text):
    """The firewall sets the mark. Only e0 is not behind the rule."""
    with firewall(net.lab, "r1", "meta mark set 0x2a"):
        for stream in net.streams:
            with policy.rule(net.lab, "r1", stream.version, fill(text, net.lab, stream.version)):
                check_against_unicast(net, stream, ["e0"])


@contextlib.contextmanager
def firewall(lab, node, statement):
    with lab.inside(node):
        routers.run(
            "nft add table inet t",
            "nft add chain inet t c { type filter hook prerouting priority -150 ; }",
            f"nft add rule inet t c {statement}",
        )
    try:
        yield
    finally:
        with lab.inside(node):
            routers.run("nft delete table inet t")


def test_a_new_policy_holds_at_once_and_with_no_agent(net):
    stream = net.streams[0]
    text = fill(POLICIES["out"], net.lab, 6)
    with routers.paused(net.lab.agent("r1")):
        with policy.ipsec(net.lab, "r1", 6, f"policy add {text}"):
            assert reached(stream, OTHERS) == OTHERS
        with policy.rule(net.lab, "r1", 6, fill(RULES["port"], net.lab, 6)):
            assert reached(stream, OTHERS) == OTHERS


def test_blocking_by_default_holds_for_copies(net):
    with policy.ipsec(net.lab, "r1", 6, "policy setdefault fwd block"):
        for stream in net.streams:
            check_against_unicast(net, stream, ["e0"])


def test_only_the_claimed_copies_go_to_the_kernel_and_are_counted(net):
    """The rule is about e1's other ports, so the kernel sends its copies on."""
    stream, lab = net.streams[0], net.lab
    with policy.rule(lab, "r1", 6, f"to {lab.address('e1')} ipproto udp dport 53 prohibit"):
        policy.wait_until_read(lab, "r1", routing_rules=1)
        net.settle()
        before = net.counts("copies", nodes=["r1"])
        with net.replicating():
            stream.send(10)
            net.check()
        wait_until(lambda: (net.counts("copies", nodes=["r1"]) - before).total() >= 30, "counts")
        counted = net.counts("copies", nodes=["r1"]) - before
    assert (counted["kernel_policy"], counted["unicast"]) == (10, 20)
    policy.wait_until_read(lab, "r1")
    net.settle()
    net.wait_for_back_end("xdp", "r1")


def test_policies_that_no_copy_can_meet_cost_nothing(net):
    lab = net.lab
    commands = [
        f"policy add dir out if_id 5 {policy.tunnel(lab, 4, 'r0', 'r1')}",
        "policy add src 203.0.113.0/24 dir out action block",
        "policy add dst 198.18.0.0/15 dir out",
        "policy add dst 203.0.113.9 dir out action block",  # which shows that all have been read
    ]
    with (
        policy.rule(lab, "r1", 6, "iif lo dport 5004 prohibit"),
        policy.rule(lab, "r1", 4, "from 198.18.0.0/15 lookup 99"),
        policy.ipsec(lab, "r1", 4, *commands),
    ):
        policy.wait_until_read(lab, "r1", ipsec_policies=1)
        net.settle()
        net.wait_for_back_end("xdp", "r1")
