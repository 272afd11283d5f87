"""The receivers file: one address and port on each line."""

import csv
import os
import re
from typing import NamedTuple

from fancast.endpoint import Endpoint, receiver, split_host_port
from fancast.errors import InputError
from fancast.textfile import read_text

_SEPARATORS = re.compile(r"[,;|\s]+")
_INVISIBLE = re.compile("[\u200b-\u200f\u2060]")
_SPREADSHEET_HINT = re.compile(r"\s*sep=.\s*", re.IGNORECASE)
_ADDRESS_OR_NUMBER = re.compile(r"(?<![vV])\d|\.\w|::")
# A column's title names the address if it has one of these words. Earlier ones win.
_ADDRESS_WORDS = (
    {"ip", "ipv6", "ipv4", "addr", "address", "addresses"},
    {
        "host",
        "hosts",
        "hostname",
        "receiver",
        "receivers",
        "destination",
        "dest",
        "dst",
        "endpoint",
    },
)


class _Columns(NamedTuple):
    """Where a header row puts the address and the port. Other columns are ignored."""

    delimiter: str
    address: int
    port: int


def read_receivers(path: str | os.PathLike[str]) -> list[Endpoint]:
    """The file's receivers, in order, each once. Raises InputError for its first bad line."""
    found: dict[Endpoint, None] = {}
    columns = None
    for number, line in enumerate(_INVISIBLE.sub("", read_text(path)).split("\n"), start=1):
        fields = _fields(line)
        if not fields or _SPREADSHEET_HINT.fullmatch(line):
            continue
        try:
            if _is_header(" ".join(fields)):
                columns = _columns(line.partition("#")[0])
            else:
                found[_receiver(_pick(line, columns) if columns else fields)] = None
        except (InputError, csv.Error) as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    return list(found)


def _fields(line: str) -> list[str]:
    fields = _SEPARATORS.split(line.partition("#")[0])
    return [text for field in fields if (text := field.strip("\"'"))]


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", text.lower()))


def _is_header(text: str) -> bool:
    if _ADDRESS_OR_NUMBER.search(text) or not (words := _words(text)):
        return False
    return "port" in words or words <= set().union(*_ADDRESS_WORDS)


def _columns(header: str) -> _Columns | None:
    delimiter = next((character for character in "\t;,|" if character in header), None)
    titles = [_words(title) for title in _cells(header, delimiter or " ")]
    ports = [index for index, words in enumerate(titles) if "port" in words]
    others = [index for index, words in enumerate(titles) if words and "port" not in words]
    if not ports or not others or (delimiter is None and ports[0] > 0):
        return None
    choices = ([index for index in others if titles[index] & words] for words in _ADDRESS_WORDS)
    addresses = next(filter(None, choices), others)
    if len(ports) > 1 or len(addresses) > 1:
        raise InputError("cannot tell which columns to use: title one 'address' and one 'port'")
    return _Columns(delimiter or " ", addresses[0], ports[0])


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _pick(line: str, columns: _Columns) -> list[str]:
    cells = _cells(line, columns.delimiter)
    if len(cells) <= max(columns.address, columns.port):
        return _fields(line)  # written in another of the forms, or short of a field
    return _fields(cells[columns.address]) + _fields(cells[columns.port])


def _receiver(fields: list[str]) -> Endpoint:
    if len(fields) == 1:
        return receiver(*split_host_port(fields[0]))
    if len(fields) == 2:
        return receiver(fields[0], fields[1].removesuffix(".0"))  # as a data frame writes it
    raise InputError(f"expected an address and a port, found {' '.join(fields)[:80]!r}")
