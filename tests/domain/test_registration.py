"""Messages to one real agent: what it answers, and what must change nothing."""

import itertools
import time
from ipaddress import ip_address

import pytest

from fanlab.waiting import wait_until
from support import routers, spec, xspec
from support.capture import Capture, upper
from support.xbed import IPV4, XcastBed, fields
from support.xspec import HELLO, REPLY, REQUEST

pytestmark = pytest.mark.kernel

_numbers = itertools.count(1)


@pytest.fixture(scope="module")
def bed(make_module_lab):
    return XcastBed(make_module_lab(datapath="xdp", **fields()), "xdp")


@pytest.fixture
def group(family):
    return str(ip_address(family.group) + next(_numbers))


def registered(bed, group):
    return [
        (c["source"], *c["routers"])
        for c in bed.report()["xcast"]["registered"]
        if c["group"] == group
    ]


def request(f, key, group, lifetime=600, **how):
    router = f.at("a", 1)[0]
    body = xspec.registration(router, lifetime, (f.sender, group))
    return xspec.message(key, REQUEST, body, router, f.sender, **how)


def test_a_request_for_a_host_of_ours_is_answered_and_goes_no_further(bed, family, group):
    f, router = family, family.at("a", 1)[0]
    taps = {
        h: Capture(bed.lab, h, keep=lambda p: upper(p)[1][8:14] in (b"fcst\1\4", b"fcst\1\5"))
        for h in "as"
    }
    bed.tell("a", request(f, bed.key, group))
    assert registered(bed, group) == [(f.sender, router)]
    (reply,) = (upper(packet)[1][8:] for packet in taps["a"].read())
    sender, stamp = int.from_bytes(reply[8:16]), int.from_bytes(reply[16:24])
    body = xspec.registration(router, 600, (f.sender, group))
    assert reply == xspec.signed(bed.key, REPLY, body, f.router, router, stamp, sender)
    assert taps["s"].read() == []


def test_a_request_for_a_host_further_on_is_routed(bed, family, group):
    router, source = family.at("a", 1)[0], family.at("c", 1)[0]
    tap = Capture(bed.lab, "c", keep=lambda packet: str(spec.destination_of(packet)) == source)
    body = xspec.registration(router, 600, (source, group))
    bed.captures["a"].socket.send(
        bed.frame(xspec.message(bed.key, REQUEST, body, router, source), "a")
    )
    wait_until(tap.read, "the request")


def test_a_registration_expires(bed, family, group):
    bed.tell("a", request(family, bed.key, group, lifetime=1))
    assert registered(bed, group)
    wait_until(lambda: not registered(bed, group), "its end")
    packet = xspec.udp(family.sender, group, 5004, b"")
    bed.check(packet, "no_listeners", [], send=bed.send_to_group("s"))


def test_a_replayed_request_does_not_bring_a_registration_back(bed, family, group):
    join = request(family, bed.key, group)
    bed.tell("a", join)
    bed.tell("a", request(family, bed.key, group, lifetime=0))
    bed.tell("a", join, "replayed")
    assert registered(bed, group) == []


def test_a_forged_or_stale_request_is_counted_and_changes_nothing(bed, family, group):
    bed.tell("a", request(family, b"another key", group), "bad_signature")
    bed.tell("a", request(family, bed.key, group, stamp=time.time_ns() - 60 * 10**9), "stale")
    assert registered(bed, group) == []
    bed.tell("a", request(family, bed.key, group))
    bed.tell("a", request(family, b"another key", group, lifetime=0), "bad_signature")
    assert registered(bed, group)
    assert any("another key" in hint for hint in bed.report()["hints"])


def test_a_malformed_or_forbidden_request_is_counted_and_changes_nothing(bed, family, group):
    f, router = family, family.at("a", 1)[0]
    before = bed.report()["xcast"]["registered"]
    cases = [
        ("bad_length", xspec.registration(router, 600, (None, group))[:-1]),
        ("bad_length", xspec.registration(router, 600)),
        ("bad_address", xspec.registration(router, 600, (None, group), (None, f.sender))),
        ("bad_address", xspec.registration(group, 600, (None, group))),
        ("bad_header", xspec.registration(router, 600, (None, group), mtu=100)),
        ("router_denied", xspec.registration(f.forbidden, 600, (None, group))),
        ("source_required", xspec.registration(router, 600, (None, f.ssm_group))),
        ("not_sources_router", xspec.registration(router, 600, (f.at("c", 1)[0], group))),
    ]
    for outcome, body in cases:
        bed.tell("a", xspec.message(bed.key, REQUEST, body, router, f.router), outcome)
    bed.tell("a", xspec.udp(router, f.router, 1021, b"fcst"), "truncated")
    assert bed.report()["xcast"]["registered"] == before


def test_a_host_cannot_announce_itself_as_a_router(bed, family):
    f, to = family, family.at("c", 1, 2)
    body = xspec.hello(7, 3600, bed.captures["c"].mac, f.host("c"))
    all_routers = "224.0.0.2" if f.version == 4 else "ff02::2"
    bed.tell(
        "c",
        xspec.message(b"a guess", HELLO, body, f.link_address("c"), all_routers),
        "bad_signature",
    )
    copies = [("c", xspec.udp(f.sender, address, 5004, b"", hop_limit=63)) for address in to]
    bed.check(xspec.xcast(f.sender, to, b""), "replicated", copies)


def test_a_key_is_changed_by_reloads_and_a_bad_one_changes_nothing(make_xbed):
    bed, new = make_xbed(), b"n" * 32
    key_file = bed.lab.directory / "domain.key"
    for content, log, outcomes in (
        (b"short", "the last good configuration stays", ("accepted", "bad_signature")),
        (new + b"\n" + bed.key, "reloaded", ("accepted", "accepted")),
        (new, "reloaded", ("bad_signature", "accepted")),
    ):
        key_file.write_bytes(content)
        routers.hang_up(bed.agent, log)
        for key, outcome in zip((bed.key, new), outcomes, strict=True):
            bed.tell("a", request(IPV4, key, IPV4.group), outcome)
