"""Source-multicast's packets as docs/source-multicast.md draws them, with no code of ours."""

import struct

from support import spec, xspec
from support.spec import packed
from support.xspec import padded

START = "5f00:0:0:fca5::1"
NOTIFICATION, ADDITION, DELETION, ACK, REFRESH, END, DISCOVERY, REMOVAL = range(1, 9)
IPV6, IPV4, IPV6_PREFIX, IPV4_PREFIX, HYBRID, RESULTS, SENDER = range(1, 8)
APPENDED = 2


def srh(*sids, next_header=59, tag=0, tlvs=b""):
    """RFC 8754. The SIDs are given in the order of their use, and stored last first."""
    joined = b"".join(sids)
    segments = [joined[at : at + 16] for at in range(0, len(joined), 16)]
    body, last = b"".join(reversed(segments)) + tlvs, len(segments) - 1
    return struct.pack("!6BH", next_header, len(body) // 8, 4, last, last, 0, tag) + body


def bit_string(*bfr_ids):
    return (2**127 + sum(2 ** (number - 1) for number in bfr_ids)).to_bytes(16)


def ms_header(operation, serial, mark, *, seq=None, status=0, mtu=0):
    """For serials below 15, SEQ is the serial."""
    seq = {NOTIFICATION: 0xFF, REMOVAL: 0xF0}.get(operation, serial) if seq is None else seq
    return struct.pack("!4BHHQ", 1, operation, seq, status, serial, mtu, mark)


def al_header(address_type, blocks, total, end=None, origin="0.0.0.0", pace=0):
    fields = (2, address_type, blocks, pace, total, total if end is None else end)
    return struct.pack("!4B2I", *fields) + packed(origin)


def block(block_type, addresses, ports, length=None):
    """`ports` is one for all, or a list."""
    length = 8 * len(packed(addresses[0])) if length is None else length
    common, own = (0, ports) if isinstance(ports, list) else (ports, [])
    header = struct.pack("!BBHHB9x", 3, block_type, len(addresses), common, length)
    listed = padded(b"".join(map(packed, addresses)), 16)
    return header + listed + padded(struct.pack(f"!{len(own)}H", *own), 16)


def results(*values):
    return struct.pack("!BBH12x", 3, RESULTS, len(values)) + padded(bytes(values), 16)


def sender_block(address):
    return struct.pack("!BBH12x", 3, SENDER, 1) + packed(address)


def content(source, destination, identifier, *sids, payload, tag=1, port=5004, **fields):
    """`sids` follow SM.Start. The checksum is over the identifier, which is the last segment."""
    header = srh(packed(START), *sids, next_header=17, tag=tag)
    return spec.ip(
        source, destination, 43, header + spec.udp(source, identifier, port, payload), **fields
    )


def to_scr(source, scr, identifier, payload, **fields):
    return content(source, scr, identifier, packed(identifier), payload=payload, **fields)


def in_core(source, identifier, bfr_ids, payload, **fields):
    sids = (bit_string(*bfr_ids), packed(identifier))
    return content(source, identifier, identifier, *sids, payload=payload, **fields)


def alone(source, destination, *sids, **fields):
    return spec.ip(source, destination, 43, srh(packed(START), *sids), **fields)


def signed(key, source, destination, *sids, route=()):
    """The channel's envelope around the SIDs, without them, in a TLV."""
    sealed = xspec.signed(key, 6, b"".join(sids), source, destination)
    tlvs = bytes([124, 40]) + sealed[:24] + sealed[-16:] + bytes.fromhex("0404 00000000")
    header = srh(packed(START), bit_string(*route) if route else b"", *sids, tlvs=tlvs)
    return spec.ip(source, destination, 43, header)


def sids_of(packet):
    """Those after SM.Start, in the order of their use."""
    return [packet[48 + 16 * index :][:16] for index in reversed(range(packet[43]))]
