"""What a proxy reports as its upstream changes, beside a Linux host that has joined the same."""

import pytest

from fanlab import netns
from fanlab.waiting import wait_until
from support import routers, spec, xspec
from support.home import HEAD_END, WAN, WAN_MAC, frame, records
from support.twins import BOTH, OLD_LEAVE, OLD_REPORT, V1_REPORT, Pair
from support.xspec import ALLOW, BLOCK, IS_EX, TO_EX, TO_IN

pytestmark = pytest.mark.kernel

NEIGHBOUR = {4: "198.51.100.9", 6: "fe80::9"}
ipv4_only = pytest.mark.parametrize("version", [4])


@pytest.fixture
def pair(home, hosts, version):
    """On new links, since a host remembers its querier for minutes."""
    home.replug()
    return Pair(home, hosts, version)


def ask_until_all(pair, query, group, kind):
    """For as long as it takes both to answer in this way."""

    def have_answered():
        pair.home.send(frame(query))
        return all(pair.said(node, group, [kind]) for node in BOTH)

    pair.clear()
    wait_until(have_answered, f"answers of type {kind}")


def senders(pair, node, group):
    packets = pair.home.wires[node].read()
    return {str(spec.source_of(p)) for p in packets if any(r[0] == group for r in records(p))}


@pytest.mark.slow
def test_joins_and_leaves_are_repeated_as_often_as_the_querier_says(pair, version):
    plain, specific, source = pair.new_group(), pair.new_group(ssm=True), HEAD_END[version]
    ask_until_all(pair, pair.query(flags=3), pair.marker, IS_EX)
    listeners = pair.join(plain) + pair.join(specific, "head-end")
    pair.wait_for(plain, *[(TO_EX,)] * 3)
    pair.wait_for(specific, *[(ALLOW, source)] * 3)
    for listener in listeners:
        listener.close()
    pair.wait_for(plain, *[(TO_IN,)] * 3)
    pair.wait_for(specific, *[(BLOCK, source)] * 3)


def test_an_older_querier_gets_older_reports_of_every_group_and_one_leave(pair, version):
    group, reports = pair.new_group(ssm=True), {node: [(OLD_REPORT[version],)] for node in BOTH}
    listeners = pair.join(group, "head-end")
    assert pair.answers([frame(pair.old_query())], group, old=True) == reports

    # An older host does not read the sources of a later version's query.
    about_another = pair.query(group, NEIGHBOUR[version])
    assert pair.answers([frame(about_another)], group) == reports
    for listener in listeners:
        listener.close()
    pair.wait_for(group, (OLD_LEAVE[version],))


@pytest.mark.slow
def test_a_query_about_one_group_shows_an_older_querier_until_its_own_timers_run_out(pair, version):
    ask_until_all(pair, pair.query(flags=2, interval=1), pair.marker, IS_EX)
    ask_until_all(pair, pair.old_query(pair.marker), pair.marker, OLD_REPORT[version])
    ask_until_all(pair, pair.query(pair.marker), pair.marker, IS_EX)


def force(pair, setting, number):
    for node in BOTH:
        netns.sysctl(pair.home.namespace(node), {setting: number})
    pair.home.settle()


def test_the_sysctl_that_forces_an_older_version_is_obeyed(pair, version):
    if version == 4:
        force(pair, "ipv4/conf/wan0/force_igmp_version", 2)
    else:
        force(pair, "ipv6/conf/wan0/force_mld_version", 1)
    group = pair.new_group()
    pair.join(group)
    wait_until(lambda: all(pair.said(node, group) for node in BOTH), "the joins")
    assert [pair.said(node, group)[0] for node in BOTH] == [(OLD_REPORT[version],)] * 2


@pytest.mark.parametrize("version", [6])
def test_the_sysctl_that_forces_mldv2_has_older_queries_ignored(pair):
    force(pair, "ipv6/conf/wan0/force_mld_version", 2)
    group = pair.new_group()
    pair.join(group)
    answers = pair.answers([frame(pair.old_query(group))], group, awaited=False)
    assert answers == {"twin": [], "proxy": []}


@pytest.mark.slow
@ipv4_only
def test_an_igmpv1_query_is_general_whatever_its_group_field_holds(pair):
    query = pair.query(old=True, edit=lambda message: message[:4] + b"junk")
    pair.home.send(frame(query))
    pair.wait_for(pair.marker, (V1_REPORT,))


def test_a_neighbours_report_suppresses_the_leave_unless_only_we_could_hear_it(pair, version):
    overheard, private = pair.new_group(), pair.new_group()
    listeners = pair.join(overheard) + pair.join(private)
    pair.answers([frame(pair.old_query())], private, old=True)
    pair.home.send(frame(xspec.old_report(NEIGHBOUR[version], overheard)))
    pair.home.send(frame(xspec.old_report(NEIGHBOUR[version], private), to=WAN_MAC))
    pair.drain(old=True)
    for listener in listeners:
        listener.close()
    pair.wait_for(private, (OLD_LEAVE[version],))
    pair.drain(old=True)
    assert [pair.said(node, overheard, [OLD_LEAVE[version]]) for node in BOTH] == [[], []]


def test_with_no_address_reports_come_from_the_unspecified_one_until_there_is_one(pair, version):
    address, none = (
        f"{WAN[version]}/{24 if version == 4 else 64}",
        "0.0.0.0" if version == 4 else "::",
    )
    for node in BOTH:
        routers.ip(pair.home, node, f"address delete {address} dev wan0")
    pair.home.settle()
    group = pair.new_group()
    pair.join(group)
    pair.wait_for(group, *[(TO_EX,)] * 2)
    assert pair.answers([frame(pair.query(group))], group) == {node: [(IS_EX,)] for node in BOTH}
    assert [senders(pair, node, group) for node in BOTH] == [{none}, {none}]
    assert any(f"joins leave wan0 from {none}:" in hint for hint in pair.home.status()["hints"])

    pair.clear()
    routers.ip(pair.home, "proxy", f"address add {address} dev wan0")
    wait_until(lambda: senders(pair, "proxy", group) == {WAN[version]}, "the join again")


@pytest.mark.slow
@pytest.mark.parametrize("far_end", [False, True], ids=["set down", "no carrier"])
def test_every_group_is_joined_again_after_a_flap_that_the_agent_slept_through(
    pair, version, far_end
):
    home = pair.home
    pair.wait_for(pair.marker, *[(TO_EX,)] * 2, nodes=["proxy"])
    pair.clear()
    with routers.paused(home.agent("proxy")):
        node, link = ("provider", "proxy") if far_end else ("proxy", "wan0")
        routers.ip(home, node, f"link set {link} down", f"link set {link} up")
        home.wires["proxy"].socket.getsockopt(1, 4)  # SO_ERROR, which a link that goes down sets
    wait_until(lambda: pair.said("proxy", pair.marker, [TO_EX]), "the join again")


@ipv4_only
@pytest.mark.slow
def test_the_next_agent_still_speaks_the_older_queriers_version(pair):
    ask_until_all(pair, pair.old_query(), pair.marker, OLD_REPORT[4])
    agent, group = pair.home.agent("proxy"), pair.new_group()
    agent.stop()
    agent.start()
    pair.join(group)
    wait_until(lambda: pair.said("proxy", group), "the join")
    assert pair.said("proxy", group)[0] == (OLD_REPORT[4],)
