"""`fancastd show` and the Prometheus endpoint."""

import re
from pathlib import Path

import pytest

from fancastd import messages
from fancastd.kernel import source
from fanlab.waiting import wait_until
from support import commands, routers, spec
from support.metrics import scrape
from support.packets import GOOD, GOOD_COPIES, data, plain
from support.testbed import ROUTER


@pytest.mark.kernel
def test_metrics_count_packets_bytes_and_copies_by_protocol_outcome_and_back_end(bed):
    bed.check(GOOD, "replicated", GOOD_COPIES)
    before = scrape(bed.lab)
    for packet in (GOOD, GOOD, GOOD[:-1]):
        bed.inject(packet)
    after = scrape(bed.lab)

    def key(name, outcome):
        return (name, ("backend", bed.datapath), ("outcome", outcome), ("protocol", "meadcast"))

    grown = {
        k: v - before[k] for k, v in after.items() if k[0].startswith("fancast") and v != before[k]
    }
    assert grown == {
        key("fancast_packets_total", "replicated"): 2,
        key("fancast_bytes_total", "replicated"): 2 * (14 + len(GOOD)),
        key("fancast_packets_total", "truncated"): 1,
        key("fancast_bytes_total", "truncated"): 13 + len(GOOD),
        key("fancast_copies_total", "unicast"): 4,
        key("fancast_copy_bytes_total", "unicast"): 4 * (14 + len(GOOD_COPIES[0])),
        ("fancast_saved_bytes", ("protocol", "meadcast")): 4 * (14 + len(GOOD_COPIES[0]))
        - 2 * (14 + len(GOOD)),
    }
    labels = (("egress", bed.datapath), ("ingress", bed.datapath), ("interface", "to-s"))
    assert after["fancast_interface_info", *labels] == 1


@pytest.mark.kernel
def test_metrics_are_on_loopback_until_a_reload_moves_them(make_bed):
    bed = make_bed("tc")
    with pytest.raises(ConnectionRefusedError):
        scrape(bed.lab, "2001:db8:1::2")
    routers.reconfigure(bed.agent, metrics={"listen": "[2001:db8:1::2]:9753"})
    assert scrape(bed.lab, "2001:db8:1::2")
    routers.reconfigure(bed.agent, metrics={"enabled": False})
    with pytest.raises(ConnectionRefusedError):
        scrape(bed.lab, "2001:db8:1::2")


@pytest.mark.kernel
def test_an_odd_interface_name_stays_text_in_a_label(make_bed):
    bed, name = make_bed("tc", interfaces=["to-*"]), 'to-"}\\[x]'
    with bed.lab.inside("r"):
        routers.run(f"ip link add name {name} type veth")
    routers.wait_for_interface(bed.lab, "r", name, ingress="tc")
    assert any(("interface", name) in key for key in scrape(bed.lab))


@pytest.mark.kernel
def test_show_names_each_drop(make_bed):
    bed = make_bed("xdp")
    bed.inject(GOOD[:-1])
    with bed.lab.inside("r"):
        text, report = commands.run("fancastd", "show").stdout, commands.report("fancastd", "show")
    assert re.search(r"^to-s +xdp +xdp +0$", text, re.MULTILINE)
    assert re.search(rf"^truncated +meadcast +xdp +1 +{13 + len(GOOD)}$", text, re.MULTILINE)
    assert (report["running"], report["pid"]) == (True, bed.agent.pid())
    row = {"protocol": "meadcast", "backend": "xdp", "outcome": "truncated"}
    assert report["packets"] == [row | {"packets": 1, "bytes": 13 + len(GOOD)}]


@pytest.mark.kernel
def test_each_copy_of_a_burst_arrives_or_shows_as_a_drivers_drop(make_bed):
    bed = make_bed("xdp")
    receivers = [(f"2001:db8:a::{n:x}", n) for n in range(1, 41)]
    packet = data([spec.router(ROUTER), *(spec.receiver(*each) for each in receivers)])
    bed.check(packet, "replicated", [plain(*each) for each in receivers])
    bed.captures["a"].clear()

    def dropped():
        return scrape(bed.lab)["fancast_interface_drops_total", ("interface", "to-a")]

    before = dropped()  # the kernel's own packets, sent while the link came up
    with routers.held_back(bed.lab, "r", "to-s"):
        for _ in range(10):  # 400 copies at once, for a ring of 256
            bed.captures["s"].socket.send(bed.frame(packet))
    wait_until(lambda: len(bed.captures["a"].read()) + dropped() - before == 400, "each one's fate")
    with bed.lab.inside("r"):
        assert commands.report("fancastd", "show")["interfaces"][1]["dropped"] == dropped()


def test_the_manual_explains_every_counter():
    manual = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
    names = re.findall(
        r"^\t(?:OUTCOME|COPY|HANDOVER)_(\w+),",
        (source.directory() / "names.h").read_text(),
        re.MULTILINE,
    )
    assert names
    names += [*messages.Outcome, *messages.KINDS]
    assert [name for name in names if f"`{name.lower()}`" not in manual] == []
