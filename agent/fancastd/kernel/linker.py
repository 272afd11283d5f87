"""Joins bcc's separately compiled functions into programs: see call_subprogram() in base.h."""

import struct
from collections.abc import Mapping, Sequence

from fancastd.kernel.image import ProgramSpec

_INSTRUCTION = struct.Struct("<BBhi")
_CALL = 0x85
_LOAD_IMM64 = 0x18
_PSEUDO = 1 << 4  # the source register: the operand is a map, or a relative call

_BTF_INT, _BTF_POINTER, _BTF_STRUCT, _BTF_FUNCTION, _BTF_PROTOTYPE = 1, 2, 4, 12, 13
_BTF_GLOBAL = 1  # verified on its own, and once


def link(
    functions: Mapping[str, bytes], numbers: Mapping[str, int], map_names: Mapping[int, str]
) -> dict[str, ProgramSpec]:
    """A program for each function that is no subprogram. `numbers` is `enum subprogram`."""
    callees = {number: label.removeprefix("SUBPROGRAM_") for label, number in numbers.items()}
    return {
        name: _link(name, functions, callees, map_names)
        for name in functions
        if name not in callees.values()
    }


def _link(
    main: str,
    functions: Mapping[str, bytes],
    callees: Mapping[int, str],
    map_names: Mapping[int, str],
) -> ProgramSpec:
    code = bytearray(functions[main])
    starts: dict[str, int] = {}
    references = []
    index = 0
    while (offset := index * _INSTRUCTION.size) < len(code):  # it grows as callees are appended
        opcode, registers, _, operand = _INSTRUCTION.unpack_from(code, offset)
        index += 1
        if opcode == _LOAD_IMM64 and registers & 0xF0 == _PSEUDO:
            references.append((offset + 4, map_names[operand]))
        elif opcode == _CALL and operand in callees:
            callee = callees[operand]
            if callee not in starts:
                starts[callee] = len(code) // _INSTRUCTION.size
                code += functions[callee]
            _INSTRUCTION.pack_into(code, offset, _CALL, _PSEUDO, 0, starts[callee] - index)
    return ProgramSpec(code.hex(), references, [(start, name) for name, start in starts.items()])


def describe(functions: Sequence[tuple[int, str]], context: str) -> tuple[bytes, bytes]:
    """BTF that declares each function as `int NAME(struct CONTEXT *ctx)`, and where each starts."""
    strings = bytearray(b"\0")

    def string(text: str) -> int:
        strings.extend(text.encode() + b"\0")
        return len(strings) - len(text) - 1

    # Each is a name, a kind with a count, and a size or the number of another type, from 1.
    integer, structure, pointer, prototype = 1, 2, 3, 4
    words = [string("int"), _BTF_INT << 24, 4, 32]
    words += [string(context), _BTF_STRUCT << 24, 0]
    words += [0, _BTF_POINTER << 24, structure]
    words += [0, _BTF_PROTOTYPE << 24 | 1, integer, string("ctx"), pointer]
    records = b""
    for number, (start, name) in enumerate(functions, start=prototype + 1):
        words += [string(name), _BTF_FUNCTION << 24 | _BTF_GLOBAL, prototype]
        records += struct.pack("II", start, number)

    types = struct.pack(f"{len(words)}I", *words)
    header = struct.pack("HBB5I", 0xEB9F, 1, 0, 24, 0, len(types), len(types), len(strings))
    return header + types + strings, records
