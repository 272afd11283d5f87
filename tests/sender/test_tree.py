"""From paths to a tree, and from the tree to lists."""

import itertools
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fancast.meadcast import lists, tree
from fancast.meadcast.lists import Leaf


def paths(**routers_by_receiver):
    heard = itertools.count()
    return {
        receiver: [
            tree.Hop(name, d, next(heard)) for d, name in enumerate(routers.split(), start=1)
        ]
        for receiver, routers in routers_by_receiver.items()
    }


def written(entries):
    return " ".join(f"{e.address}@{e.slot}" if e.is_router else e.address for e in entries)


def cut(capacity=64, min_receivers=2, **chains):
    leaves = [
        Leaf(tuple(chain.split()), receiver, 1, capacity) for receiver, chain in chains.items()
    ]
    return [written(entries) for entries in lists.cut(leaves, min_receivers)]


@pytest.mark.parametrize(
    ("strategy", "distance", "chain"),
    [
        ("shortest", 2, "r1 x"),
        ("first", 3, "r1 r2 x"),
        ("most-frequent", 4, "r1 r2 r3 x"),
        ("longest", 5, "r1 r2 r3 r4 x"),
    ],
)
def test_each_strategy_picks_its_distance_and_the_parent_that_goes_with_it(
    strategy, distance, chain
):
    seen = paths(a="r1 r2 x", b="r1 x", c="r1 r2 r3 x", d="r1 r2 r3 x", e="r1 r2 r3 r4 x")
    viewpoint = tree.build(seen, strategy)
    assert viewpoint.distances["x"] == distance
    assert set(viewpoint.chains.values()) == {tuple(chain.split())}


def test_first_means_the_first_response_to_arrive():
    seen = {"a": [tree.Hop("r", 1, 0), tree.Hop("x", 2, 9)], "b": [tree.Hop("x", 1, 5)]}
    assert tree.build(seen, "first").distances["x"] == 1


@given(
    st.lists(st.lists(st.sampled_from("abcdef"), unique=True), max_size=8),
    st.sampled_from(list(tree.STRATEGIES)),
)
def test_paths_that_disagree_still_make_a_tree(routers, strategy):
    seen = paths(**{f"e{n}": " ".join(path) for n, path in enumerate(routers)})
    viewpoint = tree.build(seen, strategy)
    assert {e: chain[-1] for e, chain in viewpoint.chains.items()} == {
        e: p[-1].router for e, p in seen.items() if p
    }
    ancestors = {}
    for chain in viewpoint.chains.values():
        for index, router in enumerate(chain):
            assert ancestors.setdefault(router, chain[:index]) == chain[:index]


def test_figure_9_lists_the_branching_router_and_the_depths():
    assert cut(e1="r0 r1", e2="r0 r1", e3="r0 r2", e4="r0 r2") == ["r0@0 r1@1 e1 e2 r2@1 e3 e4"]


def test_figure_19_leaves_out_routers_with_one_receiver():
    chains = {"e1": "r0", "e2": "r0 r1", "e3": "r2"}
    assert cut(**chains) == ["r0@0 e1 e2"]
    assert cut(min_receivers=1, **chains) == ["r0@0 e1 r1@1 e2", "r2@0 e3"]


def test_a_router_that_only_passes_the_packet_on_is_left_out():
    assert cut(e1="r0 r1 r2", e2="r0 r1 r2") == ["r2@0 e1 e2"]


def test_figure_16_takes_another_list_for_every_31_receivers():
    counts = [
        len(cut(32, 1, **{f"e{n}": "r" for n in range(receivers)}))
        for receivers in (31, 32, 62, 63, 93, 94)
    ]
    assert counts == [1, 2, 2, 3, 3, 4]


def test_a_list_is_no_longer_than_its_narrowest_member_allows():
    leaves = [Leaf(("r",), name, 1, 3 if name == "e" else 64) for name in "abcdefgh"]
    lists_written = [written(entries) for entries in lists.cut(leaves, 2)]
    assert lists_written == ["r@0 a b c d", "r@0 e f", "r@0 g h"]


def test_two_ports_of_one_host_go_in_different_lists():
    leaves = [Leaf(("r",), host, port, 64) for host in ("a", "b") for port in (1, 2)]
    assert [[e.slot for e in entries] for entries in lists.cut(leaves, 2)] == [
        [0, 1, 1],
        [0, 2, 2],
    ]


@given(
    st.lists(st.tuples(st.text("ab", min_size=1, max_size=5), st.integers(1, 3)), max_size=90),
    st.integers(0, 64),
    st.integers(1, 4),
)
def test_lists_fit_and_name_each_member_once_under_a_router_on_its_way(hosts, capacity, least):
    leaves = [
        Leaf(tuple(path[: n + 1] for n in range(len(path))), f"e{number}", port, capacity)
        for number, (path, ports) in enumerate(hosts)
        for port in range(1, ports + 1)
    ]
    chains = {leaf.address: leaf.chain for leaf in leaves}
    listed = Counter()
    for entries in lists.cut(leaves, least):
        assert len({entry.address for entry in entries}) == len(entries) <= capacity
        above = []
        for entry in entries:
            if entry.is_router:
                above = [*above[: entry.slot], entry.address]
                assert len(above) == entry.slot + 1
            else:
                assert above
                assert set(above) <= set(chains[entry.address])
                listed[entry.address, entry.slot] += 1
    assert set(listed.values()) <= {1}
    if least == 1 and capacity >= 2:
        assert len(listed) == len(leaves)
