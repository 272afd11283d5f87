"""Section 2.2: relays, detours, r-redundancy and mobility. And agents that stop and start."""

import pytest

from fanlab.waiting import wait_until
from support import loss, multicast, routers
from support.capture import Capture
from support.moves import move
from support.multicast import GROUPS

pytestmark = pytest.mark.kernel

OASIS = {"protocol": "oasis"}
RELAYS = ["p", "q", "t"]
# Three ways from a to z. Only z's host listens.
DIAMOND = OASIS | {
    "routers": ["a", *RELAYS, "z"],
    "hosts": ["s", "e"],
    "links": [["s", "a"], ["z", "e"], *([end, relay] for relay in RELAYS for end in "az")],
}
# A ring a-b-z-d-c-a, in which c's route to z leads back through a. The stub leads nowhere.
RING = OASIS | {
    "routers": ["a", "stub", "b", "c", "d", "z"],
    "hosts": ["s", "e"],
    "links": [["s", "a"], ["z", "e"], ["a", "stub"], *map(list, ("ab", "bz", "zd", "dc", "ca"))],
    "routes": [{"at": "c", "to": "z", "via": "a"}],
}
RING_PEERS = [
    {"address": "2001:db8:ffff::1", "prefixes": ["2001:db8:1::/48"]},
    {"address": "2001:db8:ffff::6", "prefixes": ["2001:db8:2::/48"]},
]


def streaming(lab, hosts, group, relays=()):
    listeners, source = hosts.listen(lab, ["e"], group), hosts.source(lab, "s", group)
    wait_until(lambda: all(multicast.mft(lab, r, group) for r in relays), "the relays' MFTs")
    source.reach(*listeners)
    return source, listeners


def use_relays(lab, weights, **more):
    relays = [{"address": str(lab.address(name)), "weight": w} for name, w in weights.items()]
    routers.reconfigure(lab.agent("a"), oasis={"paths": [{"relays": relays, **more}]})


def test_relays_share_the_load_by_weights_that_change_while_sending(make_lab, hosts):
    lab = make_lab(datapath="tc", **DIAMOND)
    source, listeners = streaming(lab, hosts, GROUPS[6], RELAYS)
    taps = [Capture(lab, relay, "to-a", lambda p: p[6] == 43 and p[45] & 1) for relay in RELAYS]

    def shares():
        for tap in taps:
            tap.clear()
        source.send_and_check(listeners, 40)
        return [len(tap.read()) for tap in taps]

    with source.flowing(listeners):
        use_relays(lab, {"p": 3, "q": 1})
        source.wait_for_more()
        use_relays(lab, {"p": 1, "q": 0, "t": 2, "a": 1})
    source.check_in_any_order(listeners)
    assert shares() == [10, 0, 20]
    use_relays(lab, {"p": 3, "q": 1})
    assert shares() == [30, 10, 0]


def test_a_sources_own_listeners_get_one_copy_though_a_relay_sends_it_back(make_lab, hosts):
    lab = make_lab(**DIAMOND | {"hosts": ["s", "e", "f"], "links": [*DIAMOND["links"], ["a", "f"]]})
    use_relays(lab, {"z": 1})
    listeners, source = hosts.listen(lab, ["e", "f"], GROUPS[4]), hosts.source(lab, "s", GROUPS[4])
    source.reach(*listeners)
    source.send_and_check(listeners, 20)


def test_a_relays_path_is_cut_and_redundancy_loses_nothing(make_lab, datapath, hosts, version):
    """The routers never learn of the cut, so there is no detour."""
    initials = ["0::/3", "2000::/3", "4000::/3", "6000::/3", "8000::/1"]
    peers = [{"address": f"2001:db8:ffff::{n}", "prefixes": [p]} for n, p in enumerate(initials, 1)]
    agent = {"domain": {"hello_interval": 60}, "oasis": {"peers": peers}}
    lab = make_lab(datapath=datapath, agent=agent, **DIAMOND)
    use_relays(lab, dict.fromkeys(RELAYS, 1), redundancy=2)
    source, listeners = streaming(lab, hosts, GROUPS[version], ["a", *RELAYS])
    with source.flowing(listeners, sizes=(200, 1316, 7, 3000)):
        source.wait_for_more()
        loss.lose_everything(lab, "a", "to-p")
        source.wait_for_more(100)
    source.check_in_any_order(listeners)
    for _ in range(3):  # a stream so slow that no block fills in time
        source.send_and_check(listeners)
    assert loss.lost(lab, "a") >= 50
    wait_until(lambda: multicast.messages(lab, "z")["rebuilt", "sent"] >= 50, "the count")


@pytest.mark.parametrize("failure", ["far end down", "own end down", "silence"])
def test_a_detour_needs_no_new_route_and_makes_no_loop(make_lab, datapath, hosts, failure):
    agent = {"oasis": {"peers": RING_PEERS}, "domain": {"hello_interval": 0.2}}
    lab = make_lab(datapath=datapath, agent=agent, **RING)
    source, listeners = streaming(lab, hosts, GROUPS[6])
    assert routers.counts(lab, "b", "packets")["replicated"]
    if failure == "silence":
        loss.lose_everything(lab, "a", "to-b")
        loss.lose_everything(lab, "b", "to-a")
    else:
        near, far = "ab" if failure == "own end down" else "ba"
        routers.ip(lab, near, f"link set dev to-{far} down")
    source.reach(*listeners)

    names = ["a", "stub", "b", "c", "d", "z"]
    before = [routers.counts(lab, name, "packets")["replicated"] for name in names]
    source.send_and_check(listeners, 10)
    after = [routers.counts(lab, name, "packets")["replicated"] for name in names]
    # The source's router counts a packet at its edge, and again as OASIS.
    assert [new - old for old, new in zip(before, after, strict=True)] == [20, 0, 0, 10, 10, 10]
    assert routers.counts(lab, "c", "copies")["detoured"] >= 10


def test_a_detour_with_no_way_through_ends(make_lab, hosts):
    lab = make_lab(agent={"oasis": {"peers": RING_PEERS}}, **RING)
    source, _ = streaming(lab, hosts, GROUPS[6])
    routers.ip(lab, "z", "link set dev to-b down", "link set dev to-d down")

    def dead_ends():
        source.send()
        return sum(routers.counts(lab, name, "copies")["dead_end"] for name in RING["routers"])

    wait_until(dead_ends, "the search to end")
    assert not any(routers.counts(lab, name, "packets")["hop_limit"] for name in RING["routers"])


THREE_LANS = OASIS | {
    "routers": ["a", "b", "c"],
    "hosts": ["s", "e", "x", "y", "f", "g"],
    "links": [["a", "s", "x"], ["b", "e", "y"], ["c", "f", "g"], ["a", "b"], ["b", "c"]],
}


def test_a_source_moves_and_sends_at_once_with_no_signalling(make_lab, hosts, version):
    lab = make_lab(**THREE_LANS)
    source, listeners = streaming(lab, hosts, GROUPS[version])
    joins = [multicast.messages(lab, name)["join", "sent"] for name in "abc"]
    move(lab, "s", "g", "c")
    source.send_and_check(listeners, 5)
    assert routers.counts(lab, "c", "packets")["replicated"] == 10
    assert [multicast.messages(lab, name)["join", "sent"] for name in "ac"] == joins[::2]


def test_a_listener_moves(make_lab, hosts, version):
    edge = {"query_interval": 1, "response_interval": 0.2}
    lab = make_lab(agent={"edge": edge}, **THREE_LANS)
    source, listeners = streaming(lab, hosts, GROUPS[version])
    move(lab, "e", "g", "c")
    source.reach(*listeners)
    with source.flowing(listeners):
        wait_until(
            lambda: not multicast.status(lab, "b")["oasis"]["joined"], "the old branch to go"
        )
    source.check_in_any_order(listeners)


def test_a_peer_that_starts_late_can_send(make_lab, hosts):
    lab = make_lab(**THREE_LANS)
    lab.agent("a").detach()
    listeners = hosts.listen(lab, ["f"], GROUPS[6])
    wait_until(lambda: multicast.status(lab, "c")["oasis"]["joined"], "the join")
    lab.agent("a").start()
    hosts.source(lab, "s", GROUPS[6]).reach(*listeners)
