"""The simulator against the real lab, and its own limits."""

import random

import networkx as nx
import pytest

from fancast.errors import InputError
from fanlab import generators
from fanlab.core import Core
from fanlab.simulation import SIMULATIONS, simulate, survey
from fanlab.simulation.network import ideal, unicast
from fanlab.streams import open_stream
from fanlab.topology import read_topology, shipped
from fanlab.traffic import link_bytes
from fanlab.waiting import wait_until

BURST = 3


def network(seed, routers=8, plain=2, receivers=24):
    """It has plain routers in its core, LANs, and links of one host."""
    rng = random.Random(seed)
    graph = generators.power_law(routers, rng)
    bare = sorted(graph, key=graph.degree)[-1 - plain : -1]
    sites = [router for router in graph if router not in bare]
    lans = [*generators.scatter(sites, receivers, rng), *((site, 1) for site in sites[:3])]
    return generators.populate(graph, sites[-1], lans, plain=[f"r{router}" for router in bare])


@pytest.mark.kernel
@pytest.mark.parametrize("protocol", SIMULATIONS)
def test_its_bytes_on_each_link_equal_the_labs_counters(make_lab, protocol):
    """Hellos only add to a counter, so the least of several bursts is the stream alone."""
    lab = make_lab(datapath="tc", protocol=protocol, **network(1).model_dump(exclude_unset=True))
    core, (source, *receivers) = lab.blueprint.core, lab.blueprint.topology.hosts
    simulation, links = simulate(protocol, core), range(len(core.topology.links))

    def check(stream, size, load):
        least, expected = [2**62] * len(links), [BURST * load[link] for link in links]

        def agrees():
            before = link_bytes(lab, lab.blueprint)
            stream.send(BURST, size)
            assert not stream.accounts()
            after = link_bytes(lab, lab.blueprint)
            least[:] = map(min, least, (b - a for a, b in zip(before, after, strict=True)))
            return all(found <= wanted for found, wanted in zip(least, expected, strict=True))

        stream.settle(size)
        try:
            wait_until(agrees, "a burst with nothing else on the links")
        finally:
            assert least == expected

    with open_stream(lab, protocol, source, receivers) as stream:
        for size in (64, 1000, 1316):
            check(stream, size, simulation.send(size).bytes)
    with open_stream(lab, "unicast", source, receivers) as stream:
        check(stream, 64, unicast(core, source, receivers, 64))


@pytest.mark.parametrize("protocol", SIMULATIONS)
@pytest.mark.parametrize("seed", range(3))
def test_every_receiver_gets_one_copy_at_a_cost_between_the_ideal_and_unicast(protocol, seed):
    core = Core(network(seed, routers=30, plain=8, receivers=200))
    source, *receivers = core.topology.hosts
    traffic = simulate(protocol, core).send(512)
    assert traffic.received == dict.fromkeys(receivers, 1)
    best, worst = (load(core, source, receivers, 512).total() for load in (ideal, unicast))
    assert best < traffic.bytes.total() < worst


def test_those_behind_the_128th_acr_get_unicast():
    core = Core(generators.populate(nx.star_graph(130), 0, [(n, 1) for n in range(1, 131)]))
    row = survey.row(core, "source-multicast", 512)
    assert (row.reached, row.packets_from_source) == (130, 1 + 130 - 126)


def test_a_topology_that_it_cannot_follow_is_refused():
    with pytest.raises(InputError, match="sets 'routes'"):
        simulate("meadcast", Core(read_topology(shipped("meadcast-figure-18"))))
