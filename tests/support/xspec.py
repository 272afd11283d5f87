"""Xcast (RFC 5058), IGMP, MLD and the agents' messages, with none of the product's code."""

import hashlib
import hmac
import struct
import time
from ipaddress import ip_address

from support import spec
from support.spec import packed

A, X = 0x08, 0x04
ALL_XCAST = {4: "224.0.0.254", 6: "ff02::114"}
IS_IN, IS_EX, TO_IN, TO_EX, ALLOW, BLOCK = range(1, 7)
HELLO, PROBE, PROBE_ANSWER, REQUEST, REPLY = range(1, 6)


def version_of(address):
    return ip_address(address).version


def padded(data, size):
    return data + bytes(-len(data) % size)


def header(addresses, marks=None, *, ports=None, dscps=None, flags=0, channel=0, payload_type=17):
    """Figures 4 to 7. `marks` is the bitmap as text, such as "101"."""
    count, size = len(addresses), 4 if version_of(addresses[0]) == 4 else 8
    marks = "1" * count if marks is None else marks
    marks = marks.ljust(-(-max(count, len(marks)) // (8 * size)) * 8 * size, "0")
    lists = int(marks, 2).to_bytes(len(marks) // 8) + b"".join(map(packed, addresses))
    lists += padded(bytes(dscp << 2 for dscp in dscps or ()), size)
    flags |= 0x10 | (0x02 if dscps else 0)
    if size == 4:
        lists += padded(struct.pack(f"!{count}H", *ports), 4) if ports else b""
        fields = (flags | bool(ports), count, 0, channel, payload_type, 3 + len(lists) // 4, 0)
        return spec.with_checksum(struct.pack("!BBHIBBH", *fields) + lists, 2)
    fields = (60 if ports else payload_type, 2 + len(lists) // 8, 254, 0, flags, count, 0)
    routing = struct.pack("!6BH", *fields) + channel.to_bytes(16) + lists
    return spec.with_checksum(routing, 6) + (spec.ports_header(ports) if ports else b"")


def xcast(
    source,
    addresses,
    payload,
    marks=None,
    *,
    port=5004,
    source_port=4000,
    hop_limit=64,
    tos=0,
    **fields,
):
    """`payload` is a UDP payload, unless `payload_type` says otherwise."""
    to = ALL_XCAST[version_of(source)]
    if "payload_type" not in fields:
        payload = spec.udp(source, to, 0 if fields.get("ports") else port, payload, source_port)
    body = header(addresses, marks, **fields) + payload
    return spec.ip(source, to, 253 if version_of(source) == 4 else 43, body, hop_limit, tos)


def notice(router, source, addresses, payload, marks, mtu=0, source_port=4000, **fields):
    is_ipv4 = version_of(source) == 4
    body = header(addresses, marks, payload_type=17 if is_ipv4 else 59, **fields)
    return spec.ip(
        router,
        source,
        253 if is_ipv4 else 43,
        body + spec.udp(router, source, mtu, payload, source_port),
    )


def udp(source, destination, port, payload, source_port=4000, **fields):
    datagram = spec.udp(source, destination, port, payload, source_port)
    return spec.ip(source, destination, 17, datagram, **fields)


def ip_in_ip(source):
    return 4 if version_of(source) == 4 else 41


def tunnelled(source, destination, packet, **fields):
    return spec.ip(source, destination, ip_in_ip(source), packet, **fields)


def membership(source, destination, message, hop_limit=1, alert=True):
    """An IGMP or MLD message whose checksum is still zero, in its packet."""
    if version_of(source) == 4:
        options = bytes.fromhex("94040000") * alert
        return spec.ipv4(
            source, destination, 2, spec.with_checksum(message, 2), hop_limit, 0xC0, options=options
        )
    message = spec.with_checksum(
        message, 2, spec.pseudo_header(source, destination, len(message), 58)
    )
    body = bytes.fromhex("3a00 05020000 0100") * alert + message
    return spec.ipv6(source, destination, 0 if alert else 58, body, hop_limit, 0x6C00_0000)


def report(source, *records, **how):
    """IGMPv3 or MLDv2. A record is its type, its group and then its sources."""
    kind, to = (0x22, "224.0.0.22") if version_of(source) == 4 else (143, "ff02::16")
    message = struct.pack("!B5xH", kind, len(records))
    for record_type, group, *sources in records:
        message += struct.pack("!BxH", record_type, len(sources))
        message += b"".join(map(packed, (group, *sources)))
    return membership(source, to, message, **how)


def _old_message(kind, code, group):
    start = (
        struct.pack("!BB2x", kind, code)
        if version_of(group) == 4
        else struct.pack("!B3xH2x", kind, code)
    )
    return start + packed(group)


def old_report(source, group, igmp_type=0x16, **how):
    kind = igmp_type if version_of(source) == 4 else 131
    return membership(source, group, _old_message(kind, 0, group), **how)


def leave(source, group):
    kind, to = (0x17, "224.0.0.2") if version_of(source) == 4 else (132, "ff02::2")
    return membership(source, to, _old_message(kind, 0, group))


def query(source, group=None, *sources, code=100, flags=2, interval=125, old=False):
    kind, none, to = (
        (0x11, "0.0.0.0", "224.0.0.1") if version_of(source) == 4 else (130, "::", "ff02::1")
    )
    message = _old_message(kind, code, group or none)
    if not old:
        message += struct.pack("!BBH", flags, interval, len(sources)) + b"".join(
            map(packed, sources)
        )
    return membership(source, group or to, message)


def signed(key, kind, body, source, destination, stamp=None, sender=7):
    stamp = time.time_ns() if stamp is None else stamp
    message = b"fcst" + struct.pack("!BB2xQQ", 1, kind, sender, stamp) + body
    covered = bytes([version_of(source)]) + packed(source) + packed(destination) + message
    return message + hmac.new(key, covered, hashlib.sha256).digest()[:16]


def message(key, kind, body, source, destination, **how):
    return udp(source, destination, 1021, signed(key, kind, body, source, destination, **how), 1021)


def hello(roles, hold, mac, router):
    return struct.pack("!BxI", roles, round(hold * 1000)) + mac + packed(router)


def registration(router, lifetime, *channels, mtu=1500, flags=0):
    """A channel is a source, or None, and a group."""
    body = struct.pack("!BxHI", flags, mtu, lifetime) + packed(router)
    for source, group in channels:
        body += packed(group) + (packed(source) if source else bytes(len(packed(group))))
    return body
