"""A plan serves again only for the very same list, and its sender is still checked."""

import pytest

from fanlab.traffic import one_core
from fanlab.waiting import wait_until
from support import routers, spec
from support.packets import data, plain
from support.testbed import ROUTER

pytestmark = pytest.mark.kernel

RECEIVERS = [(f"2001:db8:a::{n:x}", n) for n in range(1, 41)]


def listing(receivers, **fields):
    return data([spec.router(ROUTER), *(spec.receiver(*each) for each in receivers)], **fields)


def copies(receivers, **fields):
    return [plain(*each, **fields) for each in receivers]


def at_once(bed, packets):
    """Each meets the plan of the one before it. Returns what is counted."""
    frames, before = list(map(bed.frame, packets)), bed.counters()
    bed.captures["a"].clear()
    with one_core():
        for frame in frames:
            bed.captures["s"].socket.send(frame)

    def outcomes():
        counted = (bed.counters() - before).items()
        return {name: count for (table, _, name), count in counted if table == "packets"}

    wait_until(lambda: sum(outcomes().values()) == len(packets), "the packets' counts")
    return outcomes()


@pytest.mark.parametrize(
    "other",
    [
        [("2001:db8:a::99", 1), *RECEIVERS[1:]],
        [*RECEIVERS[:-1], ("2001:db8:a::99", 40)],
        [*RECEIVERS[:-1], (RECEIVERS[-1][0], 41)],
    ],
    ids=["first address", "last address", "last port"],
)
def test_a_list_that_differs_in_one_byte_gets_its_own_copies(bed, other):
    bed.check(listing(RECEIVERS), "replicated", copies(RECEIVERS))
    turns = [(RECEIVERS, b"one"), (RECEIVERS, b"two"), (other, b"two"), (RECEIVERS, b"six")]
    assert at_once(bed, [listing(r, payload=p) for r, p in turns]) == {"replicated": 4}
    expected = [copy for r, p in turns for copy in copies(r, payload=p)]
    wait_until(lambda: len(bed.captures["a"].read()) >= len(expected), "the copies")
    assert sorted(bed.captures["a"].read()) == sorted(expected)


def test_each_packet_still_needs_a_hop_and_a_good_udp_header(bed):
    good = listing(RECEIVERS, payload=b"")
    bed.check(good, "replicated", copies(RECEIVERS, payload=b""))
    spent, unsummed = listing(RECEIVERS, payload=b"", hop_limit=1), good[:-2] + bytes(2)
    counted = at_once(bed, [good, spent, good, unsummed, good, good[:-1]])
    assert counted == {"replicated": 3, "hop_limit": 1, "bad_checksum": 1, "truncated": 1}


def test_the_rate_limit_holds(make_bed, datapath):
    bed = make_bed(datapath)
    bed.check(listing(RECEIVERS), "replicated", copies(RECEIVERS))
    routers.reconfigure(bed.agent, limits={"copies_per_second": 100})
    counted = at_once(bed, [listing(RECEIVERS)] * 20)
    assert set(counted) == {"replicated", "rate_limited"}
    assert counted["replicated"] < counted["rate_limited"]
