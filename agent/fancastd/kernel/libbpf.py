"""The libbpf library, which bcc either depends on or holds a copy of."""

import contextlib
import ctypes
import functools

_NAMES = ("libbpf.so.1", "libbcc_bpf.so.0")


@functools.cache
def library() -> ctypes.CDLL:
    for name in _NAMES:
        with contextlib.suppress(OSError):
            return ctypes.CDLL(name)
    raise OSError("libbpf is not installed")
