"""Rows, cells and header rows, as spreadsheets write them into a list of receivers."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from fancast.errors import InputError

LONGEST_ROW = 2**17  # characters

_DELIMITERS = "\t;,|"
_SEPARATORS = re.compile(r"[,;|\s]+")
# A line with more than separators on it, and that is no comment. A lone "#" may title a column.
_ROW = re.compile(r'^(?:(?![^\S\n]*+#)(?:[,;|]|[^\S\n]|"")*+[^\n]|#[,;|\t\d])[^\n]*+', re.MULTILINE)
_QUOTED = r'"(?:[^"]++|"")*+"'
_CELL = rf'(?: *+{_QUOTED} *+|(?!")[^,;|\t\n]*+)'
_WHOLE_ROW = re.compile(rf"{_CELL}(?:[,;|\t]{_CELL})*+(?=\n|\Z)")
_WORD = re.compile(r"[^\W_]+")
_ADDRESS_OR_NUMBER = re.compile(r"(?<![vV])\d|\.\w|::")
_IP_ADDRESS = re.compile(r"::|\d\.\d{1,3}\.\d{1,3}\.\d|(?::[0-9a-fA-F]{1,4}){3}")
# A column's title names the address if it has one of these words. Earlier ones win.
_ADDRESS_WORDS = (
    {"ip", "ipv6", "ipv4", "addr", "address", "addresses"},
    {"host", "hosts", "hostname", "receiver", "receivers"}
    | {"destination", "dest", "dst", "endpoint"},
)
_ANY_ADDRESS_WORD = set().union(*_ADDRESS_WORDS)
_PORT_WORDS = {"port", "udp", "number", "no", "nr"}


class Columns(NamedTuple):
    """Where a header row puts the address and the port. Other columns are ignored."""

    delimiter: str
    address: int
    port: int | None  # None if the address's cell has the port too

    def pick(self, row: str) -> tuple[str, str] | None:
        """The two cells, or None if the row is too short to have them."""
        last = max(self.address, self.port or 0)
        is_plain = '"' not in row and self.delimiter != " "
        found = row.split(self.delimiter, last + 1) if is_plain else cells(row, self.delimiter)
        if len(found) <= last:
            return None
        return found[self.address], "" if self.port is None else found[self.port]


def rows(text: str) -> Iterator[tuple[int, str]]:
    """Each row with the place where it starts. A quoted cell may have several lines."""
    end = 0
    for line in _ROW.finditer(text):
        start, row = line.start(), line[0]
        if start < end:
            continue
        if row.count('"') % 2 and row[0] != "#":
            whole = _WHOLE_ROW.match(text, start, start + LONGEST_ROW)
            if whole and whole.end() < start + LONGEST_ROW:
                row, end = whole[0], whole.end()
        yield start, row


def cells(row: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(str(error)) from None


def fields(text: str) -> list[str]:
    """The values before any comment, whatever separates them."""
    parts = _SEPARATORS.split(text.partition("#")[0])
    return [value for part in parts if (value := part.removeprefix('="').strip("\"'"))]


def has_ip_address(text: str) -> bool:
    return bool(_IP_ADDRESS.search(text))


def is_heading(row: str) -> bool:
    """Whether a row has only words, and those speak of addresses or ports."""
    text = " ".join(fields(row))
    if _ADDRESS_OR_NUMBER.search(text) or not (words := _words(text)):
        return False
    return "port" in words or words <= _ANY_ADDRESS_WORD


def header(row: str, *, is_expected: bool) -> Columns | None:
    """The columns that a row titles, if it does. A "#" may begin a comment or be part of a title.

    Where no header is expected the titles must be plain ones, so that a receiver in Port Louis
    whose address is still missing is not taken for a header.
    """
    for text in dict.fromkeys((row.partition("#")[0], row)):
        if has_ip_address(text):
            continue
        is_lenient = is_expected and is_heading(text)
        for delimiter in [each for each in _DELIMITERS if each in text] or [" "]:
            if found := _columns(cells(text, delimiter), delimiter, is_lenient):
                return found
    return None


def _words(text: str) -> set[str]:
    return set(_WORD.findall(text.lower()))


def _columns(row: list[str], delimiter: str, is_lenient: bool) -> Columns | None:
    # A host name is no title, though it may have the word "host" or "port" in it.
    titles = [set() if re.fullmatch(r" *[\w-]+(\.[\w-]+)+", c) else _words(c) for c in row]
    ports = [index for index, words in enumerate(titles) if "port" in words]
    others = [index for index, words in enumerate(titles) if words and "port" not in words]
    choices = ([index for index in others if titles[index] & words] for words in _ADDRESS_WORDS)
    addresses = next(filter(None, choices), [])
    has_number = any(cell.strip().isdecimal() for cell in row)
    if not others or (delimiter == " " and (ports[:1] != [0] or not is_lenient)):
        return None
    if not ports or (len(ports) == 1 and not addresses and titles[ports[0]] & _ADDRESS_WORDS[0]):
        # One column has both, under a title such as "Endpoint" or "Address:Port".
        plain = _ANY_ADDRESS_WORD | _PORT_WORDS
        both = [index for index in ports or addresses if titles[index] <= plain]
        if len(both) == 1 and not has_number:
            return Columns(delimiter, both[0], None)
    is_plain = any(titles[index] <= _PORT_WORDS | _ANY_ADDRESS_WORD for index in ports)
    if not ports or not (is_lenient or (is_plain and (addresses or not has_number))):
        return None
    addresses = addresses or others
    if len(ports) > 1 or len(addresses) > 1:
        raise InputError("cannot tell which columns to use: title one 'address' and one 'port'")
    return Columns(delimiter, addresses[0], ports[0])
