"""OASIS's packets as docs/oasis.md draws them, with none of the product's code."""

import functools
import operator
import struct

from support import spec
from support.spec import packed
from support.xspec import padded

DIRECT, CODED = 1, 2
JOIN, LEAVE, QUESTION, ANSWER = range(9, 13)


def tag(router):
    return functools.reduce(operator.xor, struct.unpack("!8H", packed(router)))


def prefix(locator, router, length=80):
    """The first bits of a peer's ID."""
    return packed(locator.partition("/")[0])[:8] + struct.pack("!HBx", tag(router), length)


def header(prefixes, next_header, flags=0, coding=None, trail=()):
    body = padded(b"".join(prefixes), 8) + (struct.pack("!IH2x", *coding) if coding else b"")
    body += padded(b"".join(tag(router).to_bytes(2) for router in trail), 32)
    flags |= CODED if coding else 0
    return (
        bytes([next_header, len(body) // 8, 254, 1, 0x20, flags, len(prefixes), len(trail)]) + body
    )


def oasis(origin, to, prefixes, inner, hop_limit=64, tos=0, next_header=None, **fields):
    next_header = next_header or (4 if inner[0] >> 4 == 4 else 41)
    return spec.ip(origin, to, 43, header(prefixes, next_header, **fields) + inner, hop_limit, tos)


def listed_bits(packet):
    """A packet's prefixes, as the paper prints them."""
    entries = (packet[48 + 12 * index :][:12] for index in range(packet[46]))
    return [f"{int.from_bytes(entry[:10]):080b}"[: entry[10]] for entry in entries]


def group_key(group):
    return packed(group if ":" in group else f"::ffff:{group}")
