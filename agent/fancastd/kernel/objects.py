"""An image's maps and programs, alive in the kernel."""

import contextlib
import dataclasses
import os
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

from fancastd.kernel import linker, optional_helpers, syscall
from fancastd.kernel.files import kept_path
from fancastd.kernel.image import Image
from fancastd.kernel.layouts import convert
from fancastd.kernel.maps import Map

_DESCRIPTORS = Path("/proc/self/fd")

_SCHED_CLS = 3
_XDP = 6
_RAW_TRACEPOINT = 17
_XDP_DEVMAP = 33
# The program accepts frames that span several buffers. Without this flag, a driver drops jumbo
# frames or refuses a jumbo MTU. Programs that call each other must agree on it.
_XDP_HAS_FRAGS = 1 << 5

# A word in a program's name says where it runs: its type, attach type and context.
_HOOKS = {
    "tc": (_SCHED_CLS, 0, "__sk_buff"),
    "xdp": (_XDP, 0, "xdp_md"),
    "egress": (_XDP, _XDP_DEVMAP, "xdp_md"),
    "trace": (_RAW_TRACEPOINT, 0, "bpf_raw_tracepoint_args"),
}


class _Programs(dict[str, int]):
    """Each is loaded when it is first asked for, so a router verifies only what it runs."""

    def __init__(self, load: Callable[[str], int]) -> None:
        super().__init__()
        self._load = load

    def __missing__(self, name: str) -> int:
        self[name] = self._load(name)
        return self[name]


class Objects:
    def __init__(self, image: Image) -> None:
        self.image = image
        self.maps: dict[str, Map] = {}
        self.programs = _Programs(self._load_and_pin)
        self._directory: int | None = None  # open, since its path may come to need privileges

    @classmethod
    def load(cls, image: Image, programs: Iterable[str] = ()) -> Self:
        """With these programs loaded at once, so that a refusal comes before any change."""
        objects = cls(image)
        with contextlib.ExitStack() as undo:
            undo.callback(objects.close)
            # A map of maps NAME takes the shape of its values from NAME_inner.
            for name in sorted(image.maps, key=lambda name: not name.endswith("_inner")):
                inner = objects.maps.get(name + "_inner")
                objects.maps[name] = Map.create(name, image.maps[name], inner)
            for name in programs:
                objects.programs[name] = objects._load_program(name)
            undo.pop_all()
        return objects

    @classmethod
    def open_pinned(cls, image: Image, directory: Path) -> Self:
        objects = cls(image)
        with contextlib.ExitStack() as undo:
            undo.callback(objects.close)
            for name, spec in image.maps.items():
                objects.maps[name] = Map(syscall.open_pinned(directory / f"map-{name}"), spec)
            for name in image.programs:
                with contextlib.suppress(FileNotFoundError):
                    objects.programs[name] = syscall.open_pinned(directory / f"program-{name}")
            undo.pop_all()
        objects._directory = os.open(directory, os.O_PATH)
        return objects

    def adopt(self, old: "Objects", names: Iterable[str]) -> None:
        """Copies the entries of these maps from another release, whatever their layout there."""
        for name in old.maps.keys() & set(names):
            before, after = old.maps[name], self.maps[name]
            is_same = before.spec == after.spec
            for key in before:
                if is_same:
                    after[key] = before.get(key)
                else:
                    new_key = convert(before.key_type.from_buffer_copy(key), after.key_type)
                    after[new_key] = convert(before.get(key), after.value_type)

    def pin(self, directory: Path) -> None:
        directory.mkdir()
        for name, table in self.maps.items():
            syscall.pin(table.fd, directory / f"map-{name}")
        for name, fd in self.programs.items():
            syscall.pin(fd, directory / f"program-{name}")
        self._directory = os.open(directory, os.O_PATH)

    def close(self) -> None:
        while self.maps:
            self.maps.popitem()[1].close()
        while self.programs:
            os.close(self.programs.popitem()[1])
        if self._directory is not None:
            os.close(self._directory)
            self._directory = None

    def device_map(self, template: str, ifindexes: Iterable[int], program: str) -> Map:
        """A device map that sends one copy per entry, through an egress program."""
        entries = list(ifindexes)
        spec = dataclasses.replace(self.image.maps[template], max_entries=len(entries))
        devices = Map.create("devices", spec)
        with contextlib.ExitStack() as undo:
            undo.callback(devices.close)
            for index, ifindex in enumerate(entries):
                devices[index] = struct.pack("Ii", ifindex, self.programs[program])
            undo.pop_all()
        return devices

    def trace(self, tracepoint: str, program: str) -> None:
        """Runs a program at a tracepoint until untrace(), or until these objects are unpinned."""
        pin = self._pin_path(f"link-{tracepoint}")
        if not pin.exists():
            link = syscall.trace(tracepoint, self.programs[program])
            try:
                syscall.pin(link, pin)
            finally:
                os.close(link)

    def untrace(self, tracepoint: str) -> None:
        self._pin_path(f"link-{tracepoint}").unlink(missing_ok=True)

    def _pin_path(self, name: str) -> Path:
        return kept_path(_DESCRIPTORS, f"{self._directory}/{name}")

    def _load_and_pin(self, name: str) -> int:
        fd = self._load_program(name)
        if self._directory is not None:
            syscall.pin(fd, self._pin_path(f"program-{name}"))
        return fd

    def _load_program(self, name: str) -> int:
        spec = self.image.programs[name]
        code = bytearray.fromhex(spec.code)
        optional_helpers.fail_missing_calls(code)
        for offset, map_name in spec.map_references:
            struct.pack_into("i", code, offset, self.maps[map_name].fd)
        kind, attach_type, context = next(_HOOKS[w] for w in name.split("_") if w in _HOOKS)
        flags = _XDP_HAS_FRAGS if kind == _XDP else 0
        program = syscall.Program(name, kind, attach_type, bytes(code), self.image.licence, flags)
        if not spec.subprograms:
            return syscall.load_program(program)

        types, functions = linker.describe([(0, name), *spec.subprograms], context)
        btf = syscall.load_btf(types)
        try:
            return syscall.load_program(program._replace(btf=btf, functions=functions))
        finally:
            os.close(btf)
