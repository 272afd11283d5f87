"""The router side of IGMP and MLD, with the time given to it. Sections are RFC 3376's."""

from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fancast.wire.membership import Kind, Query, Record, Report
from fancastd.edge.filters import NOTHING, Filter, merge
from fancastd.edge.link import Link
from fancastd.edge.settings import EdgeSettings

ROUTER, LOWER, HIGHER, HOST, OTHER_HOST = (ip_address(f"10.0.0.{n}") for n in (5, 2, 9, 100, 101))
G = ip_address("239.1.1.1")
GMI, LMQT = 260, 2


def sources(names):
    return frozenset(ip_address("192.0.2.0") + ord(name) for name in names)


def names(addresses):
    return "".join(sorted(chr(address.packed[-1]) for address in addresses))


def include(text):
    return Filter(False, sources(text))


def exclude(text):
    return Filter(True, sources(text))


class Rig:
    def __init__(self, **settings):
        self.now, self.queries = 0.0, []
        self.link = Link(ROUTER, EdgeSettings(**settings), self.now)

    def run(self, seconds):
        end = self.now + seconds
        while self.link.deadline() <= end:
            self.now = max(self.now, self.link.deadline())
            self.queries += [(self.now, query) for query in self.link.poll(self.now)]
        self.now = end

    def report(self, kind, text="", version=3, group=G, host=HOST):
        report = Report(version, (Record(Kind[kind], group, sources(text)),))
        outcome = self.link.on_report(host, report, self.now)
        self.run(0)
        return outcome

    def general_times(self):
        return [when for when, query in self.queries if query.group is None]

    def specific(self):
        return [(when, names(q.sources), q.suppress) for when, q in self.queries if q.group]

    @property
    def filter(self):
        return self.link.filter(G)


# From INCLUDE(ab) or EXCLUDE(ab, cd), 100 s old: a record, then each source's time left, the
# group's, and what is asked about. "*" asks about the group.
IN, EX = "include", "exclude"
OLD = GMI - 100
TABLES = [
    (IN, "IS_IN", "be", {"a": OLD, "b": GMI, "e": GMI}, None, []),
    (IN, "IS_EX", "be", {"b": OLD, "e": 0}, GMI, []),
    (EX, "IS_IN", "bde", {"a": OLD, "b": GMI, "c": 0, "d": GMI, "e": GMI}, OLD, []),
    (EX, "IS_EX", "bde", {"b": OLD, "d": 0, "e": GMI}, GMI, []),
    (IN, "ALLOW", "be", {"a": OLD, "b": GMI, "e": GMI}, None, []),
    (IN, "BLOCK", "be", {"a": OLD, "b": LMQT}, None, ["b"]),
    (IN, "TO_EX", "be", {"b": LMQT, "e": 0}, GMI, ["b"]),
    (IN, "TO_IN", "be", {"a": LMQT, "b": GMI, "e": GMI}, None, ["a"]),
    (EX, "ALLOW", "bde", {"a": OLD, "b": GMI, "c": 0, "d": GMI, "e": GMI}, OLD, []),
    (EX, "BLOCK", "bde", {"a": OLD, "b": LMQT, "c": 0, "d": 0, "e": LMQT}, OLD, ["be"]),
    (EX, "TO_EX", "bde", {"b": LMQT, "d": 0, "e": LMQT}, GMI, ["be"]),
    (EX, "TO_IN", "bde", {"a": LMQT, "b": GMI, "c": 0, "d": GMI, "e": GMI}, LMQT, ["*", "a"]),
]


@pytest.mark.parametrize(("mode", "kind", "listed", "timers", "group_timer", "asked"), TABLES)
def test_each_row_of_the_tables_in_section_6_4(mode, kind, listed, timers, group_timer, asked):
    rig = Rig()
    if mode == EX:
        rig.report("IS_EX", "cd")
    rig.report("ALLOW", "ab")
    rig.run(100)
    rig.report(kind, listed)
    group = rig.link.groups[G]
    assert {names([s]): max(0, timer - rig.now) for s, timer in group.sources.items()} == timers
    assert (group.group_timer and group.group_timer - rig.now) == group_timer
    assert [text or "*" for _, text, _ in rig.specific()] == asked


def test_general_queries_come_quickly_at_first():
    rig = Rig()
    rig.run(300)
    assert rig.general_times() == [0, 31.25, 156.25, 281.25]
    assert rig.queries[0][1] == Query(3, 10, robustness=2, interval=125)


def test_a_membership_survives_a_lost_and_a_late_report_and_then_ends():
    rig = Rig()
    rig.report("TO_EX")
    rig.run(GMI - 0.1)
    assert rig.filter == exclude("")
    rig.report("IS_EX")
    rig.run(GMI - 0.1)
    assert rig.filter == exclude("")
    rig.run(0.2)
    assert (rig.filter, rig.link.groups) == (NOTHING, {})


def test_when_the_group_timer_ends_the_requested_sources_remain():
    rig = Rig()
    rig.report("TO_EX", "c")
    rig.run(100)
    rig.report("ALLOW", "a")
    rig.run(GMI - 100)
    assert rig.filter == include("a")


def test_a_leave_is_asked_about_twice_and_takes_two_seconds():
    rig = Rig()
    rig.report("TO_EX")
    rig.report("TO_IN")
    rig.run(0.5)
    rig.report("TO_IN")  # the host's own repeat
    rig.run(1.4)
    assert rig.filter == exclude("")
    rig.run(0.2)
    assert (rig.filter, rig.specific()) == (NOTHING, [(0, "", False), (1, "", False)])


def test_another_hosts_answer_keeps_the_group_and_sets_the_suppress_flag():
    rig = Rig()
    rig.report("ALLOW", "ab")
    rig.report("BLOCK", "ab")
    rig.run(0.5)
    rig.report("IS_IN", "a", host=OTHER_HOST)
    rig.run(5)
    assert rig.filter == include("a")
    assert rig.specific() == [(0, "ab", False), (1, "a", True), (1, "b", False)]


def test_fast_leave_is_at_once_for_a_groups_only_host():
    rig = Rig()
    rig.link.fast_leave = True
    rig.report("TO_EX")
    rig.report("TO_IN")
    assert (rig.filter, rig.specific()) == (NOTHING, [(0, "", False)])
    rig.report("TO_EX")
    rig.report("TO_EX", host=OTHER_HOST)
    rig.report("TO_IN")
    assert rig.filter == exclude("")


def test_the_lowest_address_is_the_querier_and_we_take_over_when_it_vanishes():
    rig = Rig()
    rig.run(10)
    rig.link.on_query(LOWER, Query(3, 10, robustness=3, interval=20), rig.now)
    rig.report("TO_EX")
    rig.run(64)  # by its own figures: 3 x 20 + 10 / 2
    assert (rig.link.other_querier, rig.general_times()) == (LOWER, [0])
    rig.run(2)
    assert (rig.link.other_querier, rig.general_times()) == (None, [0, 75])
    assert rig.filter == exclude("")  # there is still time to answer that query


def test_a_higher_address_is_told_at_once_and_no_more_than_once_a_second():
    rig = Rig()
    rig.run(10)
    for _ in range(8):
        assert rig.link.on_query(HIGHER, Query(3, 10), rig.now) == "ignored"
        rig.run(0.25)
    assert (rig.link.other_querier, rig.general_times()) == (None, [0, 10, 11, 12])
    assert rig.link.on_query(ip_address("0.0.0.0"), Query(3, 10), rig.now) == "ignored"


@pytest.mark.parametrize(("suppress", "expected"), [(False, NOTHING), (True, exclude(""))])
def test_a_router_that_is_not_the_querier_follows_its_queries(suppress, expected):
    rig = Rig()
    rig.link.on_query(LOWER, Query(3, 10), rig.now)
    rig.report("TO_EX")
    rig.report("TO_IN")
    rig.run(10)
    assert (rig.filter, rig.queries) == (exclude(""), [])
    rig.link.on_query(LOWER, Query(3, 1, G, suppress=suppress), rig.now)
    rig.run(LMQT)
    assert rig.filter == expected


def test_with_an_older_host_no_source_is_blocked_until_it_has_gone():
    rig = Rig()
    rig.report("IS_EX", version=2)
    assert (rig.report("BLOCK", "a"), rig.report("TO_EX", "a")) == ("ignored", "accepted")
    rig.run(GMI - 10)
    assert rig.filter == exclude("")
    rig.report("IS_EX")
    rig.run(20)
    rig.report("BLOCK", "a")
    rig.run(LMQT)
    assert rig.filter == exclude("a")


@pytest.mark.parametrize(("oldest", "expected"), [(1, exclude("")), (2, NOTHING), (3, exclude(""))])
def test_an_older_leave_counts_only_in_its_own_versions_mode(oldest, expected):
    rig = Rig()
    rig.report("IS_EX", version=oldest)
    rig.report("TO_IN", version=2)
    rig.run(LMQT)
    assert rig.filter == expected


def test_a_router_set_to_an_older_version_speaks_and_hears_only_that():
    rig = Rig(igmp_version=2)
    assert (rig.report("TO_EX"), rig.report("IS_EX", version=2)) == ("ignored", "accepted")
    assert rig.queries[0][1].version == 2


@pytest.mark.parametrize("group", ["232.0.0.1", "239.232.0.1", "ff3e::8000:1"])
def test_a_source_specific_group_takes_only_joins_that_name_sources(group):
    rig, group = Rig(source_specific=["239.232.0.0/16"]), ip_address(group)
    assert rig.report("TO_EX", group=group) == "source_required"
    assert rig.report("IS_EX", version=2, group=group) == "source_required"
    assert rig.report("ALLOW", "a", group=group) == "accepted"
    assert rig.report("TO_IN", version=2, group=group) == "source_required"
    rig.run(LMQT)
    assert rig.link.filter(group) == include("a")


def test_a_record_over_a_limit_is_refused_whole():
    rig = Rig(groups_per_port=2, sources_per_port=3, groups=["239.0.0.0/8"])
    assert [rig.report("ALLOW", "a", group=G + n) for n in range(3)] == [
        "accepted",
        "accepted",
        "group_limit",
    ]
    assert (rig.report("ALLOW", "bc"), rig.report("TO_EX", "bcd")) == ("source_limit",) * 2
    assert rig.report("TO_EX", group=ip_address("238.0.0.1")) == "group_denied"
    assert (rig.filter, len(rig.link.groups)) == (include("a"), 2)
    rig.run(GMI)
    assert rig.report("ALLOW", "abc", group=G + 2) == "accepted"


filters = st.builds(Filter, st.booleans(), st.sets(st.sampled_from("abcd")).map(sources))


@given(st.lists(st.tuples(st.integers(0, 2), filters, st.floats(0, 3)), max_size=12))
def test_hosts_that_answer_queries_end_with_their_merged_filter(changes):
    rig, hosts = Rig(), {}

    def run(seconds):
        for _ in range(int(seconds * 4) + 1):
            asked, rig.queries = rig.queries, []
            for _, query in asked:
                for wish in hosts.values():
                    if query.sources:
                        rig.report("IS_IN", names(filter(wish.wants, query.sources)))
                    else:
                        rig.report("IS_EX" if wish.exclude else "IS_IN", names(wish.sources))
            rig.run(0.25)
            merged = merge(hosts.values())
            assert all(rig.filter.wants(s) for s in (*sources("abcd"), None) if merged.wants(s))

    for host, wish, pause in changes:
        hosts[host] = wish
        rig.report("TO_EX" if wish.exclude else "TO_IN", names(wish.sources))
        run(pause)
    run(2 * GMI)
    assert rig.filter == merge(hosts.values())
