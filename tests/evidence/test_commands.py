"""`fanlab reproduce`, `generate`, `simulate` and `measure`, at small sizes."""

import math
import random
import tomllib

import networkx as nx
import pytest

from fanlab import generators
from fanlab.reproduce import PAPERS, ccsm, oasis
from fanlab.reproduce.report import Trial
from support import commands


def rows_of(paper):
    return {row.name: row for row in PAPERS[paper](Trial(seed=1, runs=1)).rows}


def test_a_reproduction_is_seeded_and_prints_both_figures_and_draws(tmp_path):
    arguments = ("fanlab", "reproduce", "gxcast", "--runs=1", "--picture", tmp_path / "plot.png")
    report = commands.report(*arguments)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert [row["ours"] for row in report["rows"]] == [r.ours for r in rows_of("gxcast").values()]
    assert [row["ours"] for row in report["rows"][:6]] == [134, 76, 11, 8, 97, 34]
    unsorted, one_lan, twenty_lans, gain = (row["ours"] for row in report["rows"][6:])
    assert one_lan < twenty_lans <= 30
    assert 29 < unsorted <= 30
    assert 25 < gain < 75


def test_meadcast_saves_nothing_with_no_router_and_never_more_than_the_ideal():
    rows = rows_of("meadcast")
    savings = [row for row in rows.values() if row.ideal is not None]
    assert len(savings) == 18
    assert all(0 <= row.ours < row.ideal for row in savings)
    assert all((row.ours == 0) == (row.paper == 0) for row in savings)
    assert [row.ours for name, row in rows.items() if "Figure 16" in name] == [32, 63, 94]


@pytest.mark.kernel
def test_source_multicasts_state_falls_against_the_others_as_sessions_grow():
    rows = rows_of("source-multicast")
    assert len(rows) == 4 + 12 + 16
    assert all(math.isfinite(row.ours) for row in rows.values())
    state = [row.ours for name, row in rows.items() if name.endswith("than typical multicast")]
    assert state == sorted(state, reverse=True)


def test_ccsms_receivers_are_never_further_from_the_root_than_grafted_ones(monkeypatch):
    monkeypatch.setattr(ccsm, "ROUTERS", 400)
    assert rows_of("ccsm")["Figure 10: % of group sizes at which CCSM is no slower"].ours == 100


def test_oasis_follows_its_theorems(monkeypatch):
    monkeypatch.setattr(oasis, "PEERS", 1024)
    for name, row in rows_of("oasis").items():
        if "chance" in name or "mean MFT" in name:
            assert row.ours == pytest.approx(row.paper, abs=0.5 if "MFT" in name else 0.12), name
        elif "floods" in name:
            assert 0 < row.ours < row.paper


def test_random_graphs_have_the_papers_shapes():
    graph = generators.power_law(4000, random.Random(0))
    assert (len(graph), len(graph.edges), nx.is_connected(graph)) == (4000, 6659, True)
    assert nx.diameter(generators.flat(100, 16, random.Random(0))) == 16


@pytest.mark.parametrize(
    ("name", "routers", "links"), [("Abilene", 11, 14), ("geant", 37, 58), ("sndlib/geant", 22, 36)]
)
def test_a_backbone_becomes_a_topology_file(tmp_path, name, routers, links):
    text = commands.run("fanlab", "generate", "--backbone", name, "--receivers=30").stdout
    found = tomllib.loads(text)
    assert (len(found["routers"]), len(found["hosts"])) == (routers, 31)
    assert sum(set(link) <= set(found["routers"]) for link in found["links"]) == links
    (tmp_path / "net.toml").write_text(text)
    rows = commands.report("fanlab", "simulate", "--topology", tmp_path / "net.toml")["rows"]
    assert [row["reached"] for row in rows] == [30] * 7


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("generate --backbone ../../x", "unknown backbone"),
        ("simulate --routers 5 --sites 6", "--sites"),
        ("simulate --size 1317", "--size"),
        ("measure --receivers 5000", "--receivers"),
        ("reproduce oasis --picture /nowhere/x.png", "--picture"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    assert cause in commands.run("fanlab", *arguments.split(), status=2).stderr


@pytest.mark.kernel
def test_a_backbone_in_the_lab_delivers_exactly_and_saves_what_the_simulator_says():
    arguments = ("--backbone=abilene", "--receivers=40", "--protocol=meadcast")
    (row,) = commands.report("fanlab", "measure", *arguments)["rows"]
    assert row["exact"] == 40
    assert row["saved"] == pytest.approx(row["simulated"], abs=0.02)
