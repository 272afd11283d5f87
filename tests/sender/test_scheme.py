"""The sender's state machine, on a clock of our own, against modelled routers."""

import itertools
from collections import Counter
from ipaddress import IPv6Address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fancast import Endpoint, meadcast
from fancast.meadcast.tree import STRATEGIES
from fancast.scheme import Host, Incoming, Route
from fancast.wire.ipv6 import ones_complement_sum
from fancastd.meadcast import model
from support import spec

S, PORT = IPv6Address("2001:db8::5"), 4000
R0, R1, R2 = (IPv6Address(f"2001:db8:f::{n}") for n in range(3))
E1, E2, E3, E4 = (IPv6Address(f"2001:db8:e::{n}") for n in range(1, 5))
FIGURE_8 = {E1: [R0, R1], E2: [R0, R1], E3: [R0, R2], E4: [R0, R2]}
UNREACHABLE, TOO_BIG, PARAMETER_PROBLEM = 1, 2, 4


class World:
    """Carries packets along given paths. A router in `dead` is a plain one."""

    def __init__(self, paths, **options):
        self.paths = dict(paths)
        self.now = 0.0
        self.dead, self.silent, self.mtus = set(), set(), {}
        self.loses = lambda packet: False
        self.requests = []
        self.scheme = meadcast.create(Host(PORT, lambda _: Route(S, 1500)), options)
        for address in paths:
            self.scheme.add(Endpoint(address, 5004), self.now)

    def run(self, seconds):
        end = self.now + seconds
        for _ in range(10_000):
            outgoing = self.scheme.poll(self.now)
            for _, packet in outgoing:
                self.requests.append(packet)
                self.carry(packet)
            if outgoing:
                continue
            deadline = self.scheme.deadline()
            if deadline is None or deadline > end:
                self.now = end
                return self
            self.now = max(self.now, deadline)
        raise AssertionError("the scheme never rests")

    def send(self, size=100):
        """Who gets one datagram how often, and how many packets the sender spent."""
        layout, payload = self.scheme.layout(size), bytes(size)
        got = Counter(m.address for m in [*layout.unicast, *(m for m, *_ in layout.fragmented)])
        for shared in layout.shared:
            self.last = shared.template.fill(payload, ones_complement_sum(payload))
            got += self.carry(self.last)
        return got, len(layout.shared) + len(layout.unicast) + len(layout.fragmented)

    def cost(self, size=100):
        got, packets = self.send(size)
        assert got == dict.fromkeys(self.paths, 1)
        return packets

    def fragmented(self, size):
        return {member.address: mtu for member, _, mtu in self.scheme.layout(size).fragmented}

    def way_to(self, address):
        if address in self.paths:
            return [*self.paths[address], address]
        path = min((p for p in self.paths.values() if address in p), key=lambda p: p.index(address))
        return path[: path.index(address) + 1]

    def carry(self, packet, at=None):
        to = spec.destination_of(packet)
        if self.loses(packet):
            return Counter()
        if to == S:
            self.hear(43, IPv6Address(packet[8:24]), packet[40:])
            return Counter()
        if packet[6] == 17:
            return Counter([to])
        way = self.way_to(to)
        for node in way[way.index(at) + 1 :] if at in way else way:
            if len(packet) > self.mtus.get(node, 1500):
                return self.complain(node, TOO_BIG, packet, self.mtus[node])
            if node not in self.paths and node not in self.dead:
                verdict = model.forward(packet, model.Router(node))
                if verdict.outcome != "transit":
                    return sum((self.carry(p, node) for p in verdict.packets[::-1]), Counter())
        return self.complain(to, PARAMETER_PROBLEM, packet)

    def complain(self, node, kind, packet, value=0):
        if node not in self.silent:
            self.hear(58, node, spec.icmp_error(kind, packet, value))
        return Counter()

    def hear(self, next_header, source, data):
        self.scheme.receive(Incoming(next_header, source, data), self.now)


def test_unicast_serves_until_discovery_is_done():
    world = World(FIGURE_8)
    assert (world.cost(), world.scheme.ready()) == (4, False)
    world.run(0.05)
    assert (world.cost(), world.scheme.ready()) == (1, True)


def test_receivers_that_send_no_errors_cost_one_timeout():
    world = World(FIGURE_8)
    world.silent = set(FIGURE_8)
    assert not world.run(0.49).scheme.ready()
    assert world.run(0.05).cost() == 1


def test_with_no_router_it_stays_on_unicast_and_is_ready():
    world = World({E1: [], E2: []}).run(0.05)
    assert (world.cost(), world.scheme.ready()) == (2, True)


def test_a_lost_response_is_asked_for_again():
    world, turns = World(FIGURE_8), itertools.count()
    world.loses = lambda packet: packet[8:24] == R1.packed and next(turns) == 0
    (root,) = world.run(1).scheme.tree().branches
    assert (root.receivers, [branch.receivers for branch in root.branches]) == (
        [],
        [[E1, E2], [E3, E4]],
    )


def test_a_response_without_the_nonce_or_about_another_receiver_is_ignored():
    world = World({E1: [], E2: []})
    nonces = [int.from_bytes(packet[48:56]) for _, packet in world.scheme.poll(0)]
    for target, nonce in ((E1, nonces[0] ^ 1), (E2, nonces[0]), (E1, nonces[1])):
        world.hear(43, R0, spec.discovery(R0, S, target, spec.RESPONSE, 1, nonce)[40:])
    world.run(2)
    assert all(spec.destination_of(packet) != R0 for packet in world.requests)
    assert world.scheme.tree().branches == []


def test_only_trusted_routers_are_listed():
    world = World(FIGURE_8, trusted_routers=[f"{R2}/128"]).run(1)
    assert world.cost() == 3
    assert [branch.router for branch in world.scheme.tree().branches] == [R2]


def test_a_router_that_answers_but_cannot_be_reached_is_left_out():
    world = World(FIGURE_8)
    world.loses = lambda packet: spec.destination_of(packet) == R1
    assert world.run(3).cost() == 1
    assert world.scheme.tree().branches[0].receivers == [E1, E2]


def test_rediscovery_finds_a_new_router_and_drops_a_silent_one():
    world = World(FIGURE_8, discovery_interval=5)
    world.dead, world.silent = {R0}, {R0, R1, R2}
    assert world.run(1).cost() == 2
    world.dead = set()
    assert world.run(3).cost() == 2
    assert world.run(2).cost() == 1
    world.dead = {R0, R1}
    assert world.run(6).cost() == 3


def test_rediscovery_that_finds_nothing_new_keeps_the_plan():
    world = World(FIGURE_8, discovery_interval=1).run(0.5)
    revision, asked = world.scheme.revision, len(world.requests)
    assert world.run(5).scheme.revision == revision
    assert len(world.requests) == 6 * asked


@pytest.mark.parametrize("addressing", ["router", "receiver"])
def test_a_signal_puts_only_the_affected_members_on_unicast_at_once(addressing):
    world = World(FIGURE_8, addressing=addressing).run(1)
    world.dead = {R2}
    assert set(world.send()[0]) == {E1, E2}
    assert world.cost() == 3
    assert world.run(1).cost() == 1  # r0 has taken them over


@pytest.mark.parametrize(
    "forge",
    [
        lambda packet: spec.edit(packet, 95, 0x77),  # another list
        lambda packet: spec.edit(packet, len(packet) - 108, b"\0\1"),  # another port
        lambda packet: packet[:180],  # no port to check
        lambda packet: packet[:50],
    ],
)
def test_a_signal_that_quotes_no_packet_of_ours_is_ignored(forge):
    world = World(FIGURE_8).run(1)
    world.send()
    world.complain(R0, PARAMETER_PROBLEM, forge(world.last))
    assert world.cost() == 1
    world.complain(R0, UNREACHABLE, world.last)
    assert world.cost() == 4


def test_a_signal_about_a_list_that_was_just_replaced_still_counts():
    world = World(FIGURE_8).run(1)
    world.send()
    world.scheme.remove(Endpoint(E4, 5004), world.now)
    world.complain(R0, PARAMETER_PROBLEM, world.last)
    assert world.scheme.layout(100).shared == []


def test_a_notice_puts_the_named_receivers_on_unicast_for_longer_each_time():
    world, holds = World(FIGURE_8).run(1), []
    for _ in range(4):
        assert world.cost() == 1
        notice = spec.edit(spec.edit(world.last, 45, spec.NOTICE), 48, spec.bits("001").to_bytes(8))
        world.hear(43, R1, notice[40:])
        assert world.scheme.layout(100).unicast == [Endpoint(E1, 5004)]
        start = world.now
        while world.run(0.05).cost() > 1:
            pass
        holds.append(world.now - start)
    assert holds == pytest.approx([0.25, 0.5, 1, 2], abs=0.06)


@pytest.mark.parametrize("silent", [set(), {R2}])
def test_a_narrow_link_is_found_before_any_data_is_lost(silent):
    world = World(FIGURE_8)
    world.mtus, world.silent = {R2: 1280}, silent
    world.run(3)
    assert [world.cost(size) for size in (100, 1144, 1145, 1233, 1365)] == [1, 2, 3, 3, 4]
    assert world.fragmented(1233) == {E3: 1280, E4: 1280}


def test_a_link_that_narrows_later_is_heard_of_from_the_data():
    world = World(FIGURE_8).run(1)
    world.mtus = {R2: 1280}
    assert set(world.send(1100)[0]) == {E1, E2}
    assert world.cost(1100) == 2


def test_a_narrow_last_link_moves_large_datagrams_to_unicast_for_ten_minutes():
    world = World(FIGURE_8, discovery_interval=100).run(1)
    world.complain(R1, TOO_BIG, spec.unicast(S, E1, 5004, bytes(1250), PORT), 1280)
    assert world.fragmented(1250) == {E1: 1280}
    assert world.cost(100) == 1
    assert world.run(750).fragmented(1250) == {}


def test_requests_are_paced():
    world = World({IPv6Address("2001:db8:e::") + n: [] for n in range(1, 1001)})
    assert 400 <= len(world.run(0.1).requests) <= 400 + 64
    assert world.run(0.2).scheme.ready()


def test_a_member_that_leaves_during_discovery_is_forgotten():
    world = World(FIGURE_8)
    requests = world.scheme.poll(0)
    world.scheme.remove(Endpoint(E4, 5004), 0)
    for _, packet in requests:
        world.carry(packet)
    del world.paths[E4]
    assert (world.run(1).cost(), world.scheme.ready()) == (1, True)


@given(
    st.lists(st.lists(st.integers(0, 5), unique=True, max_size=4), min_size=1, max_size=40),
    st.sampled_from(list(STRATEGIES)),
    st.sampled_from(["router", "receiver"]),
    st.integers(1, 3),
    st.integers(0, 1500),
)
def test_every_member_gets_one_copy_whatever_the_paths(ways, distance, addressing, least, size):
    paths = {E1 + n: [R0 + r for r in way] for n, way in enumerate(ways)}
    world = World(paths, distance=distance, addressing=addressing, min_receivers=least).run(1)
    assert world.cost(size) <= len(paths)


@given(
    st.sampled_from([43, 58]),
    st.lists(st.tuples(st.integers(0, 119), st.integers(0, 255))),
    st.integers(0, 300),
)
def test_no_incoming_packet_breaks_the_scheme(next_header, edits, length):
    world = World(FIGURE_8).run(1)
    world.send()
    data = spec.icmp_error(PARAMETER_PROBLEM, world.last) if next_header == 58 else world.last[40:]
    for offset, value in edits:
        data = spec.edit(data, offset, value)
    world.hear(next_header, R0, data[:length])
    assert world.cost() <= 4
