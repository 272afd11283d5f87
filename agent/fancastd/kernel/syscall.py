"""System calls that Python lacks, and above all bpf(2).

bcc has no call for tcx, and can load only what the same process compiled.
"""

import ctypes
import os
import platform
import socket
import struct
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from fancast.errors import FancastError

_NUMBERS = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "ppc64le": 361}
_ATTR_BYTES = 160
_LOG_BYTES = 2**25  # before Linux 6.4, a log that overflows loses its end, which has the cause

libc = ctypes.CDLL(None, use_errno=True)


class Cmd(IntEnum):
    MAP_CREATE = 0
    MAP_LOOKUP_ELEM = 1
    MAP_UPDATE_ELEM = 2
    MAP_DELETE_ELEM = 3
    MAP_GET_NEXT_KEY = 4
    PROG_LOAD = 5
    OBJ_PIN = 6
    OBJ_GET = 7
    PROG_ATTACH = 8
    PROG_DETACH = 9
    PROG_TEST_RUN = 10
    PROG_GET_FD_BY_ID = 13
    OBJ_GET_INFO_BY_FD = 15
    PROG_QUERY = 16
    RAW_TRACEPOINT_OPEN = 17
    BTF_LOAD = 18


class ProgramInfo(NamedTuple):
    id: int
    name: str


def checked(result: int) -> int:
    """A libc call's result, or its errno as an OSError."""
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result


def send_on_link(sock: int, packet: bytes, ifindex: int, ethertype: int, mac: bytes) -> None:
    """sendto(2) on a packet socket.

    The kernel wants room for the device's own kind of address, even where it uses none. A tunnel
    over IPv6 has 16 bytes, and Python's sendto() has room for 8.
    """
    fields = (socket.AF_PACKET, socket.htons(ethertype), ifindex, len(mac), mac)
    address = struct.pack("HHi3xB32s", *fields)
    checked(libc.sendto(sock, packet, ctypes.c_size_t(len(packet)), 0, address, len(address)))


def call(command: Cmd, layout: str, *fields: object) -> int:
    """`layout` is the command's part of `union bpf_attr`. A ctypes object passes as its address."""
    return _call(command, _attr(layout, fields))


def _attr(layout: str, fields: tuple[object, ...]) -> ctypes.Array[ctypes.c_char]:
    values = (f if isinstance(f, int | bytes) else ctypes.addressof(f) for f in fields)  # type: ignore[arg-type]
    return ctypes.create_string_buffer(struct.pack("=" + layout, *values), _ATTR_BYTES)


def _call(command: Cmd, attr: ctypes.Array[ctypes.c_char]) -> int:
    number = _NUMBERS.get(platform.machine())
    if number is None:
        raise FancastError(f"{platform.machine()} is not supported: use {', '.join(_NUMBERS)}")
    return checked(libc.syscall(number, command, attr, _ATTR_BYTES))


def pin(fd: int, path: Path) -> None:
    call(Cmd.OBJ_PIN, "QI", ctypes.create_string_buffer(bytes(path)), fd)


def open_pinned(path: Path) -> int:
    return call(Cmd.OBJ_GET, "Q", ctypes.create_string_buffer(bytes(path)))


def open_program(program_id: int) -> int:
    return call(Cmd.PROG_GET_FD_BY_ID, "I", program_id)


def trace(tracepoint: str, program: int) -> int:
    """Runs a program at a tracepoint, for as long as the returned link is open or pinned."""
    name = ctypes.create_string_buffer(tracepoint.encode())
    return call(Cmd.RAW_TRACEPOINT_OPEN, "QI", name, program)


def info(fd: int, layout: str) -> tuple[int | bytes, ...]:
    """The start of an object's `bpf_map_info` or `bpf_prog_info`."""
    buffer = ctypes.create_string_buffer(struct.calcsize("=" + layout))
    call(Cmd.OBJ_GET_INFO_BY_FD, "IIQ", fd, len(buffer), buffer)
    return struct.unpack("=" + layout, buffer.raw)


def program_info(fd: int) -> ProgramInfo:
    program_id, name = info(fd, "4xI56x16s")
    return ProgramInfo(int(program_id), bytes(name).rstrip(b"\0").decode())


def attached_programs(ifindex: int, attach_type: int) -> list[int]:
    ids = (ctypes.c_uint32 * 64)()  # BPF_MPROG_MAX
    attr = _attr("II8xQI", (ifindex, attach_type, ids, len(ids)))
    _call(Cmd.PROG_QUERY, attr)
    (count,) = struct.unpack_from("=I", attr, 24)
    return list(ids[:count])


def test_run(program: int, frame: bytes, context: bytes) -> tuple[int, bytes]:
    """Runs a program once on a frame. Returns its verdict, and the frame as it left it."""
    given, ctx = (ctypes.create_string_buffer(data, len(data)) for data in (frame, context))
    out = ctypes.create_string_buffer(2**16)
    attr = _attr("I4xIIQQ8xI4xQ", (program, len(given), len(out), given, out, len(ctx), ctx))
    _call(Cmd.PROG_TEST_RUN, attr)
    verdict, length = struct.unpack_from("=i4xI", attr, 4)
    return verdict, out.raw[:length]


def load_btf(blob: bytes) -> int:
    return call(Cmd.BTF_LOAD, "Q8xI", ctypes.create_string_buffer(blob, len(blob)), len(blob))


class Program(NamedTuple):
    name: str
    type: int
    attach_type: int
    code: bytes
    licence: str
    flags: int = 0
    btf: int = 0
    functions: bytes = b""  # `struct bpf_func_info` records


def load_program(program: Program) -> int:
    """Raises FancastError, with the verifier's last words, if the program is refused."""
    code, licence, functions = (
        ctypes.create_string_buffer(data)
        for data in (program.code, program.licence.encode(), program.functions)
    )
    before_log = (program.type, len(program.code) // 8, code, licence)
    name = program.name.encode()
    after_log = (program.flags, name, program.attach_type, program.btf, 8, functions)

    def load(*log: object) -> int:
        fields = (*before_log, *log, *after_log, len(program.functions) // 8)
        return call(Cmd.PROG_LOAD, "IIQQ IIQ 4xI15sx4xI IIQI", *fields)

    try:
        return load(0, 0, 0)
    except OSError as error:
        refusal = f"the kernel refused {program.name}: {error.strerror}"
    log = ctypes.create_string_buffer(_LOG_BYTES)
    try:
        return load(1, len(log), log)
    except OSError:
        last_words = "; ".join(log.value.decode(errors="replace").strip().splitlines()[-3:])
        raise FancastError(f"{refusal}\n{last_words}".strip()) from None
