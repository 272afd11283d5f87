"""What an agent leaves on a router, so that forwarding outlives it.

    /run/fancast/NAMESPACE/lock               held while an agent runs
                           state.json         the format version, the live image, carried counts
                           status.json        what the agent last saw, for `show`
                           groups.json        groups and registrations, for the next agent too
                           messages.json      the counts of control messages
                           config.json        the configuration in force, in case the next one fails
                           allmulticast.json  the interfaces on which we set that flag
                           bpf/DIGEST/        one image's pinned maps and programs

A new image never touches the old one's maps. It is loaded and filled beside them, and takes
over interface by interface, so a map's layout is free to change between releases.
"""

import contextlib
import fcntl
import json
import os
import shutil
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from fancast import sockets
from fancast.errors import FancastError
from fancastd.counters import Counter, read_counters
from fancastd.kernel.bpffs import BpfFileSystem
from fancastd.kernel.files import kept_path, write_atomically
from fancastd.kernel.image import Image
from fancastd.kernel.objects import Objects

FORMAT = 1

_FLOCK = struct.Struct("hhqqi4x")
_WHOLE_FILE = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)


@dataclass
class Generation:
    """One image in the kernel, and the counts that it inherited."""

    objects: Objects
    carried: list[Counter]

    def counters(self) -> list[Counter]:
        return read_counters(self.objects, self.carried)

    def close(self) -> None:
        self.objects.close()


class State:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._bpffs = BpfFileSystem(directory / "bpf")
        self._pins = self._bpffs.root
        self._manifest = directory / "state.json"

    @classmethod
    def here(cls) -> Self:
        """The state of this network namespace."""
        return cls(sockets.namespace_folder())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Makes this process the one writer. If nothing gets pinned, nothing is left behind."""
        self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        with (self.directory / "lock").open("w") as lock:
            try:
                fcntl.fcntl(lock, fcntl.F_SETLK, _WHOLE_FILE)
            except BlockingIOError:
                pid = self.agent_pid()
                raise FancastError(f"an agent is running here (pid {pid}): stop it first") from None
            try:
                yield
            finally:
                if not self._manifest.exists() and not any(self._pins.glob("*/")):
                    self.remove()

    def mount(self) -> None:
        self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._bpffs.mount()

    def agent_pid(self) -> int | None:
        """The process that holds the lock. The holder must not ask: that would release it."""
        try:
            with (self.directory / "lock").open("r+") as lock:
                kind, *_, pid = _FLOCK.unpack(fcntl.fcntl(lock, fcntl.F_GETLK, _WHOLE_FILE))
        except FileNotFoundError:
            return None
        return None if kind == fcntl.F_UNLCK else int(pid)

    def live(self) -> Generation | None:
        """The generation that was last committed, if its pins are still there."""
        try:
            manifest = json.loads(self._manifest.read_text())
            version = manifest["format"]
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise FancastError(f"{self._manifest} is damaged: run 'fancastd detach'") from None
        if version != FORMAT:
            raise FancastError(
                f"{self._manifest} has format {version}, and this release reads {FORMAT}:\n"
                "run the release that wrote it, or start afresh with 'fancastd detach'"
            )
        image = Image.from_dict(manifest["image"])
        try:
            objects = Objects.open_pinned(image, self._pins / image.digest)
        except FileNotFoundError:
            return None
        return Generation(objects, [Counter(**counter) for counter in manifest["carried"]])

    def stage(self, image: Image, programs: Iterable[str]) -> Objects:
        """Loads and pins an image beside the live one."""
        pins = self._pins / image.digest
        with contextlib.suppress(FileNotFoundError):
            return Objects.open_pinned(image, pins)  # an agent died while it took over
        objects = Objects.load(image, programs)
        self.mount()
        shutil.rmtree(pins, ignore_errors=True)
        objects.pin(pins)
        return objects

    def commit(self, generation: Generation) -> None:
        """Records the generation as the live one, and unpins every other."""
        image = generation.objects.image
        carried = [counter._asdict() for counter in generation.carried if counter.packets]
        manifest = {"format": FORMAT, "image": image.to_dict(), "carried": carried}
        write_atomically(self._manifest, json.dumps(manifest))
        for pins in self._pins.glob("*/"):
            if pins.name != image.digest:
                shutil.rmtree(pins, ignore_errors=True)  # the next commit tries again

    def unstage(self, image: Image) -> None:
        """Unpins an image that has failed to take over."""
        shutil.rmtree(self._pins / image.digest, ignore_errors=True)

    def write(self, name: str, document: dict[str, Any]) -> None:
        write_atomically(kept_path(self.directory, f"{name}.json"), json.dumps(document))

    def discard(self, name: str) -> None:
        kept_path(self.directory, f"{name}.json").unlink(missing_ok=True)

    def read(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self.directory / f"{name}.json").read_text()))
        except (FileNotFoundError, ValueError):
            return {}

    def write_status(self, status: dict[str, Any]) -> None:
        self.write("status", status)

    def read_status(self) -> dict[str, Any]:
        return self.read("status")

    def remove(self) -> None:
        for pins in self._pins.glob("*/"):
            shutil.rmtree(pins)
        self._bpffs.unmount()
        shutil.rmtree(self.directory, ignore_errors=True)
