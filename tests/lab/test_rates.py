"""Links with a rate and a bounded queue."""

import json
import socket
import subprocess

import pytest

from fanlab import links, netns
from fanlab.traffic import Audience

pytestmark = pytest.mark.kernel

PAIR, LAN = ["s", "r"], ["r", "e1", "e2"]


def queues(namespace):
    """Each shaped interface's bytes a second, and the packets that its queue holds at most."""
    with netns.entered(namespace):
        found = json.loads(subprocess.check_output(["tc", "-json", "qdisc", "show"]))
    rates = {q["dev"]: q["options"]["rate"] for q in found if q["kind"] == "tbf"}
    return {
        q["dev"]: (rates[q["dev"]], q["options"]["limit"]) for q in found if q["kind"] == "pfifo"
    }


def test_every_interface_of_a_link_keeps_its_rate_and_queue_through_a_cut(make_lab):
    rates = [{"link": PAIR, "mbit": 0.1, "queue": 5}, {"link": LAN, "mbit": 100}]
    hosts = ["s", "e1", "e2"]
    lab = make_lab(routers=["r"], plain=["r"], hosts=hosts, links=[PAIR, LAN], rates=rates)
    for node in ("s", "e1"):
        links.cut(lab, node, "r")
        links.mend(lab, node, "r")
    slow, fast = (12_500, 5), (12_500_000, 1000)
    assert queues(lab.namespace("s")) == {"to-r": slow}
    assert queues(lab.namespace("r")) == {"to-s": slow, "lan2": fast}
    assert queues(lab.namespace("e1")) == {"lan2": fast}
    assert queues(lab.switch) == {f"lan2-{place}": fast for place in range(3)}

    with (
        Audience(lab, ["e1"], version=4),
        lab.inside("s"),
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock,
    ):
        sock.setsockopt(socket.IPPROTO_IP, 11, 1)  # IP_RECVERR, to hear of the queue's drops
        with pytest.raises(OSError, match="No buffer space"):
            all(sock.sendto(bytes(1400), (str(lab.ip("e1", 4)), 5004)) for _ in range(10_000))
