"""The child process of compiler.py: C text on standard input, an Image on standard output."""

import importlib.util
import json
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from fancastd.kernel import linker, source, syscall
from fancastd.kernel.image import Image, MapSpec

# bcc's prelude includes these, and needs nothing from them.
_EMPTY_HEADERS = ("linux/log2.h", "asm/page.h", "uapi/linux/bpf.h", "uapi/linux/if_packet.h")


def import_bcc(package: Path) -> Any:
    """Imports this one package from outside the virtual environment."""
    spec = importlib.util.spec_from_file_location("bcc", package / "__init__.py")
    if spec is None or spec.loader is None:
        raise ImportError(f"no bcc in {package}")
    module = sys.modules["bcc"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def make_kernel_tree(root: Path) -> None:
    for name in _EMPTY_HEADERS:
        (root / "include" / name).parent.mkdir(parents=True, exist_ok=True)
        (root / "include" / name).touch()
    shutil.copy(source.directory() / "kconfig.h", root / "include/linux")


def describe_map(bcc: Any, module: Any, name: bytes) -> MapSpec:
    kind, key_size, value_size, entries = map(
        int, syscall.info(bcc.lib.bpf_table_fd(module, name), "I4xIII")
    )
    return MapSpec(
        kind,
        key_size,
        value_size,
        entries,
        flags=bcc.lib.bpf_table_flags_id(module, bcc.lib.bpf_table_id(module, name)),
        key_layout=json.loads(bcc.lib.bpf_table_key_desc(module, name)),
        value_layout=json.loads(bcc.lib.bpf_table_leaf_desc(module, name)),
    )


def build(bcc: Any, text: str, digest: str) -> Image:
    with tempfile.TemporaryDirectory() as tree:
        make_kernel_tree(Path(tree))
        os.environ["BCC_KERNEL_SOURCE"] = tree
        includes = [
            "-I/usr/include",
            *(f"-I{p}" for p in Path("/usr/include").glob(f"{platform.machine()}-linux-*")),
        ]
        compiled = bcc.BPF(text=text, cflags=includes)

    lib, module = bcc.lib, compiled.module
    lib.bpf_table_name.restype = bcc.ct.c_char_p
    lib.bpf_table_name.argtypes = [bcc.ct.c_void_p, bcc.ct.c_size_t]
    lib.bpf_num_tables.argtypes = [bcc.ct.c_void_p]
    tables = [lib.bpf_table_name(module, index) for index in range(lib.bpf_num_tables(module))]
    functions = [lib.bpf_function_name(module, i) for i in range(lib.bpf_num_functions(module))]
    map_names = {lib.bpf_table_fd(module, name): name.decode() for name in tables}
    code = {name.decode(): compiled.dump_func(name) for name in functions}
    enumerations = source.enumerations(text)
    return Image(
        digest,
        lib.bpf_module_license(module).decode(),
        {name.decode(): describe_map(bcc, module, name) for name in tables},
        linker.link(code, enumerations["subprogram"], map_names),
        enumerations,
    )


if __name__ == "__main__":
    built = build(import_bcc(Path(sys.argv[1])), sys.stdin.read(), sys.argv[2])
    json.dump(built.to_dict(), sys.stdout)
