"""The Xcast programs against the Python model, on seeded random packets."""

import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from fancastd.model import NotModelledError
from fancastd.xcast import model
from support import models, spec, xspec
from support.xbed import FAMILIES, NARROW

pytestmark = pytest.mark.kernel


@pytest.fixture(scope="module")
def bed(xbed):
    for family in FAMILIES:
        for host in "ac":
            xbed.join(family, host, xspec.TO_EX, family.group)
    return xbed


@st.composite
def packets(draw, networks, most_payload=200):
    f = draw(st.sampled_from(FAMILIES))
    count = draw(st.sampled_from([1, 2, 3, 5, 8, 17, 33, 50] + [65, 127] * (f.version == 4)))
    numbers = draw(st.lists(st.integers(1, 199), min_size=count, max_size=count, unique=True))
    to = [f.at(draw(st.sampled_from(networks)), number)[0] for number in numbers]
    if "back" in networks and draw(st.booleans()):
        to[draw(st.integers(0, count - 1))] = f.forbidden

    def each(values):
        return draw(st.none() | st.lists(values, min_size=count, max_size=count))

    fields = {
        "flags": draw(st.sampled_from([0, 0, 0, xspec.A, xspec.X, xspec.A | xspec.X])),
        "dscps": each(st.integers(0, 63)),
        "channel": draw(st.integers(0, 2**32 - 1)),
        "hop_limit": draw(st.integers(2, 255)),
        "tos": draw(st.integers(0, 255)),
    }
    payload = bytes(draw(st.integers(0, most_payload))) + draw(st.binary(max_size=9))
    if draw(st.integers(0, 3)) == 0 and "back" not in networks:
        to[0] = draw(st.sampled_from([to[0], f.router]))
        group = draw(st.sampled_from([f.group, f.group, f.ssm_group]))
        payload = xspec.udp(f.sender, group, 5004, payload, tos=draw(st.integers(0, 255)))
        fields["payload_type"] = xspec.ip_in_ip(f.sender)
    else:
        fields["source_port"] = draw(st.sampled_from([4000, 4000, 4000, 0]))
        fields["ports"] = each(st.integers(1024, 65535))
    marks = "".join("01"[draw(st.integers(0, 5)) < 5] for _ in to)
    packet = xspec.xcast(f.sender, to, payload, marks, **fields)
    assume(len(packet) <= (NARROW - 40 if fields["flags"] & xspec.X else 1500))
    assume(len(payload) < NARROW - 100)
    return f, packet


ORDINARY = ["a", "b", "c", "tunnel"]


@st.composite
def damaged(draw):
    """One byte changed after the IP header, in most cases with the Xcast checksum put right."""
    f, packet = draw(packets(ORDINARY, most_payload=0))
    start, at = (20, 2) if f.version == 4 else (40, 6)
    offset = draw(st.integers(start, start + 31) | st.integers(len(packet) - 60, len(packet)))
    assume(start <= offset < len(packet))
    packet = spec.edit(packet, offset, draw(st.integers(0, 255)))
    length = packet[29] * 4 if f.version == 4 else packet[41] * 8 + 8
    if draw(st.integers(0, 9)) and 12 <= length <= len(packet) - start:
        header = spec.edit(packet[start : start + length], at, bytes(2))
        packet = spec.edit(packet, start, spec.with_checksum(header, at))
    return f, packet


def examples(count):
    """Not shrunk: each try at a packet that fails waits out a deadline."""
    return settings(max_examples=count, phases=[Phase.generate])


def predict(f, packet):
    try:
        verdict = model.forward(packet, models.xcast_router(f), "s")
    except NotModelledError:
        verdict = None
    assume(verdict and verdict.outcome)
    return verdict


@examples(400)
@given(packets(ORDINARY))
def test_lists_are_partitioned_as_the_model_says(bed, case):
    verdict = predict(*case)
    bed.check(case[1], verdict.outcome, verdict.packets)


@examples(150)
@given(packets([*ORDINARY, "back"], most_payload=1290))
def test_the_sender_is_told_what_the_model_says(bed, case):
    verdict = predict(*case)
    bed.check(case[1], verdict.outcome, verdict.packets)


@examples(500)
@given(damaged())
def test_damaged_packets_get_the_outcome_that_the_model_says(bed, case):
    """The model does not keep reserved bits and padding, so only the names are compared."""
    verdict = predict(*case)
    seen = bed.inject(case[1], len(verdict.packets))
    assert seen.names("packets") == {verdict.outcome: 1}
    assert sum(map(len, seen.packets.values())) == len(verdict.packets)
