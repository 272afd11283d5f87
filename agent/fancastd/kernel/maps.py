"""BPF maps, with the key and value types that their C gives them."""

import contextlib
import ctypes
import functools
import mmap
import os
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from fancastd.kernel import syscall
from fancastd.kernel.image import MapSpec, ctype
from fancastd.kernel.syscall import Cmd

Datum = int | bytes | ctypes.Structure
K = TypeVar("K")


@functools.cache
def possible_cpus() -> int:
    ranges = Path("/sys/devices/system/cpu/possible").read_text().split(",")
    return sum(int(r.split("-")[-1]) - int(r.split("-")[0]) + 1 for r in ranges)


class Map:
    """Keys and values go in as integers, bytes or structures. Keys come out as bytes."""

    def __init__(self, fd: int, spec: MapSpec) -> None:
        self.fd = fd
        self.spec = spec

    @classmethod
    def create(cls, name: str, spec: MapSpec, inner: "Map | None" = None) -> Self:
        sizes = (spec.type, spec.key_size, spec.value_size, spec.max_entries, spec.flags)
        fd = syscall.call(
            Cmd.MAP_CREATE, "6I4x15s", *sizes, inner.fd if inner else 0, name.encode()
        )
        return cls(fd, spec)

    def close(self) -> None:
        os.close(self.fd)

    @functools.cached_property
    def key_type(self) -> Any:
        return _checked_type(self.spec.key_layout, self.spec.key_size)

    @functools.cached_property
    def value_type(self) -> Any:
        return _checked_type(self.spec.value_layout, self.spec.value_size)

    def get(self, key: Datum) -> Any:
        """The value, or None."""
        value = self.value_type()
        return value if self._lookup(key, value) else None

    def per_cpu(self, key: Datum) -> list[Any]:
        stride = (self.spec.value_size + 7) // 8 * 8
        buffer = ctypes.create_string_buffer(stride * possible_cpus())
        if not self._lookup(key, buffer):
            return []
        return [self.value_type.from_buffer(buffer, at) for at in range(0, len(buffer), stride)]

    def __setitem__(self, key: Datum, value: Datum) -> None:
        self._element(Cmd.MAP_UPDATE_ELEM, key, _buffer(value, self.spec.value_size))

    def discard(self, key: Datum) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._element(Cmd.MAP_DELETE_ELEM, key, 0)

    def __contains__(self, key: Datum) -> bool:
        return self._lookup(key, self.value_type())

    def __iter__(self) -> Iterator[bytes]:
        keys: list[bytes] = []
        following = ctypes.create_string_buffer(self.spec.key_size)
        with contextlib.suppress(FileNotFoundError):
            # Bounded, because the walk starts over when a program deletes the current key.
            while len(keys) < self.spec.max_entries:
                syscall.call(
                    Cmd.MAP_GET_NEXT_KEY, "I4xQQ", self.fd, following if keys else 0, following
                )
                keys.append(following.raw)
        return iter(dict.fromkeys(keys))

    def replace(self, wanted: Mapping[bytes, Datum]) -> bool:
        """Makes the map hold just `wanted`, adding before it removes. True if it changed."""
        present = set(self)  # a lookup could not tell: a trie answers with a shorter prefix
        stale = present - set(wanted)
        changed = bool(stale)
        for key, value in wanted.items():
            if (
                key not in present
                or bytes(self.get(key)) != _buffer(value, self.spec.value_size).raw
            ):
                self[key] = value
                changed = True
        for key in stale:
            self.discard(key)
        return changed

    def _lookup(self, key: Datum, into: object) -> bool:
        try:
            self._element(Cmd.MAP_LOOKUP_ELEM, key, into)
        except FileNotFoundError:
            return False
        return True

    def _element(self, command: Cmd, key: Datum, value: object) -> None:
        syscall.call(command, "I4xQQ", self.fd, _buffer(key, self.spec.key_size), value)


class GroupedMap(Generic[K]):
    """A large map that is written a few keys at a time, and never read back but at the start."""

    def __init__(self, table: Map) -> None:
        self.table = table
        self._written: dict[K, dict[bytes, bytes]] = {}
        self._inherited = set(table)

    def write(self, group: K, entries: dict[bytes, bytes]) -> bool:
        """Makes these the group's entries, adding before it removes. False if the map is full."""
        before = self._written.pop(group, {})
        written = {}
        for key, value in entries.items():
            with contextlib.suppress(OSError):
                if before.get(key) != value:
                    self.table[key] = value
                written[key] = value
        for key in before.keys() - written.keys():
            self.table.discard(key)
        if written:
            self._written[group] = written
        self._inherited.difference_update(written)
        return len(written) == len(entries)

    def sweep(self) -> None:
        """Removes what an earlier agent wrote and this one has not."""
        while self._inherited:
            self.table.discard(self._inherited.pop())


def _checked_type(layout: Any, size: int) -> Any:
    made = ctype(layout)
    if ctypes.sizeof(made) != size:
        raise TypeError(f"{made.__name__} is {size} bytes in C and {ctypes.sizeof(made)} here")
    return made


def _buffer(datum: Datum, size: int) -> ctypes.Array[ctypes.c_char]:
    data = datum.to_bytes(size, "little") if isinstance(datum, int) else bytes(datum)
    if len(data) != size:
        raise TypeError(f"the map takes {size} bytes, not {len(data)}")
    return ctypes.create_string_buffer(data, size)


class RingBuffer:
    """The reading end of a BPF ring buffer."""

    _BUSY = 1 << 31
    _DISCARDED = 1 << 30
    _HEADER_LEN = 8

    def __init__(self, ring: Map) -> None:
        self._fd = ring.fd
        self._size = ring.spec.max_entries
        self._consumer = mmap.mmap(ring.fd, mmap.PAGESIZE)
        # The kernel maps the data twice in a row, so no record wraps.
        length = mmap.PAGESIZE + 2 * self._size
        self._producer = mmap.mmap(ring.fd, length, prot=mmap.PROT_READ, offset=mmap.PAGESIZE)

    def fileno(self) -> int:
        return self._fd

    def drain(self, most: int = 2**32) -> list[bytes]:
        records: list[bytes] = []
        (position,), (end,) = (struct.unpack_from("Q", m) for m in (self._consumer, self._producer))
        while position < end and len(records) < most:
            start = mmap.PAGESIZE + position % self._size
            (header,) = struct.unpack_from("I", self._producer, start)
            if header & self._BUSY:
                break
            length = header & ~self._DISCARDED
            if length == header:
                start += self._HEADER_LEN
                records.append(self._producer[start : start + length])
            position += (self._HEADER_LEN + length + 7) // 8 * 8
        ctypes.c_uint64.from_buffer(self._consumer).value = position  # one store
        return records
