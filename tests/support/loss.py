"""Loses what leaves an interface by TC, with classic BPF, which needs no build."""

import json
import subprocess

# IPv6, a routing header and nothing after it: then one in five gets TC_ACT_SHOT.
_ONE_IN_FIVE = (
    "40 0 0 12",
    "21 0 8 34525",
    "48 0 0 20",
    "21 0 6 43",
    "48 0 0 54",
    "21 0 4 59",
    "32 0 0 4294963256",  # SKF_AD_RANDOM
    "148 0 0 5",
    "21 0 1 0",
    "6 0 0 2",
    "6 0 0 0",
)


def _tc(lab, node, *arguments):
    with lab.inside(node):
        return subprocess.run(["tc", *arguments], check=True, capture_output=True).stdout


def _filter(lab, node, interface, instructions):
    program = ",".join((str(len(instructions)), *instructions))
    _tc(lab, node, "qdisc", "replace", "dev", interface, "clsact")
    _tc(lab, node, "filter", "add", "dev", interface, "egress", "bpf", "da", "bytecode", program)


def lose_a_fifth_of_operations(lab, node, interface):
    """Of source-multicast's."""
    _filter(lab, node, interface, _ONE_IN_FIVE)


def lose_everything(lab, node, interface):
    """The carrier stays up."""
    _filter(lab, node, interface, ["6 0 0 2"])


def lost(lab, node):
    qdiscs = json.loads(_tc(lab, node, "-j", "-s", "qdisc", "show"))
    return sum(qdisc["drops"] for qdisc in qdiscs if qdisc["kind"] == "clsact")
