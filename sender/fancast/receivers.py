"""The receivers file: one address and port on each line."""

import os
import re

from fancast.endpoint import Endpoint, receiver, split_host_port
from fancast.errors import InputError
from fancast.textfile import read_text

_SEPARATORS = re.compile(r"[,;|\s]+")
_INVISIBLE = re.compile("[\u200b-\u200f\u2060]")
_SPREADSHEET_HINT = re.compile(r"\s*sep=.\s*", re.IGNORECASE)
_ADDRESS_HEADING = re.compile(
    r"ip(v[46])?|addr(ess)?|host(name)?|receivers?|destination|dest|dst|endpoint|name|udp"
)


def read_receivers(path: str | os.PathLike[str]) -> list[Endpoint]:
    """The file's receivers, in order, each once. Raises InputError for its first bad line."""
    found: dict[Endpoint, None] = {}
    port_first = False
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        fields = _fields(line)
        if not fields or _SPREADSHEET_HINT.fullmatch(line):
            continue
        if words := _heading(fields):
            port_first = words[0] == "port"
            continue
        try:
            found[_receiver(fields[::-1] if port_first else fields)] = None
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    return list(found)


def _fields(line: str) -> list[str]:
    content = _INVISIBLE.sub("", line.partition("#")[0])
    return [text for field in _SEPARATORS.split(content) if (text := field.strip("\"'"))]


def _heading(fields: list[str]) -> list[str]:
    """The words of a header row, which has nothing that looks like an address or a number."""
    if any(re.search(r"(?<![vV])\d|\.\w|::", field) for field in fields):
        return []
    words = re.findall(r"[^\W_]+", " ".join(fields).lower())
    is_heading = "port" in words or all(_ADDRESS_HEADING.fullmatch(word) for word in words)
    return words if is_heading else []


def _receiver(fields: list[str]) -> Endpoint:
    if len(fields) == 1:
        return receiver(*split_host_port(fields[0]))
    if len(fields) == 2:
        return receiver(*fields)
    raise InputError(f"expected an address and a port, found {' '.join(fields)[:80]!r}")
