"""A BPF file system of our own, which outlives the process that mounts it.

/sys/fs/bpf will not do: `ip netns exec` hides it. That command also gives each process a
mount namespace that ends with it, so under it we mount and look in the namespace outside.
"""

import subprocess
from pathlib import Path

from fancast.errors import FancastError
from fancastd.kernel import machine, syscall

_MNT_DETACH = 2


class BpfFileSystem:
    def __init__(self, mount_point: Path) -> None:
        self._mount_point = mount_point
        self._outside = _process_outside()
        self.root = (
            Path(f"/proc/{self._outside}/root{mount_point}") if self._outside else mount_point
        )

    def mount(self) -> None:
        if self.root.is_mount():
            return
        self._mount_point.mkdir(exist_ok=True)
        command = ["mount", "-t", "bpf", "-o", "mode=0700", "fancast", str(self._mount_point)]
        if self._outside:
            command = ["nsenter", "--mount", "--target", str(self._outside), *command]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            cause = done.stderr.partition("\n")[0]
            raise FancastError(f"cannot mount a BPF file system for the pinned state: {cause}")

    def unmount(self) -> None:
        """Removing the mount point then unmounts it in every other namespace."""
        if self._mount_point.is_mount():
            syscall.checked(syscall.libc.umount2(bytes(self._mount_point), _MNT_DETACH))


def _process_outside() -> int | None:
    """Under `ip netns exec`, the nearest ancestor that is not."""
    mounts = (
        line.split() for line in Path("/proc/self/mounts").read_text(errors="replace").splitlines()
    )
    # That command names its /sys after the network namespace.
    if not any(at == "/sys" and Path("/run/netns", name).is_file() for name, at, *_ in mounts):
        return None
    try:
        ours = Path("/proc/self/ns/mnt")
        return next(
            (p for p in machine.ancestors() if not ours.samefile(f"/proc/{p}/ns/mnt")), None
        )
    except OSError:
        return None
