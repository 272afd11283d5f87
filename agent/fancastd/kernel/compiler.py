"""Compiles with bcc, in a child process and once per machine.

A compile peaks at 120 MB that the process never gives back, so the agent does not run it
itself. The child's result is an Image, which is cached by the digest of all that went in.
"""

import contextlib
import fcntl
import hashlib
import importlib.machinery
import json
import platform
import subprocess
import sys
from pathlib import Path

from fancast.errors import FancastError
from fancastd.kernel import source
from fancastd.kernel.files import write_atomically
from fancastd.kernel.image import Image

CACHE = Path("/var/cache/fancast")
_SYSTEM_PACKAGES = ("/usr/lib/python3/dist-packages",)
_INSTALL_BCC = "install the distribution's package (apt install python3-bpfcc), not PyPI's"


def find_bcc() -> Path:
    """bcc's Python binding. A virtual environment does not see it, but it is pure ctypes."""
    for folder in (*sys.path, *_SYSTEM_PACKAGES):
        spec = importlib.machinery.PathFinder.find_spec("bcc", [folder])
        if spec and spec.origin and Path(spec.origin).with_name("libbcc.py").exists():
            return Path(spec.origin).parent
    raise FancastError(f"bcc is missing: {_INSTALL_BCC}")


def require_tools() -> str:
    bcc = find_bcc()
    if not Path("/usr/include/linux/if_ether.h").exists():
        raise FancastError("Linux's user-space headers are missing: apt install linux-libc-dev")
    return str(bcc)


def compile_image(main: Path | None = None) -> Image:
    """The image of a C file: by default, the forwarding plane."""
    text = read_source(main)
    name = digest(text)
    with contextlib.ExitStack() as stack:
        cached = CACHE / f"{name}.json"
        with contextlib.suppress(OSError, ValueError):  # the cache only saves time
            if not cached.exists():  # someone may be compiling it
                CACHE.mkdir(mode=0o700, exist_ok=True)
                fcntl.flock(stack.enter_context((CACHE / "lock").open("w")), fcntl.LOCK_EX)
            return Image.from_dict(json.loads(cached.read_text()))
        image = _run_bcc(text, name)
        with contextlib.suppress(OSError):
            write_atomically(cached, image)
        return Image.from_dict(json.loads(image))


def read_source(main: Path | None = None) -> str:
    return source.number_subprograms(source.join(main or source.directory() / "fancast.c"))


def digest(text: str, release: str = platform.release()) -> str:
    tools = [
        Path(__file__).with_name(name)
        for name in ("bcc_child.py", "image.py", "linker.py", "source.py")
    ]
    inputs = (*tools, source.directory() / "kconfig.h", find_bcc() / "version.py")
    # bcc leaves out what the running kernel lacks, so its release is an input too.
    machine = f"{platform.machine()} {release}"
    parts = (text.encode(), machine.encode(), *(path.read_bytes() for path in inputs))
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def _run_bcc(text: str, name: str) -> str:
    command = [sys.executable, "-P", "-m", "fancastd.kernel.bcc_child", require_tools(), name]
    child = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    if child.returncode:
        lines = child.stderr.strip().splitlines() or [f"exit status {child.returncode}"]
        cause = next((line for line in lines if "error:" in line), lines[-1])
        raise FancastError(f"bcc could not compile the forwarding plane:\n{cause}")
    return child.stdout
