"""Packets written out from the specification, with none of the product's code."""

import struct
from ipaddress import ip_address

REQUEST, RESPONSE, NOTICE = 0x80, 0x40, 0x20
ROUTER_ALERT = bytes.fromhex("2b00 0502ffdf 0100")
BROADCAST_MAC, PRIORITY_TAG = b"\xff" * 6, bytes.fromhex("8100 a000")  # VLAN 0, priority 5


def packed(address):
    return ip_address(address).packed


def internet_sum(data):
    """RFC 1071."""
    total = sum(word for (word,) in struct.iter_unpack("!H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


def pseudo_header(source, destination, length, next_header=17):
    return packed(source) + packed(destination) + struct.pack("!II", length, next_header)


def ipv6(source, destination, next_header, payload, hop_limit=64, first_word=0x6000_0000):
    fixed = struct.pack("!IHBB", first_word, len(payload), next_header, hop_limit)
    return fixed + packed(source) + packed(destination) + payload


def with_checksum(data, offset, before=b""):
    """`before` is summed too, but not sent."""
    return edit(data, offset, struct.pack("!H", 0xFFFF - internet_sum(before + data)))


def ipv4(source, destination, protocol, payload, hop_limit=64, tos=0, flags=0x4000, options=b""):
    size = 20 + len(options)
    fields = (0x40 | size // 4, tos, size + len(payload), 0, flags, hop_limit, protocol, 0)
    header = struct.pack("!BBHHHBBH", *fields) + packed(source) + packed(destination) + options
    return with_checksum(header, 10) + payload


def ip(source, destination, protocol, payload, hop_limit=64, tos=0):
    """Of the addresses' version."""
    if ip_address(source).version == 4:
        return ipv4(source, destination, protocol, payload, hop_limit, tos)
    return ipv6(source, destination, protocol, payload, hop_limit, 0x6000_0000 | tos << 20)


def udp(source, destination, port, payload, source_port=4000):
    header = struct.pack("!HHH", source_port, port, 8 + len(payload))
    total = internet_sum(
        pseudo_header(source, destination, 8 + len(payload)) + header + b"\0\0" + payload
    )
    return header + struct.pack("!H", (0xFFFF - total) or 0xFFFF) + payload


def unicast(source, destination, port, payload, source_port=4000, **fields):
    return ipv6(
        source, destination, 17, udp(source, destination, port, payload, source_port), **fields
    )


def bits(text):
    """A bitmap as the paper prints it, such as "100100"."""
    return int(text.ljust(64, "0"), 2)


def routing_header(addresses, next_header, flags, hop_count, delivery, tags):
    count = len(addresses)
    fixed = (next_header, 2 + 2 * count, 253, 1, count, flags, hop_count, 0, delivery, tags)
    return struct.pack("!8B2Q", *fixed) + b"".join(map(packed, addresses))


def ports_header(slots):
    option = struct.pack(f"!BB{len(slots)}H", 0x5E, 2 * len(slots), *slots)
    padding = -(2 + len(option)) % 8
    option += bytes([1, padding - 2]) + bytes(padding - 2) if padding else b""
    return bytes([17, (2 + len(option)) // 8 - 1]) + option


def router(address, depth=0):
    return (address, depth, True)


def receiver(address, port):
    return (address, port, False)


def data(
    source,
    destination,
    entries,
    payload,
    delivery=None,
    alert=False,
    flags=0,
    source_port=4000,
    **fields,
):
    tags = bits("".join("01"[is_router] for _, _, is_router in entries))
    delivery = tags if delivery is None else bits(delivery)
    body = routing_header([address for address, _, _ in entries], 60, flags, 0, delivery, tags)
    body += ports_header([slot for _, slot, _ in entries])
    body += udp(source, destination, 0, payload, source_port)
    return _with_alert(source, destination, body, alert, fields)


def discovery(
    source, destination, target, flags, hop_count, nonce, padding=0, alert=False, **fields
):
    body = routing_header([target], 59, flags, hop_count, nonce, 0) + bytes(padding)
    return _with_alert(source, destination, body, alert, fields)


def _with_alert(source, destination, body, alert, fields):
    return ipv6(source, destination, 0 if alert else 43, ROUTER_ALERT * alert + body, **fields)


def icmp_error(kind, quoted, value=0):
    """From the ICMPv6 header on, as a raw socket reads it."""
    return struct.pack("!BBHI", kind, 0, 0, value) + quoted[:1232]


def edit(packet, offset, replacement):
    replacement = bytes([replacement]) if isinstance(replacement, int) else replacement
    return packet[:offset] + replacement + packet[offset + len(replacement) :]


def cut(packet, length):
    """Shortened, with an IPv6 length to match."""
    return edit(packet[:length], 4, struct.pack("!H", length - 40))


def routed(packet):
    """As a plain router forwards it."""
    return edit(packet, 7, packet[7] - 1)


def source_of(packet):
    return ip_address(packet[12:16] if packet[0] >> 4 == 4 else packet[8:24])


def destination_of(packet):
    return ip_address(packet[16:20] if packet[0] >> 4 == 4 else packet[24:40])


def hop_limit_of(packet):
    return packet[8 if packet[0] >> 4 == 4 else 7]


def group_mac(packet):
    """RFC 1112 and RFC 2464. None unless the packet is for a group, and has no header of ours."""
    group = destination_of(packet)
    has_srh = group.version == 6 and packet[6] == 43
    if not group.is_multicast or has_srh or str(group) in ("224.0.0.254", "ff02::114"):
        return None
    if group.version == 4:
        return bytes([1, 0, 0x5E, group.packed[1] & 0x7F]) + group.packed[2:]
    return bytes([0x33, 0x33]) + group.packed[12:]


def without_flow_label(by_host):
    """The packets must all have the same one, and not 0."""
    (label,) = {int.from_bytes(p[:4]) & 0xFFFFF for packets in by_host.values() for p in packets}
    assert label
    return {
        host: [edit(p, 1, bytes([p[1] & 0xF0, 0, 0])) for p in packets]
        for host, packets in by_host.items()
    }


def in_udp(entries, payload=b"", marks=None, *, flags=0, hops=0, words=None, source_port=4000):
    """The data of a UDP packet that holds a list. `words` replaces both bitmaps."""
    tags = bits("".join("01"[is_router] for _, _, is_router in entries))
    words = words or (tags if marks is None else bits(marks), tags)
    fixed = b"MC" + struct.pack("!H3BxQQ", source_port, len(entries), flags, hops, *words)
    slots = struct.pack(f"!{len(entries)}H", *(slot for _, slot, _ in entries))
    return fixed + b"".join(packed(address) for address, _, _ in entries) + slots + payload


def lmu(addresses, byte_5, delivery, tags, next_header=17):
    """The LMU dialect's routing header. The maps are text, such as "101"."""
    count, maps = len(addresses), (bits(text) >> 32 for text in (delivery, tags))
    fixed = struct.pack("<6B2xII", next_header, 1 + 2 * count, 253, 0, count, byte_5, *maps)
    return fixed + b"".join(map(packed, addresses))
