"""Packets into and out of the testbed's router."""

from support import spec
from support.spec import NOTICE, REQUEST, RESPONSE, receiver, router
from support.testbed import ROUTER, SENDER

A1, A2, B1, B2, C1 = (f"2001:db8:{n}" for n in ("a::1", "a::2", "b::1", "b::2", "c::1"))
RA, RA2, RB = "2001:db8:a::100", "2001:db8:a::200", "2001:db8:b::100"
BACK, NOWHERE, FORBIDDEN = "2001:db8:5::1", "2001:db8:dead::1", "2001:db9::1"
PAYLOAD = b"an odd number of bytes."
NONCE = 0x0123456789ABCDEF
UNREACHABLE, TOO_BIG, TIME_EXCEEDED, PARAMETER_PROBLEM = 1, 2, 3, 4


def data(entries, to=ROUTER, payload=PAYLOAD, **more):
    return spec.data(SENDER, to, entries, payload, **more)


def onward(entries, to, delivery, **more):
    return data(entries, to, delivery=delivery, hop_limit=63, **more)


def plain(to, port, payload=PAYLOAD, hop_limit=63, **more):
    return spec.unicast(SENDER, to, port, payload, hop_limit=hop_limit, **more)


def notice(entries, marks):
    return spec.data(ROUTER, SENDER, entries, PAYLOAD, delivery=marks, flags=NOTICE)


def request(target, hop_count=0, **more):
    return spec.discovery(SENDER, target, target, REQUEST, hop_count, NONCE, **more)


def response(target, hop_count, **more):
    return spec.discovery(ROUTER, SENDER, target, RESPONSE, hop_count, NONCE, **more)


TWO = [router(ROUTER), receiver(A1, 5001), receiver(B1, 5002)]
GOOD = data(TWO)
GOOD_COPIES = [plain(A1, 5001), plain(B1, 5002)]
