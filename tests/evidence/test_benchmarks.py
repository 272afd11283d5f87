"""The benchmarks run, and account for what they measure. No figure is judged here."""

import itertools

import pytest

from fanlab.bench import growth, sweep
from support import commands

pytestmark = pytest.mark.kernel

QUICKLY = ("--rounds", 1, "--seconds", 0.02)


def test_the_benchmark_runs_every_method():
    report = commands.report("fanlab", "bench", *QUICKLY, "--groups", 200, "--receivers", 8)
    costs = report["ns_per_copy"]
    for protocol, hook in itertools.product(
        ("meadcast", "xcast", "source-multicast", "ccsm", "oasis"), ("tc", "xdp")
    ):
        baselines = {"sendmmsg": "sendmmsg", "bridge": "bridge", "bare": f"bare-{hook}"}
        own = costs[f"{protocol}-{hook}"]
        expected = {key: costs[method] / own for key, method in baselines.items()}
        assert report["ratios"][protocol][hook] == expected
        assert report["share_on_own_hook"][f"{protocol}-{hook}"] > 0
    transit = {h: costs["ipv6-forwarding"] / costs[f"bier-transit-{h}"] for h in ("tc", "xdp")}
    assert report["bier_transit"]["one by one"] == transit
    assert [row["groups"] for row in report["ccsm_joins"]["rows"]] == [100, 200]
    assert report["oasis_state"]["rows"][0]["messages_per_join"] == 1023
    assert report["set_up"]["members"] == 1000


def test_each_peer_delivers_or_says_why_it_cannot_run():
    report = commands.report("fanlab", "peers", "--receivers=4", *QUICKLY)
    assert {"socat", "nftables", "meadcast-xdp"} <= set(report["ns_per_copy"])
    assert ("smcroute" in report["ns_per_copy"]) != ("smcroute" in report["missing"])


@pytest.mark.slow
def test_the_sweeps_deliver_at_their_far_ends(monkeypatch, tmp_path):
    monkeypatch.setattr(sweep, "FAN_OUTS", (256, 1024))
    monkeypatch.setattr(sweep, "GROUPS", (300,))
    monkeypatch.setattr(sweep, "WORKLOADS", ["source-multicast", "oasis"])
    along = sweep.Sweep(1, 0.02, print)
    tables = [*along.fan_out(), *along.groups(), *along.latency(), *along.bystanders()]
    assert list(tables[1].columns) == [300, "300 flows"]
    assert all(spread > 0 for spread in tables[2].columns[64].values())
    assert "\nfancast-xdp " in sweep.render(tables)
    sweep.draw(tables, tmp_path / "sweep.png")
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_growth_has_a_row_for_each_kind_of_work():
    rows = list(growth.run(1000, print))
    assert len(growth.render(rows).splitlines()) == 1 + 6 + 2 * 3
    assert all(row.seconds > 0 for row in rows)
