"""Elections, path MTUs and Xcast+ requests, with the time given to them."""

import math
from ipaddress import ip_address, ip_interface

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fancast.wire.channel import Channel, Registration, Role
from fancastd.domain.neighbours import Neighbours
from fancastd.domain.paths import Paths
from fancastd.domain.settings import DomainSettings
from fancastd.edge.filters import NOTHING, Filter
from fancastd.view import Interface, LinkKey, View
from fancastd.xcast import registry, tables
from fancastd.xcast.requests import Requests
from support import xspec

LINK = LinkKey(1, 4)
G, S, R1, R2, OWN = map(ip_address, ("239.1.1.1", "10.0.0.1", "10.9.0.1", "10.9.0.2", "10.9.0.3"))


class Lan:
    def __init__(self):
        self.now, self.agents = 0.0, {}

    def start(self, number):
        address = ip_interface(f"10.0.0.{number}/24")
        port = Interface(1, "lan", bytes(5) + bytes([number]), 1500, (address,), frozenset({4}))
        agent = self.agents[number] = Neighbours()
        view = View({1: port}, frozenset(), {4: address.ip})
        agent.configure(
            DomainSettings(key_file="k"), view, self.now, takes=Role.XCAST, candidacies=[LINK]
        )

    def run(self, seconds):
        """Returns the designated routers at the end."""
        end = self.now + seconds
        while (due := min((a.deadline() for a in self.agents.values()), default=math.inf)) <= end:
            self.now = max(self.now, due)
            for agent in self.agents.values():
                for _, source, hello in list(agent.poll(self.now)):
                    for other in self.agents.values():
                        if other is not agent:
                            other.on_link_hello(LINK, source, hello, self.now)
            assert len(self.designated()) <= 1
        self.now = end
        return self.designated()

    def designated(self):
        return [number for number, agent in self.agents.items() if agent.leases()]


def test_the_lowest_address_is_designated_and_a_newcomer_does_not_displace_it():
    lan = Lan()
    for number in (7, 5):
        lan.start(number)
    assert lan.run(0.5) == [5]
    lan.start(2)
    assert lan.run(10) == [5]
    assert len(lan.agents[2].relays()) == 2


def test_a_lease_ends_before_a_rival_takes_over_and_a_router_alone_needs_none():
    lan = Lan()
    lan.start(5)
    lan.start(7)
    lan.run(5)
    lease = lan.agents.pop(5).leases()[LINK]
    assert lan.run(lease - lan.now - 0.001) == []
    assert lan.run(0.002) == [7]
    assert (lan.agents[7].leases(), lan.agents[7].relays()) == ({LINK: math.inf}, {})


@given(st.lists(st.tuples(st.integers(1, 4), st.floats(0, 5)), min_size=1, max_size=10))
def test_any_starts_and_stops_leave_one_designated_router(events):
    lan = Lan()
    for number, pause in events:
        if lan.agents.pop(number, None) is None:
            lan.start(number)
        lan.run(pause)
    assert len(lan.run(5)) == bool(lan.agents)


def run_paths(paths, now, seconds, largest):
    """Answers the probes up to a size."""
    while (due := paths.deadline()) <= now + seconds:
        for router, size in list(paths.poll(due)):
            if size <= largest:
                paths.on_answer(router, size, due)
    return now + seconds


def test_a_path_mtu_rises_only_with_an_answer_and_falls_with_the_kernels():
    kernel = {R1: 1500}
    paths = Paths(kernel.get)
    paths.watch("xcast", [R1], 0)
    now = run_paths(paths, 0, 0.01, largest=1400)
    assert paths[R1] == 576
    kernel[R1] = 1400  # the probe drew an ICMP error
    now = run_paths(paths, now, 0.02, largest=1400)
    assert paths[R1] == 1400
    kernel[R1] = 1500  # and in time the kernel forgets
    now = run_paths(paths, now, 10.01, largest=1400)
    assert paths[R1] == 1400
    run_paths(paths, now, 5, largest=1400)  # no error comes this time
    assert paths[R1] == 576


class Asker:
    def __init__(self, recipients=lambda source: [source]):
        self.now, self.requests = 0.0, Requests(recipients)
        self.requests.source_routers = [R1, R2, ip_address("2001:db8::1")]

    def run(self, seconds, answering=()):
        """Each request as its time, recipient, source and whether it is wanted."""
        end, sent = self.now + seconds, []
        while (due := self.requests.deadline()) is not None and due <= end:
            self.now = max(self.now, due)
            for to, channels, wanted in self.requests.poll(self.now):
                sent += [(self.now, to, channel.source, wanted) for channel in channels]
                if to in answering:
                    self.requests.on_reply(
                        to, Registration(OWN, 180 * wanted, 1500, channels), self.now
                    )
        self.now = end
        return sent


def test_a_request_is_refreshed_and_a_withdrawal_ends_it():
    asker = Asker()
    asker.requests.set_filter(G, Filter(False, frozenset({S})), 0)
    assert asker.run(25, [S]) == [(when, S, S, True) for when in (0, 10, 20)]
    asker.requests.set_filter(G, NOTHING, asker.now)
    assert asker.run(100, [S]) == [(25, S, S, False)]


def test_an_unanswered_request_is_repeated_ever_later_and_goes_to_every_source_router():
    asker = Asker()
    asker.requests.set_filter(G, Filter(False, frozenset({S})), 0)
    sent = asker.run(30)
    assert [when for when, to, *_ in sent if to == S] == [
        0,
        0.25,
        0.75,
        1.75,
        3.75,
        7.75,
        15.75,
        25.75,
    ]
    assert [to for when, to, *_ in sent if when <= 0.75] == [S, S, S, R1, R2]
    asker.requests.set_filter(G, NOTHING, asker.now)
    assert len(asker.run(100)) == 3 * 3
    assert asker.requests.deadline() is None


def test_a_change_of_mode_asks_for_the_new_before_it_withdraws_the_old():
    asker = Asker()
    asker.requests.set_filter(G, Filter(True), 0)
    assert sorted(asker.run(1, [R1, R2])) == [(0, R1, None, True), (0, R2, None, True)]
    asker.requests.set_filter(G, Filter(False, frozenset({S})), asker.now)
    assert sorted(asker.run(1, [S, R1, R2])) == [
        (1, S, S, True),
        (1.25, R1, None, False),
        (1.25, R2, None, False),
    ]


def test_a_source_on_our_own_link_needs_no_request():
    asker = Asker(lambda _: [])
    asker.requests.set_filter(G, Filter(False, frozenset({S})), 0)
    assert asker.run(60) == []


def test_registrations_expire_and_are_bounded():
    held = registry.Registry()
    accepted = [held.register(Channel(G), R1 + n, 1500, until=n) for n in range(1025)]
    assert accepted == [True] * 1024 + [False]
    held.register(Channel(G, S), OWN - 10, 1500, until=2000)
    held.expire(1022)
    assert held.rosters(G) == {Channel(G): (R1 + 1023,), Channel(G, S): (OWN - 10, R1 + 1023)}
    held.expire(2000)
    assert (held.rosters(G), held.port_mtus, held.deadline()) == ({}, {}, None)


@pytest.mark.parametrize("policy", ["fewest-packets", "lowest-delay", "most-that-fits", 1, 127])
@given(st.sampled_from([4, 6]), st.integers(1, 2048), st.integers(1280, 9000))
def test_whatever_m2x_sends_whole_or_cuts_fits_the_path(policy, version, count, mtu):
    shape, header = tables.shape(policy, version, count, mtu, 9000), 20 if version == 4 else 40
    assert 1 <= shape.per_packet <= min(count, 64)
    assert 250 < shape.piece <= shape.whole <= mtu - header
    if shape.per_packet > 1:
        two = xspec.header(["10.0.0.1" if version == 4 else "2001:db8::1"] * 2)
        assert header + len(two) + shape.whole <= mtu
