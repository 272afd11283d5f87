"""A proxy's host side (RFC 4605, and RFC 3376, section 5), with the time given to it."""

import random
from ipaddress import ip_address

import pytest

from fancast.wire.membership import Kind, Query, Record, Report
from fancastd.edge.filters import NOTHING, Filter, merge
from fancastd.edge.settings import EdgeSettings
from fancastd.edge.upstream import Upstream

G, SSM = ip_address("239.1.1.1"), ip_address("232.1.1.1")
A, B, C = (frozenset({ip_address(f"192.0.2.{n}")}) for n in (1, 2, 3))
NONE = frozenset()


class Rig:
    def __init__(self, **settings):
        self.now = 0.0
        self.host = Upstream(ip_address("10.0.0.9"), EdgeSettings(**settings), random.Random(0))

    def run(self, seconds=5):
        """Each report as its version, and its records' kinds and sources."""
        end, sent = self.now + seconds, []
        while (due := self.host.deadline()) is not None and due <= end:
            self.now = max(self.now, due)
            for version, records in self.host.poll(self.now):
                sent.append((version, *((r.kind.name, r.sources) for r in records)))
        self.now = end
        return sent

    def want(self, wish, group=G, seconds=5):
        self.host.set_filter(group, wish, self.now)
        return self.run(seconds)

    def ask(self, *queries):
        for query in queries:
            self.host.on_query(query, self.now)
        return self.run(max(query.max_response for query in queries))


def test_the_merging_examples_of_section_3_2_and_rfc_4605():
    a, b, c, d, e, f = ip_address("10.0.0.1"), *(ip_address(f"10.0.0.{n}") for n in range(2, 7))
    filters = [Filter(True, frozenset({a, b, c, d})), Filter(True, frozenset({b, c, d, e}))]
    assert merge([*filters, Filter(False, frozenset({d, e, f}))]) == (True, {b, c})
    assert merge([Filter(False, A | B), Filter(False, B | C)]) == (False, A | B | C)
    assert merge([Filter(True), Filter(False, A | B)]) == (True, NONE)


def test_each_change_is_reported_twice_as_section_5_1_has_it():
    rig = Rig()
    assert rig.want(Filter(False, A | B)) == [(3, ("ALLOW", A | B))] * 2
    assert rig.want(Filter(False, B | C)) == [(3, ("ALLOW", C), ("BLOCK", A))] * 2
    assert rig.want(Filter(True, A)) == [(3, ("TO_EX", A))] * 2
    assert rig.want(Filter(True, B)) == [(3, ("ALLOW", A), ("BLOCK", B))] * 2
    assert rig.want(Filter(True, B)) == []
    assert rig.want(NOTHING) == [(3, ("TO_IN", NONE))] * 2


def test_a_change_merges_with_one_that_is_still_being_repeated():
    rig = Rig()
    assert rig.want(Filter(False, A), seconds=0) == [(3, ("ALLOW", A))]
    assert rig.want(Filter(False, A | B)) == [(3, ("ALLOW", A | B)), (3, ("ALLOW", B))]


def test_queries_are_answered_once_within_their_time():
    rig = Rig()
    rig.want(Filter(True, A))
    rig.want(Filter(False, B), SSM)
    assert rig.ask(Query(3, 10), Query(3, 10)) == [(3, ("IS_EX", A), ("IS_IN", B))]
    assert rig.ask(Query(3, 1, G, A | B), Query(3, 1, G, C)) == [(3, ("IS_EX", A))]
    assert rig.ask(Query(3, 1, SSM, A | B), Query(3, 1, SSM, C)) == [(3, ("IS_IN", B))]
    assert rig.ask(Query(3, 1, G, B), Query(3, 1, G)) == [(3, ("IS_EX", A))]
    assert rig.ask(Query(3, 1, G, A), Query(3, 1, G + 1)) == []


def test_with_an_older_querier_only_joins_and_leaves_are_reported_until_it_has_gone():
    rig = Rig()
    rig.ask(Query(2, 10))
    assert rig.want(Filter(False, A), seconds=10) == [(2, ("IS_EX", NONE))] * 2
    assert rig.want(Filter(True, B)) == []
    assert rig.want(Filter(False, A), SSM, seconds=10) == [(2, ("IS_EX", NONE))] * 2
    assert rig.ask(Query(2, 10)) == [(2, ("IS_EX", NONE))] * 2
    assert rig.want(NOTHING) == [(2, ("TO_IN", NONE))]
    rig.run(260)
    assert rig.ask(Query(3, 10)) == [(3, ("IS_IN", A))]


@pytest.mark.parametrize(
    ("earlier", "seconds"),
    [
        ([], 260),
        ([Query(3, 1, robustness=3, interval=60)], 190),
        ([Query(3, 1, robustness=2, interval=4)], 11),
        ([Query(3, 1, robustness=7, interval=600), Query(3, 1)], 260),
    ],
)
def test_an_older_querier_is_timed_by_the_upstreams_own_queries_and_not_by_the_lans(
    earlier, seconds
):
    rig = Rig(query_interval=5, response_interval=1, robustness=1)
    for query in (*earlier, Query(2, 1, G)):
        rig.host.on_query(query, 0)
    assert [rig.host.version(seconds + offset) for offset in (-0.1, 0.1)] == [2, 3]


def test_an_igmpv1_host_takes_a_version_3_query_as_general_and_never_leaves():
    rig = Rig()
    rig.want(Filter(True))
    assert rig.ask(Query(1, 10)) == [(1, ("IS_EX", NONE))]
    rig.host.on_query(Query(3, 0.1, SSM, A), rig.now)
    assert rig.run(10) == [(1, ("IS_EX", NONE))]
    assert rig.want(NOTHING) == []


def test_changes_are_repeated_as_often_as_the_querier_says():
    rig = Rig()
    rig.ask(Query(3, 1, robustness=4))
    assert rig.want(Filter(True)) == [(3, ("TO_EX", NONE))] * 4


def test_an_older_query_ends_the_repeats_of_a_change():
    rig = Rig()
    rig.want(Filter(True))
    rig.want(NOTHING, seconds=0)
    assert rig.ask(Query(2, 10)) == []


def test_the_host_that_reported_last_is_the_one_to_leave():
    rig, other = Rig(), Report(2, (Record(Kind.IS_EX, G),))
    for reports_again, leave in ((False, []), (True, [(2, ("TO_IN", NONE))])):
        rig.want(Filter(True), seconds=10)
        rig.host.on_query(Query(2, 10), rig.now)
        rig.host.on_report(other)
        assert rig.run(10) == []
        if reports_again:
            assert rig.ask(Query(2, 10)) == [(2, ("IS_EX", NONE))]
        assert rig.want(NOTHING) == leave
