"""Where the members of the running kernel's structures lie, by its type information (BTF)."""

import contextlib
import ctypes
import struct
from collections.abc import Iterator

from fancastd.kernel import libbpf

_STRUCTURE = 4
_TYPE = struct.Struct("IH6x")  # its name, and the number of its members
_MEMBER = struct.Struct("III")  # its name, its type, and its offset in bits
_OFFSET_BITS = 0xFFFFFF  # the others hold a bit field's width


class Types:
    def __init__(self, library: ctypes.CDLL, handle: ctypes.c_void_p) -> None:
        self._library, self._handle = library, handle

    def offset(self, structure: str, path: str) -> int | None:
        """In bytes, of a member such as "xfrm.policy_count". None if this kernel lacks it."""
        number = self._library.btf__find_by_name_kind(self._handle, structure.encode(), _STRUCTURE)
        total = 0
        for name in path.split("."):
            found = (member for member in self._members(number) if member[0] == name)
            if number <= 0 or (member := next(found, None)) is None:
                return None
            _, number, offset = member
            total += offset
        return total

    def _members(self, number: int) -> Iterator[tuple[str, int, int]]:
        """The name, type and offset of each, with those of nameless members in their place."""
        number = self._library.btf__resolve_type(self._handle, number)
        address = self._library.btf__type_by_id(self._handle, number)
        _, count = _TYPE.unpack(ctypes.string_at(address, _TYPE.size))
        records = ctypes.string_at(address + _TYPE.size, count * _MEMBER.size)
        for name_at, member_type, bits in _MEMBER.iter_unpack(records):
            offset = (bits & _OFFSET_BITS) // 8
            if name_at:
                name = self._library.btf__name_by_offset(self._handle, name_at)
                yield name.decode(), member_type, offset
            else:
                yield from ((n, t, offset + inner) for n, t, inner in self._members(member_type))


@contextlib.contextmanager
def kernel_types() -> Iterator[Types]:
    """Raises OSError if they cannot be read."""
    library = libbpf.library()
    library.btf__parse_raw.restype = library.btf__type_by_id.restype = ctypes.c_void_p
    library.btf__name_by_offset.restype = ctypes.c_char_p
    handle = ctypes.c_void_p(library.btf__parse_raw(b"/sys/kernel/btf/vmlinux"))
    if not handle:
        raise OSError("libbpf cannot read the kernel's type information")
    try:
        yield Types(library, handle)
    finally:
        library.btf__free(handle)
