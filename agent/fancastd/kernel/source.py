"""The C sources, as the one text that bcc needs."""

import re
from pathlib import Path

_INCLUDE = re.compile(r'#include "([^"]+)"')
_SUBPROGRAM_CALL = re.compile(r"(?<!#define )call_subprogram\((\w+),")
_HOOK_CALL = re.compile(r"(?<!#define )call_on_hook\((\w+),")
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_ENUMERATION = re.compile(r"\benum\s*(\w*)\s*\{(.*?)\}", re.DOTALL)


def directory() -> Path:
    """bpf/ of a checkout, or else its copy in the installed package."""
    package = Path(__file__).resolve().parents[1]
    return package / "bpf" if (package / "bpf").is_dir() else package.parents[1] / "bpf"


def join(path: Path, seen: set[Path] | None = None) -> str:
    """The file with its own includes put in place: bcc rewrites map calls only in the main text."""
    seen = set() if seen is None else seen
    if path in seen:
        return ""
    seen.add(path)
    lines = [f'#line 1 "{path.name}"']
    for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), start=1):
        if include := _INCLUDE.match(line):
            beside = path.with_name(include[1])
            lines.append(join(beside if beside.exists() else directory() / include[1], seen))
            lines.append(f'#line {number + 1} "{path.name}"')
        else:
            lines.append("" if line == "#pragma once" else line)
    return "\n".join(lines) + "\n"


def number_subprograms(text: str) -> str:
    """Declares SUBPROGRAM_NAME for each function that call_subprogram() or call_on_hook() names.

    The numbers compile to calls of helpers that do not exist, which linker.py redirects.
    """
    on_hooks = {f"{hook}_{name}" for name in _HOOK_CALL.findall(text) for hook in ("tc", "xdp")}
    names = sorted({*_SUBPROGRAM_CALL.findall(text), *on_hooks})
    members = "".join(f", SUBPROGRAM_{name}" for name in names)
    return f"enum subprogram {{ BEYOND_ALL_HELPERS = 0x10000{members} }};\n{text}"


def enumerations(text: str) -> dict[str, dict[str, int]]:
    """Every enumeration's members. Explicit values must be plain numbers."""
    found: dict[str, dict[str, int]] = {}
    for name, body in _ENUMERATION.findall(_COMMENT.sub("", text)):
        value = -1
        for member in filter(str.strip, body.split(",")):
            label, _, explicit = member.partition("=")
            value = int(explicit, 0) if explicit else value + 1
            found.setdefault(name, {})[label.strip()] = value
    return found
