"""Named network namespaces, as `ip netns` keeps them."""

import contextlib
import os
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fancast.errors import FancastError
from fancastd.kernel import ethtool, machine, syscall
from fanlab.programs import program

DIRECTORY = Path("/run/netns")

_CLONE_NEWNET = 0x40000000


@contextlib.contextmanager
def entered(name: str) -> Iterator[None]:
    """Moves this thread in. Sockets, threads and processes made meanwhile stay there."""
    with Path("/proc/thread-self/ns/net").open() as home, (DIRECTORY / name).open() as target:
        try:
            syscall.checked(syscall.libc.setns(target.fileno(), _CLONE_NEWNET))
            yield
        finally:
            syscall.checked(syscall.libc.setns(home.fileno(), _CLONE_NEWNET))


def ip_program() -> str:
    return program("ip", "iproute2")


def ip(namespace: str | None, commands: Iterable[str]) -> str:
    """Runs `ip` commands as one batch, which is many times faster than one process each."""
    batch = "".join(f"{command}\n" for command in commands)
    with entered(namespace) if namespace else contextlib.nullcontext():
        # In its own session, so that a second Ctrl-C cannot cut a clean-up short.
        done = subprocess.run(
            [ip_program(), "-batch", "-"],
            input=batch,
            capture_output=True,
            text=True,
            check=False,
            start_new_session=True,
        )
    if done.returncode:
        cause, _, where = done.stderr.strip().rpartition("\nCommand failed -:")
        command = batch.splitlines()[int(where) - 1] if where.isdecimal() else ""
        raise FancastError(f"'ip {command}' failed: {cause or where}")
    return done.stdout


def sysctl(namespace: str, settings: Mapping[str, int]) -> None:
    """The names are paths under /proc/sys/net."""
    with entered(namespace):
        for name, value in settings.items():
            Path("/proc/sys/net", name).write_text(str(value))


def set_gro(namespace: str, interface: str, on: bool) -> None:
    with entered(namespace):
        ethtool.set_gro(interface, on)


def with_link_local_address(namespace: str) -> set[str]:
    """The interfaces on which IPv6 has come up."""
    with entered(namespace):
        rows = [
            line.split() for line in Path("/proc/thread-self/net/if_inet6").read_text().splitlines()
        ]
    return {row[5] for row in rows if row[0].startswith("fe80")}


def processes(names: Iterable[str]) -> list[int]:
    """Those that live in these namespaces, but for this one and its ancestors."""
    identities = {_identity(DIRECTORY / name) for name in names} - {None}
    spared = {os.getpid(), *machine.ancestors()}
    return [
        int(entry.name)
        for entry in Path("/proc").glob("[0-9]*")
        if _identity(entry / "ns/net") in identities and int(entry.name) not in spared
    ]


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
