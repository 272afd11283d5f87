"""NAT between two routers breaks their signatures, and the hint blames NAT and not the key."""

from ipaddress import ip_address

import pytest

from fancast.wire.channel import Envelope, Hello, Kind, Role, is_signed
from fancastd import show
from fancastd.domain.translation import MOST_GUESSES, MOST_PAIRS, Translations
from fanlab.waiting import wait_until
from support.machines import machines

KEY = b"k" * 32
A, B, PUBLIC = map(ip_address, ("2001:db8::a", "2001:db8::b", "2001:db8::99"))


def verdict(kind, body, key, signed_for, seen_as, known=()):
    translations = Translations(lambda data, *pair: is_signed(data, KEY, *pair))
    translations.routers = known
    translations.on_bad_signature(Envelope(kind, 1, 1, body).pack(key, *signed_for), *seen_as, 0)
    (row,) = translations.describe()
    return row["translated"]


def test_a_known_routers_address_in_place_of_either_one_shows_nat():
    assert verdict(Kind.PROBE, b"", KEY, (A, B), (PUBLIC, B), known=[A])
    assert verdict(Kind.PROBE, b"", KEY, (A, PUBLIC), (A, B), known=[PUBLIC])


def test_a_wrong_key_is_not_taken_for_nat():
    hello = Hello(Role.ASKS, 1, bytes(6), A).pack()
    assert not verdict(Kind.HELLO, hello, b"another key", (A, B), (A, B), known=[A, B, PUBLIC])
    on_link = (ip_address("fe80::1"), ip_address("ff02::2"))
    assert not verdict(Kind.HELLO, hello, b"another key", on_link, on_link)


def test_a_flood_of_forgeries_costs_bounded_memory_and_work():
    tried = []
    translations = Translations(lambda *guess: tried.append(guess))
    translations.routers = [A + number for number in range(4096)]
    forged = Envelope(Kind.PROBE, 1, 1, b"").pack(b"another key", A, B)
    for number in range(1000):
        translations.on_bad_signature(forged, PUBLIC + number, B, number / 1000)
    assert (len(translations.describe()), len(tried)) == (MOST_PAIRS, MOST_GUESSES)


@pytest.mark.kernel
def test_both_routers_are_told_of_nat_and_neither_of_the_key(tmp_path):
    with machines(tmp_path, 3) as (inner, nat, outer):
        inner.connect("eth0", ["10.0.0.2/24"], nat, "in", ["10.0.0.1/24"])
        outer.connect("eth0", ["198.51.100.2/24"], nat, "out", ["198.51.100.1/24"])
        inner.ip("route add default via 10.0.0.1")
        nat.forward()
        nat.shell(
            "nft 'table ip nat {"
            " chain out { type nat hook postrouting priority 100; oif out masquerade; };"
            " chain in { type nat hook prerouting priority -100; iif out dnat to 10.0.0.2; }; }'"
        )
        for router, far_end in ((inner, "198.51.100.2"), (outer, "198.51.100.1")):
            router.forward()
            tunnel = {"to": far_end, "prefixes": ["192.0.2.0/24"]}
            router.write(
                {
                    "interfaces": ["eth0"],
                    "protocols": ["xcast"],
                    "datapath": "tc",
                    "allow": {"senders": ["0.0.0.0/0"], "receivers": ["0.0.0.0/0"]},
                    "domain": {"key_file": str(router.key_file), "tunnels": [tunnel]},
                }
            )
            router.agent.start()

        def report(router):
            with router.inside():
                return show.report(router.agent.state)

        def is_refused_by_both():
            return all("bad_signature" in str(report(r)["messages"]) for r in (inner, outer))

        wait_until(is_refused_by_both, "a refusal at each end")
        for router in (inner, outer):
            (hint,) = report(router)["hints"]
            assert hint.startswith("NAT has changed the addresses of messages from 198.51.100.")
            assert "key" not in hint
            assert not any(tunnel["up"] for tunnel in report(router)["tunnels"])
