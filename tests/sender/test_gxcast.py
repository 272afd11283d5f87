"""GXcast's parameter and its cut, against the paper's own figures."""

import math
import random
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fancast import Endpoint
from fancast.xcast.gxcast import POLICIES, Members, Sizes, sub_list_len
from support import xspec

PAPER = {4: Sizes(576, 20 + 16, 4), 6: Sizes(1280, 40 + 16, 16)}  # footnote 3


def test_n_max():
    assert (PAPER[4].n_max, PAPER[6].n_max) == (134, 76)


def test_half_of_n_max_takes_a_third_of_the_packets():
    assert PAPER[6].n_m("fewest-packets") == 38
    assert [PAPER[6].packets(70, 10_000, n_m) for n_m in (76, 38)] == [97, 34]


def test_no_n_m_takes_fewer_packets_for_a_large_group_and_volume():
    for sizes in PAPER.values():
        best = min(range(1, sizes.n_max + 1), key=lambda n, s=sizes: s.packets(10**7, 10**9, n))
        assert abs(best - sizes.n_m("fewest-packets")) <= 1


def test_the_lowest_delay_is_at_the_square_root():
    assert (PAPER[4].n_m("lowest-delay"), PAPER[6].n_m("lowest-delay")) == (11, 8)


@pytest.mark.parametrize(
    ("version", "size", "expected"),
    [
        (6, 100, [44, 9, 82]),
        (6, 1316, [6, 6, 6]),
        (4, 100, [127, 18, 127]),
        (4, 1316, [34, 18, 34]),
    ],
)
def test_the_real_lengths_at_an_mtu_of_1500(version, size, expected):
    assert [sub_list_len(policy, version, 1500, 8, size) for policy in POLICIES] == expected
    assert sub_list_len(5, version, 1500, 8, size) == 5


@given(st.sampled_from([4, 6]), st.integers(1280, 9000), st.integers(0, 9000), st.booleans())
def test_the_most_that_fits_does_and_one_more_does_not(version, mtu, size, with_ports):
    def length(count):
        hosts = ["192.0.2.1" if version == 4 else "2001:db8::1"] * count
        ports = [1] * count if with_ports else None
        return len(xspec.xcast(hosts[0], hosts, b"", ports=ports)) + size

    most = sub_list_len("most-that-fits", version, mtu, 8, size, with_ports=with_ports)
    assert not most or length(most) <= mtu
    assert most == (127 if version == 4 else 125) or length(most + 1) > mtu
    for policy in (*POLICIES, 127):
        assert sub_list_len(policy, version, mtu, 8, size, with_ports=with_ports) <= most


def test_the_cut_is_in_address_order_whatever_the_order_of_joins_and_leaves():
    rng, members = random.Random(0), Members()
    everyone = [Endpoint(ip_address("10.0.0.0") + number, 5004) for number in range(1000)]
    for member in rng.sample(everyone, len(everyone)):
        members.add(member)
    for member in rng.sample(everyone, 300):
        members.remove(member)
        everyone.remove(member)
    lists = list(members.cut(64))
    assert [member for sub_list in lists for member in sub_list] == everyone
    assert [len(sub_list) for sub_list in lists] == [64] * 10 + [60]
    assert len(lists) == math.ceil(700 / 64)


def test_no_list_holds_an_address_twice():
    members = Members()
    a, b = ip_address("10.0.0.1"), ip_address("10.0.0.2")
    for member in [(a, 2), (b, 1), (a, 1), (b, 3), (a, 3)]:
        members.add(Endpoint(*member))
    assert list(members.cut(9)) == [[(a, 1), (b, 1)], [(a, 2), (b, 3)], [(a, 3)]]
