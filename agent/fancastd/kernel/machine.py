"""Facts about the machine and this process."""

import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fancast.errors import FancastError

OLDEST_KERNEL = (6, 1)
_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_SYS_ADMIN": 21}


def require_privileges() -> None:
    status = Path("/proc/self/status").read_text()
    effective = int(status.partition("CapEff:")[2].split()[0], 16)
    if missing := [name for name, bit in _CAPABILITIES.items() if not effective >> bit & 1]:
        raise FancastError(f"this needs {' and '.join(missing)}: run it as root, with sudo")


def require_kernel() -> None:
    release = platform.release()
    if tuple(int(number) for number in re.findall(r"\d+", release)[:2]) < OLDEST_KERNEL:
        oldest = ".".join(map(str, OLDEST_KERNEL))
        raise FancastError(f"Linux {release} is too old: fancast needs {oldest} or later")
    if not Path("/sys/kernel/btf/vmlinux").exists():
        raise FancastError("/sys/kernel/btf/vmlinux is missing: the kernel needs DEBUG_INFO_BTF")


def forwards(interface: str, version: int) -> bool:
    try:
        setting = Path(f"/proc/sys/net/ipv{version}/conf", interface, "forwarding")
        return setting.read_text().strip() != "0"
    except OSError:
        return False


class Transmitted(NamedTuple):
    bytes: int
    dropped: int


def transmitted() -> dict[str, Transmitted]:
    """The devices' own counters, in this thread's network namespace."""
    lines = Path("/proc/thread-self/net/dev").read_text(errors="backslashreplace").splitlines()[2:]
    rows = (
        (name.strip(), text.split()) for name, _, text in (line.partition(":") for line in lines)
    )
    return {name: Transmitted(int(columns[8]), int(columns[11])) for name, columns in rows}


def ancestors() -> Iterator[int]:
    """This process's parent, and so on up."""
    pid = os.getppid()
    while pid:
        yield pid
        pid = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[1])
