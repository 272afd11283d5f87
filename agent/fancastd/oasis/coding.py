"""r-redundancy: a coded datagram is the XOR of r packets, so any one can be rebuilt. No I/O."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import IPv6Address
from typing import NamedTuple

from fancast.wire import ip
from fancast.wire.ipv6 import MalformedError
from fancast.wire.oasis import Coding

FLUSH_AFTER = 0.02  # a block that is not full by then is coded as it is
MAX_BLOCKS = 4096


class Datagram(NamedTuple):
    """A packet of a coded stream, or a coded datagram."""

    origin: IPv6Address
    group: bytes
    coding: Coding
    payload: bytes
    hop_limit: int
    traffic_class: int
    ifindex: int

    @property
    def block(self) -> tuple[IPv6Address, bytes, int]:
        return self.origin, self.group, self.coding.block


def xor(payloads: Iterable[bytes]) -> bytes:
    """Shorter ones count as padded with zeroes."""
    total = length = 0
    for payload in payloads:
        total, length = total ^ int.from_bytes(payload, "little"), max(length, len(payload))
    return total.to_bytes(length, "little")


class Encoder:
    def __init__(self) -> None:
        self._open: dict[object, tuple[float, list[Datagram]]] = {}  # oldest first

    def add(self, datagram: Datagram, r: int, now: float) -> Datagram | None:
        _, members = self._open.setdefault(datagram.block, (now + FLUSH_AFTER, []))
        members.append(datagram)
        return self._close(datagram.block) if datagram.coding.mask >> r - 1 else None

    def deadline(self) -> float | None:
        return next((due for due, _ in self._open.values()), None)

    def poll(self, now: float) -> list[Datagram]:
        return [self._close(block) for block, (due, _) in list(self._open.items()) if due <= now]

    def _close(self, block: object) -> Datagram:
        _, members = self._open.pop(block)
        coding = members[0].coding._replace(mask=sum({each.coding.mask for each in members}))
        hop_limit = min(each.hop_limit for each in members)
        payload = xor(each.payload for each in members)
        return members[0]._replace(coding=coding, payload=payload, hop_limit=hop_limit)


@dataclass
class _Block:
    packets: dict[int, bytes] = field(default_factory=dict)  # by their bits
    coded: dict[int, Datagram] = field(default_factory=dict)  # by their masks


class Decoder:
    def __init__(self) -> None:
        self._blocks: OrderedDict[object, _Block] = OrderedDict()

    def add(self, datagram: Datagram, *, is_coded: bool) -> Iterator[Datagram]:
        """Yields what can now be rebuilt."""
        block = self._blocks.setdefault(datagram.block, _Block())
        if len(self._blocks) > MAX_BLOCKS:
            self._blocks.popitem(last=False)
        mask = datagram.coding.mask
        if is_coded and len(block.coded) < 16:
            block.coded[mask] = datagram
        elif not is_coded and mask.bit_count() == 1:
            block.packets[mask] = datagram.payload
        for mask, coded in list(block.coded.items()):
            missing = mask & ~sum(block.packets)
            if missing.bit_count() > 1:
                continue
            used = [block.packets.pop(bit) for bit in list(block.packets) if bit & mask]
            del block.coded[mask]
            if missing and (packet := _trimmed(xor((coded.payload, *used)))):
                yield coded._replace(coding=coded.coding._replace(mask=missing), payload=packet)


def _trimmed(padded: bytes) -> bytes | None:
    """A packet's own header says where it ends."""
    try:
        header, size = ip.unpack_header(padded)
    except MalformedError:
        return None
    return padded[: size + header.payload_len]
