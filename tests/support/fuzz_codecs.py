"""Fuzzes the Python codecs, and the senders' handling of what arrives. It takes libFuzzer's flags.

atheris has wheels only for x86-64. Elsewhere the same targets get random damage, with no guidance.
"""

import contextlib
import functools
import random
import sys
import time
from ipaddress import ip_address

try:
    import atheris
except ImportError:
    atheris = None

with atheris.instrument_imports(["fancast"]) if atheris else contextlib.nullcontext():
    from fancast import Endpoint
    from fancast.protocols import SCHEMES
    from fancast.scheme import Host, Incoming, NextHop, Route
    from fancast.wire import (
        ccsm,
        channel,
        ip,
        ipv4,
        ipv6,
        meadcast,
        membership,
        oasis,
        ports,
        xcast,
    )
    from fancast.wire import source_multicast as sm
    from fancast.wire.ipv6 import MalformedError

from support import corpus

VERSIONS = (4, 6)
# What these unpack, they must pack again to something that unpacks the same.
ROUND_TRIPS = [
    *(codec.unpack for codec in (ipv4.Header, ipv6.Header, meadcast.Header, sm.Message)),
    *(codec.unpack for codec in (ccsm.Header, ccsm.Body)),
    *(codec.unpack for codec in (oasis.Header, oasis.Update, oasis.Question, oasis.Answer)),
    *(
        functools.partial(codec.unpack, version=version)
        for codec in (xcast.Header, channel.Hello)
        for version in VERSIONS
    ),
]
READERS = [
    channel.Envelope.unpack,
    ipv6.IcmpReport.unpack,
    ipv4.unpack_too_big,
    xcast.find_header,
    lambda data: membership.unpack(ip.Packet.unpack(data)),
    lambda data: ports.unpack(data, 8),
    *(
        functools.partial(read, version=version)
        for read in (xcast.unpack_notice, channel.Registration.unpack)
        for version in VERSIONS
    ),
]
# Where a header may start: after IP, after UDP, and after the channel's envelope.
OFFSETS = (0, 20, 28, 40, 48, 52, 72)


def schemes():
    source, gateway = ip_address(corpus.SENDER), ip_address(corpus.ROUTER)
    hop = NextHop(source, 1500, gateway)
    host = Host(4000, lambda _: Route(source, 1500), next_hop=lambda _: hop)
    made = [create(host, {}) for create in SCHEMES.values()]
    for scheme in made:
        for address in corpus.IPV6.at("a", 1, 2):
            scheme.add(Endpoint(ip_address(address), 5004), 0.0)
        scheme.poll(0.0)
    return made


def check(data):
    for part in (data[offset:] for offset in OFFSETS):
        for unpack in ROUND_TRIPS:
            try:
                value = unpack(part)
            except MalformedError:
                continue
            assert unpack(value.pack()).pack() == value.pack(), value
        for read in READERS:
            with contextlib.suppress(MalformedError):
                read(part)
    for scheme in SENDERS:
        for header, router, start in (
            (43, corpus.ROUTER, 40),
            (58, corpus.ROUTER, 0),
            *((protocol, "198.18.0.2", at) for protocol, at in ((253, 20), (1, 0))),
        ):
            if header in (43, 58, *scheme.ipv4_protocols):
                scheme.receive(Incoming(header, ip_address(router), data[start:]), 0.0)


def seeds():
    packets = corpus.everything()
    errors = (bytes.fromhex("0200 0000 00000500"), bytes.fromhex("0304 0000 00000500"))
    return packets + [errors[p[0] >> 4 == 4] + p for p in packets]


def run_unguided(flags):
    rng, packets = random.Random(int(flags["-seed"])), corpus.everything()
    deadline = time.monotonic() + float(flags.get("-max_total_time", "inf"))
    runs = 0
    while runs < int(flags.get("-runs", 2**62)) and time.monotonic() < deadline:
        check(corpus.damage(rng.choice(packets), rng))
        runs += 1
    print(f"Done {runs} runs", file=sys.stderr)


SENDERS = schemes()

if __name__ == "__main__" and atheris:
    for number, seed in enumerate(seeds()):
        with open(f"{sys.argv[1]}/seed-{number}", "wb") as file:  # noqa: PTH123
            file.write(seed)
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
elif __name__ == "__main__":
    run_unguided(dict(flag.split("=") for flag in sys.argv[2:]))
