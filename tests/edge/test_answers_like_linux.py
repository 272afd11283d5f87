"""Which queries a proxy answers, beside a Linux host that has joined the same groups."""

import pytest

from fanlab.waiting import wait_until
from support import spec
from support.home import (
    ADDRESSES,
    HEAD_END,
    WAN,
    WAN_MAC,
    fragments,
    frame,
)
from support.multicast import Hosts
from support.spec import BROADCAST_MAC, PRIORITY_TAG
from support.twins import ALL_HOSTS, Pair
from support.xspec import IS_EX, IS_IN

pytestmark = pytest.mark.kernel

OTHER = ADDRESSES["other"]


@pytest.fixture(scope="module")
def joined(home):
    """By IP version: a pair, and its groups with no filter, an inclusion and an exclusion."""
    with Hosts() as hosts:
        made = {}
        for version in (4, 6):
            pair = Pair(home, hosts, version)
            groups = pair.new_group(), pair.new_group(ssm=True), pair.new_group()
            pair.join(groups[0])
            pair.join(groups[1], "head-end", "other")
            for listener in pair.join(groups[2]):
                listener.block("other")
            made[version] = pair, groups
        yield made


def padded(message):
    return message + bytes(8)


def with_options(packet):
    """A Destination Options header goes after the Hop-by-Hop header."""
    source, to = str(spec.source_of(packet)), str(spec.destination_of(packet))
    body = b"\x3c" + packet[41:48] + bytes([58, 0, 1, 4, 0, 0, 0, 0]) + packet[48:]
    return spec.ipv6(source, to, 0, body, 1)


def form(ipv4, ipv6, make):
    """Whether Linux answers in each version, or None if the form has no meaning there."""
    return {4: ipv4, 6: ipv6}, make


def sent(**how):
    """A general query. An argument may differ between the IP versions."""

    def make(pair, _):
        own = {k: v[pair.version] if isinstance(v, dict) else v for k, v in how.items()}
        return [frame(pair.query(**own))]

    return make


def framed(**how):
    return lambda pair, _: [frame(pair.query(), **how)]


FORMS = {
    "plain": form(True, True, sent()),
    "from another subnet": form(True, False, sent(source={4: "203.0.113.1", 6: "2001:db8::1"})),
    "from no address": form(True, False, sent(source={4: "0.0.0.0", 6: "::"})),
    "from a link-local address": form(True, True, sent(source={4: "169.254.1.1", 6: "fe80::9"})),
    "from a group": form(False, False, sent(source={4: "224.0.0.9", 6: "ff02::9"})),
    "from the loopback address": form(False, False, sent(source={4: "127.0.0.1", 6: "::1"})),
    "from our own address": form(False, None, sent(source=WAN)),
    "with a TTL of 64": form(True, False, sent(hop_limit=64)),
    "with no Router Alert": form(True, False, sent(alert=False)),
    "to our own address": form(True, True, sent(to=WAN)),
    "to a neighbour's address": form(False, False, sent(to={4: "198.51.100.9", 6: "fe80::9"})),
    "to the broadcast address": form(True, None, sent(to="255.255.255.255")),
    "to the subnet's broadcast address": form(True, None, sent(to="198.51.100.255")),
    "to our solicited-node group": form(None, True, sent(to="ff02::1:ff00:2")),
    "to a group that is not joined": form(False, False, sent(to={4: "239.9.9.9", 6: "ff1e::99"})),
    "to a joined group": form(True, True, lambda p, g: [frame(p.query(to=g))]),
    "about a group": form(True, True, lambda p, g: [frame(p.query(g))]),
    "about a group, to all hosts": form(
        True, True, lambda p, g: [frame(p.query(g, to=ALL_HOSTS[p.version]))]
    ),
    "about another group": form(False, False, lambda p, g: [frame(p.query(p.new_group(), to=g))]),
    "about a source that no host can be": form(True, True, lambda p, g: [frame(p.query(g, g))]),
    "general, with a source": form(
        False, False, lambda p, _: [frame(p.query(None, HEAD_END[p.version]))]
    ),
    "with a source that is cut short": form(
        False, False, lambda p, g: [frame(p.query(g, HEAD_END[p.version], edit=lambda m: m[:-2]))]
    ),
    "with the S flag": form(True, True, sent(flags=0xA)),
    "with no robustness and no interval": form(True, True, sent(flags=0, interval=0)),
    "with bytes after its end": form(True, True, sent(edit=padded)),
    "of no version's length": form(False, False, sent(edit=lambda message: message[:-2])),
    "with a wrong checksum": form(False, False, lambda p, _: [frame(p.query()[:-3] + b"\7\0\0")]),
    "in a unicast frame": form(True, True, framed(to=WAN_MAC)),
    "in a broadcast frame": form(True, True, framed(to=BROADCAST_MAC)),
    "in another host's frame": form(False, False, framed(to=bytes.fromhex("020000000099"))),
    "with a priority tag": form(True, True, framed(tags=PRIORITY_TAG)),
    "with two priority tags": form(True, True, framed(tags=b"\x88\xa8\0\0" + PRIORITY_TAG)),
    "in a VLAN": form(False, False, framed(tags=bytes.fromhex("8100 0005"))),
    "with a trailer": form(True, True, lambda p, _: [frame(p.query()) + b"\xaa" * 30]),
    "behind destination options": form(None, True, lambda p, _: [frame(with_options(p.query()))]),
    "in fragments": form(
        True,
        True,
        lambda p, _: map(frame, fragments(p.query(edit=lambda m: m + bytes(1400)), 1240)),
    ),
}


@pytest.mark.parametrize(
    ("name", "version"),
    [(name, v) for name, (linux, _) in FORMS.items() for v in linux if linux[v] is not None],
)
def test_a_query_is_answered_if_linux_answers_it(joined, name, version):
    (pair, (group, *_)), (linux, make) = joined[version], FORMS[name]
    expected = [(IS_EX,)] * linux[version]
    answers = pair.answers(make(pair, group), group, awaited=linux[version])
    assert answers == {"twin": expected, "proxy": expected}


def test_queries_about_sources_get_the_answers_that_linux_gives(joined, version):
    pair, (plain, including, excluding) = joined[version]
    wanted, other, third = HEAD_END[version], OTHER[version], ADDRESSES["guest"][version]
    wait_until(
        lambda: pair.answers([frame(pair.query())], excluding)["proxy"] == [(IS_EX, other)],
        "the exclusion",
    )
    for group, asked, expected in (
        (plain, [wanted], [(IS_EX,)]),
        (including, [], [(IS_IN, wanted, other)]),
        (including, [wanted, third], [(IS_IN, wanted)]),
        (including, [third], []),
        (excluding, [], [(IS_EX, other)]),
        (excluding, [wanted, other], [(IS_EX, other)]),
        (excluding, [other], []),
    ):
        answers = pair.answers([frame(pair.query(group, *asked))], group, awaited=bool(expected))
        assert answers == {"twin": expected, "proxy": expected}, (group, asked)
