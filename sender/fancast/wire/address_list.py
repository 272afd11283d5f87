"""Source-multicast's AL SIDs: an AL.Header, and blocks that each open with an AL.Header.AB."""

import enum
import itertools
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.endpoint import MAX_PREFIX_SIZE, Endpoint
from fancast.wire import ip
from fancast.wire.ipv6 import MalformedError

SID_LEN = 16

# A part of a list, with all that routers add to it, fits the smallest MTU.
MAX_PART_ADDRESSES = 256
MAX_PART_SIDS = 40

_HEADER = struct.Struct("!4B3I")
_BLOCK = struct.Struct("!BBHHB9x")
_HEADER_TYPE, _BLOCK_TYPE = 0x02, 0x03
_SMALLEST_PREFIX = 4
_MOST_IN_BLOCK = {4: 96, 6: 32}


class AddressType(enum.IntEnum):
    NONE = 0
    IPV6 = 1
    IPV4 = 2
    IPV6_PREFIX = 3
    IPV4_PREFIX = 4
    HYBRID = 5
    RESULTS = 6  # a block with a byte for each address
    SENDER = 7  # a block with the sender's address


class Refusal(enum.IntEnum):
    """A result that is no BFR-id."""

    NO_ACR = 0
    DENIED = 128
    TABLE_FULL = 129
    NO_ANSWER = 130


_VERSIONS = {1: 6, 2: 4, 3: 6, 4: 4}


class Block(NamedTuple):
    """Addresses of one type, each with its port. A prefix stands for every address in it."""

    entries: tuple[Endpoint, ...]
    size: int = 1  # of each prefix, or 1

    @property
    def type(self) -> AddressType:
        return AddressType(1 + (self.entries[0].address.version == 4) + 2 * (self.size > 1))

    def members(self) -> Iterator[Endpoint]:
        for address, port in self.entries:
            yield from (Endpoint(address + number, port) for number in range(self.size))

    def pack(self) -> bytes:
        addresses, ports = zip(*self.entries, strict=True)
        common = ports[0] if len(set(ports)) == 1 else 0
        length = addresses[0].max_prefixlen + 1 - self.size.bit_length()
        packed = _BLOCK.pack(_BLOCK_TYPE, self.type, len(ports), common, length)
        packed += _padded(b"".join(address.packed for address in addresses))
        return packed if common else packed + _padded(struct.pack(f"!{len(ports)}H", *ports))


@dataclass(frozen=True, slots=True)
class AddressList:
    """One packet's part of an operation's addresses."""

    blocks: tuple[Block, ...] = ()
    total: int = 0  # Address Number: of the whole operation
    end: int = 0  # End Address Number, which names the part
    origin: int = 0  # the sender's IPv4 address; in an acknowledgement, its tuple's own number
    pace: int = 0  # in an acknowledgement, the fewest seconds between refreshes
    results: bytes = b""
    sender: IPv6Address | None = None

    def members(self) -> list[Endpoint]:
        return [member for block in self.blocks for member in block.members()]

    def pack(self) -> bytes:
        blocks = [block.pack() for block in self.blocks]
        if self.results:
            header = _BLOCK.pack(_BLOCK_TYPE, AddressType.RESULTS, len(self.results), 0, 0)
            blocks.append(header + _padded(self.results))
        if self.sender:
            blocks.append(
                _BLOCK.pack(_BLOCK_TYPE, AddressType.SENDER, 1, 0, 0) + self.sender.packed
            )
        fields = (_type_of(self.blocks), len(blocks), self.pace, self.total, self.end, self.origin)
        return _HEADER.pack(_HEADER_TYPE, *fields) + b"".join(blocks)

    @classmethod
    def unpack(cls, sids: Sequence[bytes]) -> "AddressList":
        kind, address_type, count, pace, total, end, origin = _HEADER.unpack(sids[0])
        if kind != _HEADER_TYPE:
            raise MalformedError("bad_header", "not an AL.Header")
        reader = _Reader(b"".join(sids[1:]))
        blocks, results, sender = [], b"", None
        for _ in range(count):
            kind, block_type, number, port, length = _BLOCK.unpack(reader.take(SID_LEN))
            if kind != _BLOCK_TYPE or not number:
                raise MalformedError("bad_header", "not an AL.Header.AB")
            if block_type == AddressType.RESULTS:
                results = reader.take(number)
            elif block_type == AddressType.SENDER:
                sender = IPv6Address(reader.take(SID_LEN))
            else:
                blocks.append(_unpack_block(reader, block_type, number, port, length))

        listed = sum(len(block.entries) * block.size for block in blocks)
        if reader.data or listed > min(end, MAX_PART_ADDRESSES) or end > total:
            raise MalformedError("bad_length", "the counts do not agree with the addresses")
        if address_type != _type_of(blocks) or (blocks and len(results) not in (0, listed)):
            raise MalformedError("bad_header", "the AL.Header does not agree with its blocks")
        return cls(tuple(blocks), total, end, origin, pace, results, sender)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data = data

    def take(self, length: int) -> bytes:
        """And the padding that fills its last SID."""
        if length > len(self.data):
            raise MalformedError("truncated", "an address block is cut short")
        taken, self.data = self.data[:length], self.data[length + -length % SID_LEN :]
        return taken


def _unpack_block(reader: _Reader, block_type: int, count: int, port: int, length: int) -> Block:
    if block_type not in _VERSIONS:
        raise MalformedError("bad_header", f"no address block has the type {block_type}")
    version = _VERSIONS[block_type]
    host_bits = 8 * ip.ADDRESS_LEN[version] - length
    is_prefix = block_type >= AddressType.IPV6_PREFIX
    if not (0 < host_bits < MAX_PREFIX_SIZE.bit_length() if is_prefix else host_bits == 0):
        raise MalformedError("bad_length", f"a block of that type cannot have the length {length}")
    addresses = ip.unpack_addresses(reader.take(count * ip.ADDRESS_LEN[version]), version, count)
    ports = (port,) * count if port else struct.unpack(f"!{count}H", reader.take(2 * count))
    if not all(ports) or any(int(a) % 2**host_bits or not ip.is_routable(a) for a in addresses):
        raise MalformedError("bad_address", "an address or a port cannot be a receiver's")
    return Block(tuple(map(Endpoint, addresses, ports)), 2**host_bits)


def _type_of(blocks: Sequence[Block]) -> AddressType:
    types = {block.type for block in blocks}
    return AddressType.HYBRID if len(types) > 1 else next(iter(types), AddressType.NONE)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % SID_LEN)


def cut(members: Iterable[Endpoint], origin: int = 0) -> list[AddressList]:
    """A list in parts, one for each packet. Even an empty list has one."""
    parts: list[list[Block]] = [[]]
    sids = addresses = 0
    for block in _blocks(members):
        cost, count = len(block.pack()) // SID_LEN, len(block.entries) * block.size
        sids, addresses = sids + cost, addresses + count
        if sids > MAX_PART_SIDS or addresses > MAX_PART_ADDRESSES:
            parts.append([])
            sids, addresses = cost, count
        parts[-1].append(block)
    ends = list(itertools.accumulate(sum(len(b.entries) * b.size for b in part) for part in parts))
    return [
        AddressList(tuple(p), ends[-1], end, origin) for p, end in zip(parts, ends, strict=True)
    ]


def _blocks(members: Iterable[Endpoint]) -> Iterator[Block]:
    by_kind: dict[tuple[int, int], list[Endpoint]] = defaultdict(list)
    for first, size in _runs(members):
        by_kind[first.address.version, size].append(first)
    for (version, size), entries in sorted(by_kind.items()):
        entries.sort(key=lambda member: (int(member.address), member.port))
        most = min(_MOST_IN_BLOCK[version], MAX_PART_ADDRESSES // size)
        yield from (
            Block(tuple(entries[at : at + most]), size) for at in range(0, len(entries), most)
        )


def _runs(members: Iterable[Endpoint]) -> Iterator[tuple[Endpoint, int]]:
    """Members that fill a prefix, all with one port, become its first and its size."""
    keyed = sorted((m.address.version, m.port, int(m.address), m) for m in members)
    at = 0
    while at < len(keyed):
        version, port, number, first = keyed[at]
        size = min(number & -number or MAX_PREFIX_SIZE, MAX_PREFIX_SIZE)
        while size > 1 and [k[:3] for k in keyed[at + size - 1 : at + size]] != [
            (version, port, number + size - 1)
        ]:
            size //= 2
        size = size if size >= _SMALLEST_PREFIX else 1
        yield first, size
        at += size
