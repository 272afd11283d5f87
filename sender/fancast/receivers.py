"""The receivers file: a list with an address and a port on each line, or a spreadsheet's CSV."""

import contextlib
import itertools
import logging
import os
import re
import socket
import time
from collections.abc import Collection
from ipaddress import IPv4Address, IPv6Address

from fancast import names, sheet
from fancast.endpoint import (
    Address,
    Endpoint,
    address_or_name,
    one_host,
    parse_port,
    split_host_port,
)
from fancast.errors import InputError
from fancast.sheet import Columns
from fancast.textfile import read_text

log = logging.getLogger("fancast")

MAX_ROWS = 2**20  # as many as a spreadsheet has
MAX_LINES = 4 * MAX_ROWS  # with blank lines and comments
MAX_NAMES = 100_000
NAMES_PATIENCE = 15.0  # seconds, for all of a file's names together
_MOST_TITLE_ROWS = 50
_MOST_HEADER_TEXT = 2**20  # characters in rows that are examined as headers, which is slow

_TITLE_HINT = ". If this is a title, put # before it, or the row address,port below it"

_INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060"
_SPREADSHEET_HINT = re.compile(r"\s*sep=.\s*", re.IGNORECASE)
_PAIR = re.compile(
    r"""[\s"',;|]*+(?:([\w.-]++):|\[([^]]++)](?::|["']?+[\s,;|]++["']?+)"""
    r"""|([\w.:-]++)["']?+[\s,;|]++["']?+)"""
    r"""(\d{1,5}+)(?:\.0)?+[\s"',;|]*+(?:#.*+)?"""
)
_NO_FRACTION = re.compile(r"^\s*(\d+)[.,]00?\s*$")  # as a data frame or a number format writes it
_IPV4_MAPPED = bytes(10) + b"\xff\xff"

# An address in network order, which is much quicker to make and to compare than an Address is, or
# else a host name or an address with a zone.
_Host = bytes | str


def read_receivers(
    path: str | os.PathLike[str], *, source: Address | None = None
) -> list[Endpoint]:
    """The file's receivers, in order, each once. Raises InputError for its first bad line.

    A host name gets an address that has a route, from `source` if that is given.
    """
    text = read_text(path)
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if (lines := text.count("\n")) > MAX_LINES:
        raise InputError(f"{path} has more than {MAX_LINES:,} lines: remove some, or split it")
    if lines >= MAX_ROWS and any(itertools.islice(sheet.rows(text), MAX_ROWS, None)):
        raise InputError(f"{path} has more than {MAX_ROWS:,} rows: split it among several senders")
    return _Reader(str(path), text, source).read()


class _Reader:
    def __init__(self, path: str, text: str, source: Address | None) -> None:
        self._path, self._text, self._source = path, text, source
        self._columns: Columns | None = None
        self._found: dict[tuple[_Host, int], None] = {}
        self._names: dict[str, int] = {}  # and where each first stands
        self._ports: dict[str, int] = {}
        self._header_text = 0
        self._headers: dict[str, Columns] = {}  # joined files repeat theirs
        self._may_be_comment = False  # true of a header whose first title is "#"
        self._has_warned = False
        self._patience = NAMES_PATIENCE

    def read(self) -> list[Endpoint]:
        header_at = self._first_header()
        for start, row in sheet.rows(self._text):
            try:
                if start < header_at and self._is_title(start, row):
                    continue
                self._take(start, row)
            except InputError as error:
                may_be_title = not (self._found or self._columns or _is_listed(row[:200]))
                raise self._at(start, f"{error}{_TITLE_HINT if may_be_title else ''}") from None
        resolved = self._resolve()
        members = [
            Endpoint(resolved[host] if isinstance(host, str) else _unpack(host), port)
            for host, port in self._found
        ]
        return list(dict.fromkeys(members)) if resolved else members

    def _first_header(self) -> int:
        """Where the header starts, if no receiver stands above it. The rows above are titles."""
        found = 0
        for start, row in itertools.islice(sheet.rows(self._text), _MOST_TITLE_ROWS):
            if len(row) > sheet.LONGEST_ROW or _is_listed(row):
                break
            try:
                if sheet.header(row, is_expected=False):
                    return start
                if sheet.header(row, is_expected=True):
                    found = start
            except InputError:  # it is a header, whose fault is reported when it is read
                found = start
        return found

    def _is_title(self, start: int, row: str) -> bool:
        """A row such as "Channel 4" reads as a host and a port, so the resolver must decide."""
        try:
            host, _ = self._pair(row)
        except InputError:
            return not self._found
        if not isinstance(host, str) or "." in host:
            return False
        if isinstance(self._look_up([host]).get(host), InputError):
            log.warning("%s", self._at(start, f"no host is named {host!r}, so this is a title"))
            return True
        return False

    def _take(self, start: int, row: str) -> None:
        if len(row) > sheet.LONGEST_ROW:
            row = row.partition("#")[0].strip(" \t,;|")
            if len(row) > sheet.LONGEST_ROW:
                raise InputError(
                    f"it has over {sheet.LONGEST_ROW:,} characters: give each receiver a line"
                )
        if row.startswith("#"):
            self._take_comment(start, row)
            return
        try:
            host, port = self._pair(row)
        except InputError:
            if row in self._headers:
                self._columns = self._headers[row]
            elif not self._is_blank(row) and not self._take_header(row):
                raise
            return
        if "\n" in row:
            self._check_lines(row)
        self._found[host, port] = None
        if isinstance(host, str):
            self._names.setdefault(host, start)
            if len(self._names) > MAX_NAMES:
                raise InputError(f"there are over {MAX_NAMES:,} host names: list their addresses")

    def _pair(self, row: str) -> tuple[_Host, int]:
        columns = self._columns
        if columns and (picked := columns.pick(row)):
            host, port = picked
            if port in self._ports and (packed := _pack(host.strip(' ="'))):
                return packed, self._ports[port]
            port = _NO_FRACTION.sub(r"\1", port)
            try:
                pair = self._listed(f"{host.partition('#')[0]} {port}")
            except InputError:
                if columns.port is not None and not self._may_be_comment:
                    if cell := port.partition(" #")[0].strip(' ="'):
                        parse_port(cell)  # which names a cell such as "5,004" or "#N/A" as it is
                    raise
                return self._listed(row)
            if port.partition("#")[0].strip(' ="') == str(pair[1]):
                self._ports[picked[1]] = pair[1]
            return pair
        return self._listed(row)  # written in another of the forms, or short of a cell

    def _listed(self, text: str) -> tuple[_Host, int]:
        if usual := _PAIR.fullmatch(text):
            host, port = usual[1] or usual[2] or usual[3], usual[4]
        elif len(fields := sheet.fields(text)) == 1:
            host, port = split_host_port(fields[0])
        elif len(fields) == 2:
            host, port = _unbracketed(fields[0]), fields[1].removesuffix(".0")
        else:
            found = " ".join(fields)[:80]
            raise InputError(f"expected an address and a port, found {found!r}")
        number = self._ports.get(port) or self._ports.setdefault(port, parse_port(port))
        if packed := host not in self._names and _pack(host):
            return packed, number
        if host in self._names or isinstance(address := address_or_name(host), str):
            return host, number
        return str(address) if "%" in str(one_host(address)) else address.packed, number

    def _is_blank(self, row: str) -> bool:
        """A spreadsheet puts quotes round a comment that has a comma, and pads it with cells."""
        picked = self._columns.pick(row) if self._columns else None
        is_empty = not sheet.fields(row) and not (
            picked and sheet.has_ip_address(picked[0].partition("#")[0])
        )
        self._spend(row)
        return is_empty or bool(_SPREADSHEET_HINT.fullmatch(row))

    def _take_header(self, row: str) -> bool:
        is_amid_rows = bool(self._columns and self._found)
        columns = sheet.header(row, is_expected=not is_amid_rows)
        picked = self._columns.pick(row) if self._columns and is_amid_rows else None
        is_data = picked is not None and not sheet.is_heading(" ".join(picked))
        if columns or (sheet.is_heading(row) and not is_data):
            self._columns, self._may_be_comment = columns, False
            self._headers |= {row: columns} if columns else {}
            return True
        return False

    def _take_comment(self, start: int, row: str) -> None:
        """A spreadsheet does not quote a first cell such as "#" or "#12"."""
        if not row[1:2].isdecimal():
            if not self._found and not self._columns:
                self._spend(row)
                with contextlib.suppress(InputError):
                    self._columns = sheet.header(row, is_expected=False)
                    self._may_be_comment = True
            return
        picked = self._columns.pick(row) if self._columns and self._columns.address else None
        if picked and not self._has_warned and _pack(picked[0].strip()):
            self._has_warned = True
            advice = "rows that begin with # are comments: if it is a receiver, take the # out"
            log.warning("%s", self._at(start, advice))

    def _check_lines(self, row: str) -> None:
        """Two stray quotes would turn the rows between them into one cell."""
        if not (columns := self._columns):
            return
        own = [cell.strip() for cell in columns.pick(row) or ()]
        for line in row.split("\n"):
            picked = [cell.strip() for cell in columns.pick(line.replace('"', "")) or ()]
            if picked and picked != own and _pack(picked[0]) and picked[1].isdecimal():
                raise InputError(
                    "a quote opens here and hides the next rows: close it, or remove it"
                )

    def _spend(self, row: str) -> None:
        self._header_text += len(row)
        if self._header_text > _MOST_HEADER_TEXT:
            raise InputError("too many of the rows up to here hold no receiver: remove them")

    def _resolve(self) -> dict[str, Address]:
        answers, resolved = self._look_up(self._names), {}
        late = f"took over {NAMES_PATIENCE:g} s: list addresses, or mend the name server"
        for name, start in self._names.items():
            answer = answers.get(name) or InputError(f"resolving the names up to {name!r} {late}")
            if isinstance(answer, InputError):
                raise self._at(start, answer)
            resolved[name] = answer
        return resolved

    def _look_up(self, hosts: Collection[str]) -> dict[str, Address | InputError]:
        start = time.monotonic()
        answers = names.resolve_all(hosts, self._source, self._patience)
        self._patience -= time.monotonic() - start
        return answers

    def _at(self, start: int, cause: object) -> InputError:
        number = self._text.count("\n", 0, start) + 1
        return InputError(f"{self._path}, line {number}: {cause}")


def _is_listed(row: str) -> bool:
    """Whether a row is meant as a receiver, even a mistyped one, and so cannot be a title."""
    first = "".join(sheet.fields(row)[:1])
    return sheet.has_ip_address(first) or bool(
        re.fullmatch(r"[\w-]+(\.[a-zA-Z][\w-]*){2,}(:.*)?", first)
    )


def _unbracketed(host: str) -> str:
    return host[1:-1] if host.startswith("[") and host.endswith("]") else host


def _pack(host: str) -> bytes | None:
    """The quick way for a plain address of one host. None leaves the rest to the full checks."""
    try:
        packed = socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host)
    except (OSError, ValueError):
        return None
    packed = packed.removeprefix(_IPV4_MAPPED)
    first_group = 0xE0 if len(packed) == 4 else 0xFF
    return packed if packed[0] < first_group and any(packed) else None


def _unpack(packed: bytes) -> Address:
    return IPv4Address(packed) if len(packed) == 4 else IPv6Address(packed)
