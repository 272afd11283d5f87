"""Lets the programs load on a kernel that lacks a helper which they can do without."""

import contextlib
import functools
import struct

from fancastd.kernel import libbpf

READ_KERNEL = 113  # bpf_probe_read_kernel(), which lockdown=confidentiality withholds
_XFRM_STATE = 66  # bpf_skb_get_xfrm_state(), which a kernel without IPsec lacks

_SCHED_CLS = 3
_INSTRUCTION = struct.Struct("BBhi")  # its operation, registers, offset and constant
_CALL, _SET = 0x85, 0xB7
_FAILURE = _INSTRUCTION.pack(_SET, 0, 0, -1)  # r0 = -1, as a helper that fails returns


@functools.cache
def is_missing(helper: int) -> bool:
    with contextlib.suppress(OSError, AttributeError):  # the verifier then has the last word
        return bool(libbpf.library().libbpf_probe_bpf_helper(_SCHED_CLS, helper, None) == 0)
    return False


def fail_missing_calls(code: bytearray) -> None:
    """Replaces each call to such a helper with its failure, which the programs allow for."""
    for helper in filter(is_missing, (READ_KERNEL, _XFRM_STATE)):
        call = _INSTRUCTION.pack(_CALL, 0, 0, helper)
        for start in range(0, len(code), len(call)):
            if code.startswith(call, start):
                code[start : start + len(call)] = _FAILURE
