"""The agents' channel, with the time given to it."""

from ipaddress import ip_address

import pytest

from fancast.wire.ipv6 import MalformedError
from fancastd.domain.channel import Channel
from fancastd.messages import RefusedError
from support import spec, xspec

A, B, C = (ip_address(f"192.0.2.{n}") for n in (1, 2, 3))
KEY, OTHER_KEY = b"k" * 32, b"o" * 32
SECOND = 10**9
NOW = 1_800_000_000 * SECOND


def channel(*keys, started=NOW - 100 * SECOND):
    made = Channel(started)
    made.keys = list(keys or [KEY])
    return made


def outcome(receiver, data, source=A, destination=B, now=NOW):
    try:
        return receiver.open(data, source, destination, now).body
    except (MalformedError, RefusedError) as error:
        return error.reason


def test_a_message_is_as_the_manual_draws_it():
    data = channel().seal(4, b"body", A, B, NOW)
    assert data == xspec.signed(KEY, 4, b"body", A, B, NOW, sender=int.from_bytes(data[8:16]))
    assert outcome(channel(), data) == b"body"


def test_no_bit_can_be_changed_and_no_byte_cut():
    data, receiver = channel().seal(4, b"body", A, B, NOW), channel()
    changed = [
        spec.edit(data, at, data[at] ^ 1 << bit) for at in range(len(data)) for bit in range(8)
    ]
    cut = [data[:length] for length in range(len(data))]
    assert {outcome(receiver, each) for each in changed + cut} == {
        "bad_signature",
        "bad_header",
        "truncated",
    }
    assert outcome(receiver, data) == b"body"


def test_it_holds_only_between_its_own_addresses_and_under_its_own_key():
    data = channel().seal(4, b"body", A, B, NOW)
    assert (
        outcome(channel(), data, source=C)
        == outcome(channel(), data, destination=C)
        == "bad_signature"
    )
    assert outcome(channel(OTHER_KEY), data) == "bad_signature"
    assert outcome(channel(OTHER_KEY, KEY), data) == b"body"


def test_it_is_taken_once_and_never_after_a_later_one():
    sender, receiver = channel(), channel()
    first, second, third = (sender.seal(4, bytes([n]), A, B, NOW) for n in range(3))
    order = (first, first, third, second)
    assert [outcome(receiver, data) for data in order] == [b"\0", "replayed", b"\2", "replayed"]
    for seconds in range(0, 200, 7):
        assert outcome(receiver, third, now=NOW + seconds * SECOND) in ("replayed", "stale")


@pytest.mark.parametrize(
    ("skew", "expected"), [(-31, "stale"), (-29, b""), (29, b""), (31, "stale")]
)
def test_clocks_may_be_half_a_minute_apart(skew, expected):
    assert outcome(channel(), channel().seal(4, b"", A, B, NOW + skew * SECOND)) == expected


def test_a_restart_does_not_open_it_to_replays():
    data = channel().seal(4, b"", A, B, NOW - SECOND)
    assert outcome(channel(started=NOW), data) == "stale"


def test_it_goes_on_after_the_clocks_are_set_back():
    sender, receiver = channel(), channel()
    for now in (NOW, NOW - 3600 * SECOND, NOW - 3599 * SECOND):
        assert outcome(receiver, sender.seal(4, b"", A, B, now), now=now) == b""
