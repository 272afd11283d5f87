"""The MMC's roots and trees, against published values and against networkx."""

import random
from collections import Counter
from ipaddress import ip_address

import networkx as nx
import pytest

from fancastd.ccsm.protocol import Status
from fancastd.controller import settings
from fancastd.controller.election import hash_value
from fancastd.controller.records import Group
from fancastd.controller.routing import Routing

MSI = "239.1.1.1"


def rid(number):
    return str(ip_address("2001:db8:ffff::1") + number)


def group(msi=MSI, forest=None, trees=1, min_bandwidth=0, max_delay=None):
    return Group(msi, msi, "owner", forest or msi, trees, min_bandwidth, max_delay)


class Core:
    """Routers that apply their entries when they are told to, and forward by them."""

    def __init__(self, graph, asserts=(), **options):
        self.graph, self.asserts = nx.relabel_nodes(graph, rid), dict(asserts)
        self.routing = Routing(settings.Routing(**options))
        self.routing.is_running = True
        self.tables = {router: {} for router in self.graph}
        self.silent, self.now = set(), 0.0
        self.settle()

    def tick(self, routers=None):
        self.now += 0.1
        for router in set(self.graph) - self.silent:
            asserted = self.asserts.get(router, {})
            self.routing.topology.report(
                router, Status(links=dict(self.graph[router]), **asserted), self.now
            )
        list(self.routing.topology.expire(self.now))
        self.routing.poll(self.now)
        for router in set(self.graph if routers is None else routers) - self.silent:
            outbox = self.routing.outboxes[router]
            version, entries = outbox.batch()
            self.tables[router] = {
                k: v for k, v in (self.tables[router] | entries).items() if v is not None
            }
            outbox.acknowledge(version)

    def settle(self, ticks=12):
        for _ in range(ticks):
            self.tick()

    def trees(self, msi=MSI):
        return self.routing.forests[msi].active.trees

    def deliveries(self, source, msi=MSI):
        """How often each other ASR's receivers get a datagram."""
        found = Counter()
        for mgi in self.tables[source].get(f"ingress/{msi}", {"mgis": ()})["mgis"]:
            at = source
            while at and (parent := self.tables[at].get(f"tree/{mgi}", {}).get("parent")):
                at = parent if parent in self.graph[at] else None
            reached = [at] if at else []
            for router in reached:
                found[router] += f"egress/{msi}/{mgi}" in self.tables[router] and router != source
                children = self.tables[router].get(f"tree/{mgi}", {}).get("children", ())
                reached += [child for child in children if child in self.graph[router]]
        return +found


def random_graph(rng, count=25):
    graph = nx.connected_watts_strogatz_graph(count, 4, 0.4, seed=rng.randrange(2**32))
    for *_, metric in graph.edges(data=True):
        metric.update(
            cost=rng.randint(1, 9),
            bandwidth=rng.choice([10, 1000, 1000]),
            delay=rng.choice([1, 1, 50]),
        )
    return graph


@pytest.mark.parametrize(
    ("msi", "mask", "candidate", "value"),
    [
        ("239.1.1.1", 0, "1.1.1.1", 332477713),
        ("239.1.1.0", 31, "4.4.4.4", 192087346),
        ("239.1.1.2", 31, "4.4.4.4", 724279812),
        ("239.1.1.1", 30, "10.255.0.3", 1929039339),
        # The same, in IPv6 addresses whose four words fold to those.
        ("ff00:0:1001:102::", 127, "404:0:0:404::", 724279812),
    ],
)
def test_the_published_hash_values(msi, mask, candidate, value):
    assert hash_value(ip_address(msi), mask, ip_address(candidate)) == value


def root_of(asserts, msi=MSI, **options):
    core = Core(nx.wheel_graph(5), asserts, **options)
    core.routing.attach(group(msi), "source", rid(1))
    return core.trees(msi)[0].root


def test_the_root_is_elected_by_priority_then_hash_or_else_by_centrality():
    equal = {rid(n): {"root_priority": 5} for n in (1, 2, 3)}
    assert root_of(equal | {rid(4): {"root_priority": 6}}) == rid(4)
    assert root_of(equal | {rid(4): {"root_priority": 6, "root_groups": ["238.0.0.0/8"]}}) in equal
    msis = [f"239.1.1.{4 * n}" for n in range(8)]
    best = [
        max(equal, key=lambda r, m=msi: hash_value(ip_address(m), 30, ip_address(r)))
        for msi in msis
    ]
    assert [root_of(equal, msi) for msi in msis] == best
    assert len(set(best)) > 1
    assert root_of({}) == root_of(equal, election="centrality") == rid(0)


def test_of_two_with_one_hash_the_larger_rid_wins():
    core = Core(nx.path_graph([1, 2**32]), {rid(n): {"root_priority": 0} for n in (1, 2**32)})
    larger = str(ip_address(rid(1)) + 2**31)  # the hash drops the top bit
    core.graph = nx.relabel_nodes(core.graph, {rid(2**32): larger})
    core.asserts[larger], core.tables[larger] = {"root_priority": 0}, {}
    core.settle()
    core.routing.attach(group(), "source", rid(1))
    assert core.trees()[0].root == larger


@pytest.mark.parametrize("seed", range(12))
def test_trees_are_shortest_paths_within_the_policy_through_any_churn(seed):
    rng = random.Random(seed)
    core = Core(random_graph(rng))
    spec = group(
        trees=1 + seed % 3, min_bandwidth=100 * (seed % 2), max_delay=[None, 10][seed % 4 // 2]
    )
    allowed = nx.subgraph_view(
        core.graph,
        filter_edge=lambda a, b: (
            core.graph[a][b]["bandwidth"] >= spec.min_bandwidth
            and core.graph[a][b]["delay"] <= (spec.max_delay or 50)
        ),
    )
    sources, receivers = rng.sample(sorted(core.graph), 2), set()
    for source in sources:
        core.routing.attach(spec, "source", source)
    for asr in rng.choices(sorted(core.graph), k=40):
        (core.routing.detach if asr in receivers else core.routing.attach)(spec, "receiver", asr)
        receivers ^= {asr}
        core.tick()
        for tree in core.trees():
            distances = nx.single_source_dijkstra_path_length(allowed, tree.root, weight="cost")
            for router, parent in tree.links():
                assert distances[router] == distances[parent] + allowed[router][parent]["cost"]
            leaves = tree.routers() - {parent for _, parent in tree.links()}
            assert leaves <= receivers | set(sources)
        for source in sources:
            component = nx.node_connected_component(allowed, source)
            is_rooted = any(tree.root in component for tree in core.trees())
            assert core.deliveries(source) == dict.fromkeys(
                receivers & component - {source} if is_rooted else (), 1
            )

    for role, asrs in (("receiver", receivers), ("source", sources)):
        for asr in asrs:
            core.routing.detach(spec, role, asr)
    core.tick()
    assert not any(core.tables.values())
    assert not core.routing.forests


@pytest.mark.parametrize("seed", range(8))
def test_new_trees_come_before_the_old_go_however_slow_a_router_is(seed):
    rng = random.Random(seed)
    core, spec = Core(random_graph(rng, 12)), group(trees=1 + seed % 2)
    source, *receivers = rng.sample(sorted(core.graph), 6)
    core.routing.attach(spec, "source", source)
    for asr in receivers:
        core.routing.attach(spec, "receiver", asr)
    core.settle()
    for step in range(200):
        if step < 120 and rng.random() < 0.2:
            core.graph.edges[rng.choice(sorted(core.graph.edges))]["cost"] = rng.choice([1, 50])
        core.tick(rng.sample(sorted(core.graph), 4))
        assert core.deliveries(source) == dict.fromkeys(receivers, 1)
    core.settle()
    assert core.routing.rebuilds
    assert (
        len({key for table in core.tables.values() for key in table if key.startswith("tree/")})
        == spec.trees
    )


def ring():
    """The source is at 1, the receivers at 3, and the root at 2."""
    core = Core(nx.cycle_graph(5), {rid(2): {"root_priority": 9}, rid(4): {"root_priority": 1}})
    core.routing.attach(group(), "source", rid(1))
    core.routing.attach(group(), "receiver", rid(3))
    core.settle()
    return core


def test_the_root_stays_until_it_fails():
    core = ring()
    core.asserts[rid(0)] = {"root_priority": 200}
    core.graph.remove_edge(rid(2), rid(3))
    core.settle()
    assert (core.trees()[0].root, core.deliveries(rid(1))) == (rid(2), {rid(3): 1})
    core.graph.remove_edge(rid(1), rid(2))
    core.settle()
    assert (core.trees()[0].root, core.deliveries(rid(1))) == (rid(0), {rid(3): 1})


def test_a_silent_router_that_still_forwards_keeps_its_tree():
    core = ring()
    core.silent = {rid(2), rid(3)}
    core.settle(60)
    assert rid(2) not in core.routing.topology.live
    assert (core.routing.rebuilds, core.deliveries(rid(1))) == (0, {rid(3): 1})


def test_a_new_tree_is_replaced_if_a_router_falls_silent_before_it_has_its_entries():
    core = ring()
    core.graph.remove_edge(rid(1), rid(2))
    core.silent = {rid(2)}
    core.settle(60)
    assert (core.trees()[0].root, core.deliveries(rid(1))) == (rid(4), {rid(3): 1})


@pytest.mark.parametrize("ticks", range(10))
@pytest.mark.parametrize("router", range(5))
def test_an_agent_that_dies_at_any_step_of_a_change_costs_no_datagram(router, ticks):
    core = ring()
    core.graph.edges[rid(1), rid(2)]["cost"] = 100  # the source's way is now round the ring

    def go_on(count):
        for _ in range(count):
            core.tick()
            assert core.deliveries(rid(1)) == {rid(3): 1}

    go_on(ticks)
    core.silent = {rid(router)}
    go_on(60)
    core.silent = set()
    go_on(20)
    (tree,) = core.trees()
    assert rid(0) in tree.routers()
    held = {key for table in core.tables.values() for key in table if key.startswith("tree/")}
    assert held == {f"tree/{tree.mgi}"}


def test_old_trees_that_a_silent_source_may_use_end_with_a_router_that_is_expelled():
    core = ring()
    old = f"tree/{core.trees()[0].mgi}"
    core.graph.edges[rid(1), rid(2)]["cost"] = 100
    core.tick()
    core.silent = {rid(1)}
    core.settle(60)
    assert old in core.tables[rid(3)]
    core.routing.void(rid(2), core.routing.forests.values())
    core.routing.topology.forget(rid(2))
    core.graph.remove_node(rid(2))
    core.settle()
    assert old not in core.tables[rid(3)]


def test_a_graft_writes_only_its_new_branch():
    core = ring()
    before = {router: outbox.version for router, outbox in core.routing.outboxes.items()}
    core.routing.attach(group(), "receiver", rid(4))
    core.routing.attach(group(), "receiver", rid(4))
    assert {r for r, outbox in core.routing.outboxes.items() if outbox.version != before[r]} == {
        rid(3),
        rid(4),
    }


def test_the_four_cases():
    core, spec = Core(nx.path_graph(4)), group()
    for asr in (rid(2), rid(3)):
        core.routing.attach(spec, "receiver", asr)
    core.tick()
    assert {rid(2), rid(3)} <= core.trees()[0].routers()  # no source
    for source in (rid(0), rid(3)):  # one, and then several, on the same tree
        core.routing.attach(spec, "source", source)
        core.tick()
        assert set(core.deliveries(source)) == {rid(2), rid(3)} - {source}
    assert len(core.trees()) == 1
    for asr in (rid(2), rid(3)):
        core.routing.detach(spec, "receiver", asr)
    core.tick()
    assert not any(f"ingress/{MSI}" in table for table in core.tables.values())  # no receiver


def test_groups_that_share_a_tree_stay_apart():
    core, other = Core(nx.star_graph(3)), group("239.2.2.2", forest=MSI)
    for spec, asr in ((group(), rid(2)), (other, rid(3))):
        core.routing.attach(spec, "source", rid(1))
        core.routing.attach(spec, "receiver", asr)
    core.tick()
    assert len(core.tables[rid(0)]) == 1
    assert (core.deliveries(rid(1)), core.deliveries(rid(1), other.msi)) == (
        {rid(2): 1},
        {rid(3): 1},
    )
