"""The sender's, the SCR's and the ACRs' logic together."""

from dataclasses import replace

import pytest

from fancast import InputError, Sender
from fancast.scheme import Incoming
from fancast.wire import source_multicast as wire
from fancast.wire.address_list import AddressList
from fancast.wire.source_multicast import Operation
from support import spec
from support.ssim import SENDER, Network, member, router


def settled(*members, **how):
    net = Network(**how)
    net.add(*members)
    net.run(0.5, net.check)
    assert net.scheme.ready()
    net.log.clear()
    return net


def story(net):
    """Who sent what to whom since the last time, with 0 for the sender."""
    numbers = {router(n): n for n in net.nodes} | {SENDER: 0}
    told = [(numbers[a], numbers[b], message.operation.name) for a, b, message in net.log]
    net.log.clear()
    return told


def tuples(net):
    return {n: len(node.acr.tuples) for n, node in net.nodes.items() if node.acr.tuples}


def churn(net, pool):
    for _ in range(40):
        for each in net.rng.sample(pool, net.rng.choice([1, 1, 3, len(pool)])):
            if each in net.members:
                net.remove(each)
            elif not net.scheme.lingers(each):  # as Sender.remove() waits
                net.add(each)
            net.check()
        net.run(net.rng.choice([0, 0.002, 0.05, 0.3, 1.5]), net.check)


@pytest.mark.parametrize("seed", range(18))
def test_under_loss_duplication_and_reordering_each_member_gets_each_datagram_once(seed):
    net = Network(seed, acrs=4, piggyback=seed % 2 == 1)
    net.loss, net.duplication = [0.05, 0.2, 0.5][seed % 3], 0.3
    net.jitter = [0.02, 0.5, 5][seed // 3 % 3]
    pool = [member(a, h, 5000 + h % 2, 4 if h == 3 else 6) for a in range(1, 5) for h in (1, 2, 3)]
    churn(net, pool)

    net.loss = net.jitter = 0
    net.run(600, net.check)
    assert not net.by_unicast()
    assert set(net.send()) == net.members
    acrs = {net.nodes[1].overlay.acr_of(each.address) for each in net.members}
    assert tuples(net) == dict.fromkeys(acrs, 1)


def test_the_operations_of_section_5():
    net = Network(discovery_interval=600)
    net.add(member(2, 1))
    net.run(0.1)
    notified = [(0, 1, "NOTIFICATION"), (1, 2, "NOTIFICATION")]
    acknowledged = [(2, 1, "ACKNOWLEDGEMENT"), (1, 0, "ACKNOWLEDGEMENT")]
    assert story(net)[2:] == notified + acknowledged

    net.add(member(2, 2))  # to an original ACR
    net.run(0.1)
    assert story(net) == [(0, 1, "ADDITION"), (1, 2, "ADDITION"), *acknowledged]
    net.add(member(3, 1))  # to an appended one
    net.run(0.1)
    assert story(net)[:3] == [(0, 1, "ADDITION"), (1, 3, "ADDITION"), (3, 1, "ACKNOWLEDGEMENT")]
    assert tuples(net) == {2: 1, 3: 1}

    net.remove(member(3, 1))
    net.run(0.1)
    assert {(3, 1, "ACR_REMOVAL"), (1, 3, "ACKNOWLEDGEMENT")} < set(story(net))
    assert tuples(net) == {2: 1}
    assert [session.bits for _, session in net.nodes[1].scr.tuples.items()] == [0b010]


def test_a_long_list_spans_packets_that_fit_the_smallest_mtu():
    net = Network()
    net.loss = 0.2
    net.add(*(member(1 + n % 3, 3 * n + 1, 1 + n) for n in range(1000)))
    net.run(20)
    assert not net.by_unicast()
    assert set(net.send()) == net.members
    assert len({m.addresses.end for _, _, m in net.log if m.addresses and m.addresses.blocks}) > 30
    signed = (replace(message, signature=bytes(40)) for _, _, message in net.log)
    assert max(len(message.pack()) for message in signed) + 2 * 40 <= 1280


def test_127_acrs():
    net = settled(*(member(n, 1) for n in range(1, 128)), acrs=127)
    assert not net.by_unicast()
    assert [session.bits for _, session in net.nodes[1].scr.tuples.items()] == [2**127 - 1]


def test_sequence_numbers_skip_the_reserved_ones():
    ordinary = {wire.sequence_number(Operation.ADDITION, serial) for serial in range(1000)}
    assert set(range(256)) - ordinary == {0xFF, 0x0F, 0xF0}
    special = (Operation.NOTIFICATION, Operation.ACTIVE_LEAVING, Operation.ACR_REMOVAL)
    assert [wire.sequence_number(operation, 1) for operation in special] == [0xFF, 0x0F, 0xF0]


def test_a_session_that_runs_out_of_serials_is_replaced(monkeypatch):
    monkeypatch.setattr("fancast.source_multicast.scheme.LAST_SERIAL", 5)
    net = settled(member(2, 1))
    net.run(30, net.check)
    assert len({message.identifier for _, _, message in net.log}) > 5
    assert not net.by_unicast()


def test_an_operation_rides_with_content_and_else_goes_alone():
    net = settled(member(2, 1), piggyback=True, discovery_interval=600)
    net.add(member(2, 2))
    net.run(0.01)
    assert story(net) == []
    net.send()
    assert net.log[0][2].next_header == 17
    net.run(0.01)
    assert not net.by_unicast()
    net.add(member(2, 3))
    net.run(0.2)
    assert not net.by_unicast()


@pytest.mark.parametrize("number", [1, 2])
def test_a_router_that_has_lost_its_tuples_gets_new_ones(number):
    net = settled(member(1, 1), member(2, 1), member(3, 1))
    net.reboot(number)
    assert set(net.send()) != net.members
    net.run(1.1)
    net.check()
    assert not net.by_unicast()


@pytest.mark.parametrize(("number", "left_out"), [(1, {1, 2, 3}), (2, {2})])
def test_behind_a_silent_router_members_get_unicast_until_it_is_back(number, left_out):
    net = settled(*(member(n, 1) for n in (1, 2, 3)))
    net.down = {number}
    net.run(4)
    net.check()
    assert net.by_unicast() == {member(n, 1) for n in left_out}
    net.down = set()
    net.run(30, net.check)
    assert not net.by_unicast()


def test_what_the_routers_refuse_goes_by_unicast_with_a_warning(caplog):
    nowhere, members = member(9, 1), [member(2, n) for n in range(1, 4)]
    net = settled(nowhere, *members, settings={"receivers_per_group": 2})
    assert len(net.by_unicast() - {nowhere}) == 1
    assert sorted(caplog.messages) == [
        f"the routers refuse some members ({why}), so sending by unicast"
        for why in ("no_acr", "table_full")
    ]


def test_a_full_scr_is_asked_again(caplog):
    net = Network(settings={"groups": 1})
    net.nodes[1].scr.tuples.limit = 0
    net.add(member(2, 1))
    net.run(2.5, net.check)
    assert net.scheme.ready()
    assert caplog.messages == ["the SCR refuses the session (table_full), so sending by unicast"]
    net.nodes[1].scr.tuples.limit = 1
    net.run(1, net.check)
    assert not net.by_unicast()


def test_a_vanished_senders_state_expires_and_a_closed_ones_goes_at_once():
    vanished, closed = settled(member(2, 1)), settled(member(2, 1))
    for _, packet in closed.scheme.farewell():
        closed.post(SENDER, router(1), packet[40:])
    for net, seconds in ((vanished, 241), (closed, 2)):
        net.scheme = Network().scheme
        net.run(seconds - 2)
        assert tuples(net)
        net.run(2)
        assert not tuples(net)
        assert not net.nodes[1].scr.tuples


def test_a_forged_acknowledgement_takes_no_member_off_unicast():
    net = settled(member(2, 1), discovery_interval=600)
    net.down = {1}
    net.add(member(2, 2))
    asked = net.log[-1][2]
    ((_, session),) = net.nodes[1].scr.tuples.items()
    addresses = AddressList((), 1, 1, session.number, 0, bytes([2]))
    genuine = asked.acknowledgement(mtu=1500, addresses=addresses)
    for source, answer in (
        (router(1), replace(genuine, mark=asked.mark ^ 1)),
        (router(1), replace(genuine, serial=1)),
        (router(2), genuine),
        (router(1), genuine),
    ):
        assert net.by_unicast() == {member(2, 2)}
        net.scheme.receive(Incoming(43, source, answer.pack()), net.now)
        net.scheme.poll(net.now)
    assert not net.by_unicast()


def test_a_datagram_that_would_not_fit_goes_by_unicast():
    net = settled(each := member(2, 1))
    assert (net.by_unicast(1356), net.by_unicast(1357)) == (set(), {each})
    quoted = spec.unicast(str(SENDER), str(each.address), 5004, bytes(1316))
    net.scheme.receive(Incoming(58, router(2), spec.icmp_error(2, quoted, 1280)), net.now)
    net.run(1)
    assert (net.by_unicast(1232), net.by_unicast(1233)) == (set(), {each})
    net.run(601)
    assert not net.by_unicast(1356)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scr": "192.0.2.1"}, "scr must be a router's global IPv6 address"),
        ({"start_sid": "5f00"}, "start_sid must be an IPv6 address"),
        ({"piggyback": "yes"}, "piggyback"),
        ({"policy": 3}, "policy"),
        ({"on_join": True}, "on_join must be a function"),
        ({"liveness_interval": 0}, "liveness_interval"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Sender("source-multicast", **options)
