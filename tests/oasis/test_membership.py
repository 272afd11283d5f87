"""The peers' logic: MFTs that deliver exactly once from every source, whatever came before."""

import random
from ipaddress import IPv6Address, IPv6Network, ip_address

import pytest

from fancast import InputError
from fancast.wire.carried import group_key
from fancast.wire.channel import Kind
from fancastd import schema
from fancastd.oasis.settings import OasisSettings
from fancastd.oasis.tables import turns
from fanlab.simulation.oasis import Overlay, router

GROUP = group_key(ip_address("239.1.1.1"))
SCOPED = group_key(ip_address("ff3e:1:8000::1"))  # the upper half of all addresses
FULL_TREE = [[f"{IPv6Address(number << 124)}/4"] for number in range(16)]


def random_locators(rng, count):
    """Some peers have several, some share one, and some lie within others."""
    pool = [
        IPv6Network((rng.getrandbits(length) << 128 - length, length))
        for length in rng.choices([2, 6, 32, 48, 64], k=count + 2)
    ]
    return [list(map(str, rng.sample(pool, rng.choice([1, 1, 3])))) for _ in range(count)]


def check(net, group):
    listeners = {name: 1 for name, peer in net.peers.items() if group in peer.joined}
    for name, peer in net.peers.items():
        if peer.leaf_for(group) is None:
            assert group not in peer.mfts
            continue
        assert net.deliveries(name, group) == listeners
        leaves = [net.peers[other].leaf_for(group) for other in listeners]
        needed = {prefix for prefix in peer.neighbours if any(map(prefix.covers, leaves))}
        assert peer.mfts.get(group, set()) == needed


@pytest.mark.parametrize("seed", range(30))
def test_any_order_of_joins_leaves_losses_and_late_starts_ends_in_exact_mfts(seed):
    rng = random.Random(seed)
    count = rng.randint(3, 20)
    late = rng.sample(range(1, count), count // 3)
    net = Overlay(random_locators(rng, count), seed, late)
    net.loss, net.jitter = rng.choice([0, 0.1, 0.5]), rng.choice([0, 0.05, 3])
    for _ in range(80):
        number = rng.randrange(count)
        if router(number) not in net.peers or rng.random() < 0.05:  # or it starts afresh
            net.start(number)
        net.listen(number, rng.choice([GROUP, SCOPED]), rng.random() < 0.5)
        net.run(rng.choice([0, 0, 0.001, 0.5]))
        for name in net.peers:
            assert set(net.deliveries(name, GROUP).values()) <= {1}
    net.loss = net.jitter = 0
    net.run(200)  # longer than the lifetime, for the peers that never start
    check(net, GROUP)
    check(net, SCOPED)


@pytest.mark.parametrize("seed", range(20))
def test_with_no_loss_each_join_and_leave_is_enough(seed):
    rng = random.Random(seed)
    net = Overlay(random_locators(rng, 12), refresh_interval=3600, lifetime=86400)
    net.run(2)
    questions = net.sent[Kind.QUESTION]
    for _ in range(60):
        net.listen(rng.randrange(12), group := rng.choice([GROUP, SCOPED]), rng.random() < 0.5)
        net.run(0.1)
        check(net, group)
    assert net.sent[Kind.QUESTION] == questions


def test_an_update_floods_the_smallest_subtree_that_needs_it():
    net = Overlay(FULL_TREE)
    net.run(2)

    def reached(number, listens):
        net.sent.clear()
        net.listen(number, GROUP, listens)
        net.run(0.1)
        return net.sent[Kind.JOIN if listens else Kind.LEAVE]

    assert [reached(number, True) for number in (0b0000, 0b0001, 0b0011, 0b0100)] == [15, 1, 3, 7]
    assert list(map(str, sorted(net.peers[router(0b0001)].mfts[GROUP]))) == [
        "::/4",
        "2000::/3",
        "4000::/2",
    ]
    assert [reached(number, False) for number in (0b0000, 0b0001, 0b0011, 0b0100)] == [1, 3, 7, 15]


def test_a_join_that_races_the_last_leave_is_injected_again():
    net = Overlay(FULL_TREE, refresh_interval=3600, lifetime=86400)
    net.listen(0, GROUP)
    net.run(2)
    net.listen(0, GROUP, False)
    net.listen(1, GROUP)
    net.run(0.3)
    check(net, GROUP)


def test_a_peer_that_starts_late_learns_every_group_at_once():
    net = Overlay(FULL_TREE, late=[5])
    groups = [group_key(ip_address("239.0.0.0") + n) for n in range(300)]
    net.run(3)
    for group in groups:
        net.listen(9, group)
    net.run(3)
    net.start(5)
    net.run(0.1)
    assert set(net.peers[router(5)].mfts) == set(groups)


def test_another_peer_is_bound_to_a_prefix_and_a_vanished_listener_expires():
    net = Overlay(FULL_TREE, lifetime=30)
    for number in (8, 15):
        net.listen(number, GROUP)
    net.run(2)
    del net.peers[router(8)]
    net.run(7)
    assert all(net.deliveries(name, GROUP) == {router(15): 1} for name in net.peers)
    assert len(net.peers[router(9)].mfts[GROUP]) == 2
    net.run(50)
    check(net, GROUP)


def test_a_new_table_of_peers_keeps_what_was_known():
    net, larger = Overlay(FULL_TREE[::4]), Overlay([*FULL_TREE[::4], FULL_TREE[1]])
    net.listen(3, GROUP)
    net.run(2)
    for peer in net.peers.values():
        peer.configure(larger.settings, larger.tree, peer.name, lambda _: True, net.now)
    assert all(net.deliveries(name, GROUP) == {router(3): 1} for name in net.peers)


def test_relays_take_turns_by_weight():
    assert turns([3, 1, 0]) == [0, 0, 1, 0]
    assert [turns([700, 200, 100]).count(n) for n in range(3)] == [45, 13, 6]


A, B = ({"address": f"2001:db8::{n}", "prefixes": ["2001:db8::/48"]} for n in (1, 2))
RELAYS = [{"address": peer["address"]} for peer in (A, B)]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"peers": [A, A]}, "two peers have the address 2001:db8::1"),
        ({"peers": [A, A | {"address": "2001:db8::1:0"}]}, "share a prefix and a tag"),
        ({"peers": [A | {"prefixes": ["192.0.2.0/24"]}]}, "192.0.2.0/24 is no locator"),
        ({"peers": [A | {"prefixes": ["2001:db8::/96"]}]}, "of up to 64 bits"),
        ({"peers": [A], "paths": [{"relays": RELAYS}]}, "2001:db8::2 is not among the peers"),
        ({"paths": [{"relays": RELAYS, "redundancy": 2}]}, "redundancy = 2 takes 3 relays"),
        ({"paths": [{"relays": [RELAYS[0] | {"weight": 0}]}]}, "every relay has the weight 0"),
        ({"lifetime": 10}, "three refresh intervals"),
    ],
)
def test_a_bad_setting_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        schema.validate(OasisSettings, fields, "oasis")
