"""Facts about the machine and this process."""

import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fancast.errors import FancastError
from fancastd.kernel.files import kept_path

OLDEST_KERNEL = (6, 1)
_NET = Path("/proc/sys/net")
_RTF_ADDRCONF = 0x40000


def require_kernel() -> str:
    release = platform.release()
    if tuple(int(number) for number in re.findall(r"\d+", release)[:2]) < OLDEST_KERNEL:
        oldest = ".".join(map(str, OLDEST_KERNEL))
        raise FancastError(f"Linux {release} is too old: fancast needs {oldest} or later")
    if not Path("/sys/kernel/btf/vmlinux").exists():
        raise FancastError("/sys/kernel/btf/vmlinux is missing: the kernel needs DEBUG_INFO_BTF")
    return f"Linux {release}"


def forwards(interface: str, version: int) -> bool:
    return bool(setting(version, interface, "forwarding"))


def rp_filter(interface: str) -> int:
    """The mode in force: 0 is off, 1 strict and 2 loose."""
    return max(setting(4, name, "rp_filter") for name in ("all", interface))


def setting(version: int, interface: str, name: str) -> int:
    """An interface's sysctl, or 0 if this kernel or this interface has none of that name."""
    try:
        return int(kept_path(_NET, f"ipv{version}/conf/{interface}/{name}").read_text())
    except OSError:
        return 0


def advertised_to() -> list[str]:
    """The interfaces on which Linux has learnt a route from a router advertisement."""
    try:
        with Path("/proc/thread-self/net/ipv6_route").open(errors="backslashreplace") as table:
            rows = (line.split() for line in table)
            return sorted({row[-1] for row in rows if int(row[8], 16) & _RTF_ADDRCONF})
    except FileNotFoundError:  # the kernel has no IPv6
        return []


def forced_versions(interface: str) -> tuple[int, int]:
    """force_igmp_version and force_mld_version as they are in force, or 0 for none."""
    igmp = (setting(4, name, "force_igmp_version") for name in ("all", interface))
    mld = (setting(6, name, "force_mld_version") for name in ("all", interface))
    return min((v for v in igmp if v in (1, 2)), default=0), next(filter(None, mld), 0)


def rp_filter_drops() -> int:
    names, values, *_ = Path("/proc/thread-self/net/netstat").read_text().splitlines()
    return int(values.split()[names.split().index("IPReversePathFilter")])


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
