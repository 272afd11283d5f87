"""`fancastd show` names the cure for each refusal that an operator can cure."""

import re

import pytest

from fancastd import show
from fancastd.config import Config
from fancastd.hints import hints
from fancastd.kernel import source
from fancastd.messages import Outcome
from fanlab.waiting import wait_until
from support import policy, routers
from support.multicast import GROUPS, Source

NAMES = (source.directory() / "names.h").read_text()
# All is well with these, or the fault is in a packet that no setting of this router can mend.
NO_CURE = re.compile(
    "replicated|discovery|transit|fragmented|to_agent|no_listeners|not_designated|duplicate"
    "|truncated|bad_(length|header|bitmap|ports|checksum|address)|repeated_address|wrong_.*"
    "|internal_error|forwarded|unicast|tunnelled|multicast|detoured|reflected|request|reply"
    "|via_kernel|no_tuple|accepted|ignored|sent|challenged|to_mmc|replayed|not_sources_router"
    "|identifier_in_use|kernel_policy"
)
COUNTED = {
    "packets": re.findall(r"^\tOUTCOME_(\w+),", NAMES, re.MULTILINE),
    "copies": re.findall(r"^\tCOPY_(\w+),", NAMES, re.MULTILINE),
    "messages": list(Outcome),
}


def hints_for(table, outcome, protocol):
    rows = {name: [] for name in (*COUNTED, "unverified")}
    return hints(rows | {table: [{"protocol": protocol, "outcome": outcome}]})


def is_a_setting(key):
    model = Config
    for part in key.split("."):
        model = getattr(getattr(model, "model_fields", {}).get(part), "annotation", None)
    return model is not None


@pytest.mark.parametrize("protocol", ["meadcast", "source_multicast", "edge", "control"])
@pytest.mark.parametrize("table", COUNTED)
def test_each_refusal_has_a_hint_and_the_settings_that_it_names_exist(table, protocol):
    curable = [name.lower() for name in COUNTED[table] if not NO_CURE.fullmatch(name.lower())]
    assert len(curable) > 5
    for outcome in curable:
        said = hints_for(table, outcome, protocol)
        assert len(said) == 1, outcome
        for key in re.findall(r"(?<![/\w])[a-z_]+\.[a-z_]+", said[0]):
            assert is_a_setting(key), key


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(
        datapath="tc",
        routers=["r"],
        hosts=["s", "u"],
        links=[["s", "r"], ["r", "u"]],
        agent={
            "protocols": [],
            "edge": {"interfaces": ["to-s"], "upstream": "to-u"},
            "allow": {"senders": ["192.0.2.0/24"]},
        },
    )


@pytest.mark.kernel
def test_show_says_in_one_line_that_policies_send_copies_through_the_kernel(lab):
    def lines(**counts):
        policy.wait_until_read(lab, "r", **counts)
        said = show.render(routers.report(lab, "r")).splitlines()
        return [line for line in said if "through the kernel" in line]

    line = "policy     copies that {} may cover go through the kernel"
    blocks = [f"policy add dst 203.0.113.{host} dir out action block" for host in (1, 2)]
    assert lines() == []
    with policy.rule(lab, "r", 4, "ipproto udp dport 53 prohibit"):
        assert lines(routing_rules=1) == [line.format("1 routing rule")]
        with policy.ipsec(lab, "r", 4, *blocks):
            both = line.format("1 routing rule or 2 IPsec policies")
            assert lines(routing_rules=1, ipsec_policies=2) == [both]
    assert lines() == []


@pytest.mark.kernel
def test_the_edges_refusals_have_their_hints(lab):
    sender = Source(lab, "s", GROUPS[4])

    def hinted(words):
        sender.send()
        return any(words in hint for hint in routers.report(lab, "r")["hints"])

    with sender.socket:
        wait_until(lambda: hinted("add its address to allow.senders"), "the hint on senders")
        routers.reconfigure(lab.agent("r"), allow={"senders": ["0.0.0.0/0"]})
        routers.ip(lab, "r", f"route add blackhole {lab.ip('s', 4)}")
        wait_until(lambda: hinted("allow.reverse_path"), "the hint on the reverse path")
