"""Valid packets of every kind, for fuzzers to start from, and the damage that they do."""

import struct

from support import cbed, obed, ospec, sbed, spec, sspec, xspec
from support.testbed import ROUTER, SENDER
from support.xbed import FAMILIES, IPV6

PAYLOAD = b"twenty-one bytes long"


def meadcast():
    a, b, c = (IPV6.at(network, 1, 2, 3) for network in "abc")
    entries = [spec.router(ROUTER), spec.receiver(c[0], 5004), spec.receiver(c[1], 5005)]
    entries += [spec.router(a[0], 1), spec.receiver(a[1], 5004), spec.router(a[2], 2)]
    entries += [spec.router(b[0], 1), spec.receiver(b[1], 5004)]
    return [
        spec.data(SENDER, ROUTER, entries, PAYLOAD),
        spec.data(SENDER, c[0], entries[:3], b"", alert=True),
        spec.discovery(SENDER, a[1], a[1], spec.REQUEST, 3, 2**60, 16),
        spec.discovery(SENDER, a[1], a[1], spec.RESPONSE, 3, 2**60),
    ]


def xcast():
    packets = []
    for f in FAMILIES:
        to = [*f.at("a", 1, 2), *f.at("b", 1), *f.at("c", 1, 2), *f.at("tunnel", 1, 2)]
        carried = {"payload_type": xspec.ip_in_ip(f.sender)}
        packets += [
            xspec.xcast(f.sender, to, PAYLOAD),
            xspec.xcast(f.sender, to[:3], b"", ports=[1, 2, 3], dscps=[0, 46, 8], flags=xspec.A),
            xspec.xcast(
                f.sender, [f.router, *to[:2]], cbed.native(f, f.group, f.sender), **carried
            ),
        ]
    return packets


def source_multicast(at_scr, at_acr):
    """For sessions with these identifiers. The first comes from the sender."""
    return [
        sspec.to_scr(SENDER, ROUTER, at_scr, PAYLOAD),
        sspec.in_core(sbed.FAR_SENDER, at_acr, [1, 2, 3, 64, 121, 124], PAYLOAD, tag=9),
        sspec.in_core(sbed.FAR_SENDER, at_acr, [1], b""),
    ]


def ccsm(mgis):
    return [
        cbed.ccsm(mgi, cbed.native(f, f.group), flags=flags)
        for mgi in mgis
        for f, flags in zip(FAMILIES, (0, cbed.UP), strict=True)
    ]


def oasis():
    lists = (
        [obed.prefix(bits) for bits in ("0001", "0011", "1000", "0010", "1100", "0000")],
        [obed.prefix("0100", 1)],
    )
    return [
        *(
            ospec.oasis(cbed.ORIGIN, ROUTER, listed, cbed.native(f, f.group))
            for listed in lists
            for f in FAMILIES
        ),
        ospec.oasis(cbed.ORIGIN, ROUTER, lists[1], cbed.INNER, coding=(7, 1), trail=[cbed.A]),
    ]


def messages():
    identifier, key = "200::1", bytes(32)
    operation = sbed.request(identifier, sspec.NOTIFICATION, 1, IPV6.at("a", 1, 2), [1, 2])
    packets = [
        sspec.alone(SENDER, ROUTER, *operation),
        sspec.signed(key, SENDER, ROUTER, *operation),
    ]
    for f in FAMILIES:
        host, bodies = f.link_address("s"), {}
        packets += [
            xspec.report(host, (xspec.TO_EX, f.group, f.sender)),
            xspec.leave(host, f.group),
        ]
        packets += [xspec.query(host, f.group, f.sender), xspec.old_report(host, f.group)]
        bodies[xspec.HELLO] = xspec.hello(1, 3.5, bytes(6), f.router)
        bodies[xspec.REQUEST] = xspec.registration(f.router, 60, (f.sender, f.group))
        bodies[ospec.JOIN] = obed.prefix("0000") + obed.prefix("0001") + ospec.group_key(f.group)
        packets += [
            xspec.message(key, kind, body, f.sender, f.router, stamp=1)
            for kind, body in bodies.items()
        ]
    return packets


def everything():
    sessions = source_multicast("200::1", "200::2")
    return [*meadcast(), *xcast(), *sessions, *ccsm([1]), *oasis(), *messages()]


def damage(packet, rng):
    """The source address stays, and lengths and checksums are mostly put right again."""
    is_ipv4 = packet[0] >> 4 == 4
    start, data = (20 if is_ipv4 else 40), bytearray(packet)
    for _ in range(rng.choice([0, 1, 1, 1, 1, 2, 2, 3, 6])):
        near = rng.randrange(start, min(start + rng.choice([8, 32, 2000]), len(data)))
        at = rng.choice([near] * 9 + [rng.choice([1, 6, 8, 9] if is_ipv4 else [1, 3, 6, 7, 39])])
        how = rng.randrange(12)
        if how < 4:
            data[at] ^= 1 << rng.randrange(8)
        elif how < 7:
            data[at] = rng.choice([0, 1, 2, 4, 17, 41, 43, 59, 60, 64, 65, 127, 128, 254, 255])
        elif how < 9:
            data[at] = rng.randrange(256)
        elif how == 9:
            size = rng.choice([4, 12, 16])
            to = max(start, near - size * rng.randint(1, 3))
            data[to : to + len(data[near : near + size])] = data[near : near + size]
        elif how == 10:
            del data[max(near, 48) :]
        else:
            data += rng.randbytes(rng.randint(1, 16))
    if rng.randrange(8):
        struct.pack_into("!H", data, *((2, len(data)) if is_ipv4 else (4, len(data) - 40)))
    if rng.randrange(8):
        _mend_checksums(data, is_ipv4)
    return bytes(data)


def _mend_checksums(data, is_ipv4):
    """IPv4's and Xcast's, each as its start, its length and the place of its field."""
    headers = [(0, 20, 10), (20, data[29] * 4, 2)] if is_ipv4 else []
    headers += [(40, data[41] * 8 + 8, 6)] if not is_ipv4 and data[42:44] == b"\xfe\0" else []
    for start, length, at in headers:
        if length >= 12 and start + length <= len(data):
            header = spec.edit(bytes(data[start : start + length]), at, bytes(2))
            data[start : start + length] = spec.with_checksum(header, at)
