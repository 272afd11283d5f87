"""The programs against the Python model, on seeded random packets."""

from ipaddress import IPv6Address

import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from fancastd.meadcast import model
from support import models, spec
from support.testbed import BEHIND, ROUTER, ROUTER_PORT_ADDRESS, SENDER

pytestmark = pytest.mark.kernel

FORWARDING = ("replicated", "discovery")

hosts = st.integers(1, 2**64 - 1)


def addresses(prefixes):
    return st.builds(
        lambda prefix, host: str(IPv6Address(prefix) + host), st.sampled_from(prefixes), hosts
    )


ordinary = addresses(["2001:db8:a::", "2001:db8:b::", "2001:db8:c::"])
troubled = st.one_of(ordinary, addresses(["2001:db8:5::", "2001:db9::"]))
ip_fields = st.fixed_dictionaries(
    {
        "hop_limit": st.integers(2, 255),
        "first_word": st.integers(0x6000_0000, 0x6FFF_FFFF),
        "alert": st.booleans(),
    }
)


@st.composite
def data_packets(draw, pool):
    count = draw(st.sampled_from([2, 3, 5, 8, 13, 33, 64]))
    listed = draw(st.lists(pool, min_size=count, max_size=count, unique=True))
    tags = [True] + [draw(st.integers(0, 3)) == 0 for _ in listed[1:]]
    routers = [index for index, tag in enumerate(tags) if tag]
    for own in (ROUTER, ROUTER_PORT_ADDRESS)[: draw(st.sampled_from([1, 1, 1, 0, 2]))]:
        listed[draw(st.sampled_from(routers))] = own
    entries = [
        spec.router(address, draw(st.integers(0, 3)))
        if tag
        else spec.receiver(address, draw(st.integers(1, 65535)))
        for address, tag in zip(listed, tags, strict=True)
    ]
    marks = "".join("01"[tag and draw(st.integers(0, 5)) < 5] for tag in tags)
    to = draw(st.sampled_from([ROUTER, ROUTER, listed[0], listed[-1]]))
    return spec.data(SENDER, to, entries, draw(st.binary(max_size=200)), marks, **draw(ip_fields))


@st.composite
def requests(draw):
    target, nonce = draw(ordinary), draw(st.integers(0, 2**64 - 1))
    hop_count, padding = draw(st.integers(0, 255)), draw(st.integers(0, 1400))
    return spec.discovery(
        SENDER, target, target, spec.REQUEST, hop_count, nonce, padding, **draw(ip_fields)
    )


@st.composite
def damaged(draw):
    """One byte changed or the end cut off. The IPv6 addresses stay, as they pick the route."""
    packet = draw(st.one_of(data_packets(ordinary), requests()))
    if draw(st.integers(0, 4)) == 0:
        return spec.cut(packet, draw(st.integers(48, len(packet))))
    near_start, near_end = (
        st.integers(40, 71),
        st.integers(max(40, len(packet) - 240), len(packet) - 1),
    )
    offset = draw(st.one_of(near_start, near_start, near_end, st.integers(4, 5)))
    return spec.edit(packet, offset, draw(st.integers(0, 255)))


def examples(count):
    """Not shrunk: each try at a packet that fails waits out a deadline."""
    return settings(max_examples=count, phases=[Phase.generate])


def check_against_model(bed, packet):
    verdict = model.forward(packet, models.MEADCAST)
    if verdict.outcome in FORWARDING:
        # A damaged address may have no route here, which the model does not know.
        networks = [int(spec.destination_of(copy)) >> 80 & 0xFFFF for copy in verdict.packets]
        assume(all(network in BEHIND for network in networks))
        bed.check(packet, verdict.outcome, verdict.packets)
    elif verdict.outcome is None:
        # Nothing is counted, so a second packet shows that the first has passed.
        def send_both(frame):
            bed.captures["s"].socket.send(frame)
            bed.captures["s"].socket.send(bed.frame(spec.discovery(SENDER, ROUTER, "::1", 0, 0, 0)))

        assert bed.inject(packet, send=send_both).names("packets") == {"bad_address": 1}
    else:
        seen = bed.inject(packet)
        assert seen.names("packets") == {verdict.outcome: 1}
        assert not seen.names("copies")


@examples(300)
@given(data_packets(ordinary))
def test_lists_are_divided_as_the_model_says(bed, packet):
    check_against_model(bed, packet)


@examples(150)
@given(data_packets(troubled))
def test_reflected_and_forbidden_copies_are_reported_as_the_model_says(bed, packet):
    check_against_model(bed, packet)


@examples(100)
@given(requests())
def test_requests_are_answered_as_the_model_says(bed, packet):
    check_against_model(bed, packet)


@examples(500)
@given(damaged())
def test_damaged_packets_get_the_outcome_that_the_model_says(bed, packet):
    check_against_model(bed, packet)
