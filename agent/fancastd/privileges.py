"""The capabilities that the agent needs, and the shedding of all others."""

import ctypes
import enum
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from fancast.errors import FancastError
from fancastd.kernel import syscall

if TYPE_CHECKING:
    from fancastd.config import Config

_VERSION_3 = 0x20080522
_PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 24, 38


class Capability(enum.IntFlag):
    DAC_READ_SEARCH = 1 << 2  # files of other users, such as a checkout in a home folder
    NET_BIND_SERVICE = 1 << 10
    NET_ADMIN = 1 << 12
    NET_RAW = 1 << 13
    SYS_ADMIN = 1 << 21  # mounts the BPF file system, and opens an earlier release's programs
    PERFMON = 1 << 38  # has the verifier allow what the programs do with pointers
    BPF = 1 << 39


ADMINISTRATION = Capability.NET_ADMIN | Capability.SYS_ADMIN
# A reload may switch any protocol on, so these do not depend on the configuration.
RUNNING = Capability(sum(Capability) - Capability.SYS_ADMIN)


def to_start(config: "Config") -> Capability:
    needed = ADMINISTRATION | Capability.BPF | Capability.PERFMON
    if config.has_edge or config.domain.key_file:
        needed |= Capability.NET_RAW
    if config.domain.key_file and config.domain.port < 1024:
        needed |= Capability.NET_BIND_SERVICE
    return needed


def require(needed: Capability = ADMINISTRATION) -> str:
    if missing := needed & ~_effective():
        raise FancastError(f"this needs {_names(missing, ' and ')}: run it as root, with sudo")
    return _names(needed, ", ")


def shed(keep: Capability = RUNNING) -> None:
    """For good, in this thread and in those that it starts."""
    for bit in range(64):
        if not keep >> bit & 1:  # it fails without CAP_SETPCAP, and for bits that have no meaning
            syscall.libc.prctl(_PR_CAPBSET_DROP, ctypes.c_ulong(bit), 0, 0, 0)
    syscall.libc.prctl(_PR_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    high, low = divmod(keep & _effective(), 2**32)
    sets = (ctypes.c_uint32 * 6)(low, low, 0, high, high, 0)  # effective, permitted, inheritable
    syscall.checked(syscall.libc.capset(_header(), sets))


def start_thread(work: Callable[[], object], name: str) -> None:
    """One that needs no capability but to read."""

    def run() -> None:
        shed(Capability.DAC_READ_SEARCH)
        has_shed.set()
        work()

    has_shed = threading.Event()
    threading.Thread(target=run, name=name, daemon=True).start()
    has_shed.wait()


def _effective() -> int:
    sets = (ctypes.c_uint32 * 6)()
    syscall.checked(syscall.libc.capget(_header(), sets))
    return int(sets[3] << 32 | sets[0])


def _header() -> ctypes.Array[ctypes.c_uint32]:
    return (ctypes.c_uint32 * 2)(_VERSION_3, 0)


def _names(capabilities: Capability, separator: str) -> str:
    return separator.join(f"CAP_{each.name}" for each in capabilities)
