"""Reads text files as editors and spreadsheets save them."""

import codecs
import itertools
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from fancast.errors import InputError, check_type

MAX_BYTES = 64 * 2**20
MAX_SECRET_BYTES = 2**20  # of a file of keys, or with a credential or a token
_PIECE = 2**16
_LONGEST_MESSAGE = 400

# tomllib reads about a megabyte a second, and its work on a key grows with the square of the key's
# parts. These bounds keep it to seconds, and are far above what any of our formats can use.
MAX_TOML_LINES = 1_000_000
MAX_TOML_CHARACTERS = 4 * 2**20  # outside comments
MAX_TOML_ITEMS = 250_000  # keys, values and tables
_DEEP_KEY = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){16}")
_LONG_WORD = re.compile(r"(?<![\w-])[\w-]{1000}")
# A string that is never closed still matches, so that no text is searched twice.
_STRING_OR_COMMENT = re.compile(
    r"""#[^\n]*+"""
    r'''|"""(?:[^"\\]++|\\[\s\S]?|"(?!""))*+"{0,5}'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}"""
    r"""|"(?:[^"\\\n]++|\\.?)*+"?|'[^'\n]*+'?"""
)
_NO_BREAK_SPACES = "\u00a0\u2007\u202f"

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], most: int = MAX_BYTES) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark. It may have `most` bytes.

    A byte that is not UTF-8 becomes U+FFFD. That is harmless in a comment, and
    every value in our formats refuses it with its line or its key.
    """
    check_type("a file's name", path, str | os.PathLike, "a string or a path")
    try:
        with Path(path).open("rb") as file:
            pieces = iter(lambda: file.read(_PIECE), b"")  # one read would reserve all that it may
            data = b"".join(itertools.islice(pieces, most // _PIECE + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"cannot read {path!r:.80}: {error}") from None
    if len(data) > most:
        raise InputError(f"{path} is larger than {most // 2**20} MiB")

    text = data.decode(_encoding(data), errors="replace")
    del data
    if "\0" in text:
        raise InputError(f"{path} is not a text file: save it as plain text")
    # A mark can stand anywhere once files have been joined. Ctrl-Z is DOS's end of file.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | os.PathLike[str]) -> tuple[dict[str, Any], str]:
    """The data, and the text that it came from. Outside quotes, a no-break space is a space."""
    text = _weighed(path, read_text(path))
    try:
        return tomllib.loads(text), text
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"{path} is not valid TOML: {shortened(str(cause))}") from None


def shortened(message: str) -> str:
    """A message that quotes a file's value, cut in the middle if that value is very long."""
    half = _LONGEST_MESSAGE // 2
    return message if len(message) <= _LONGEST_MESSAGE else f"{message[:half]}...{message[-half:]}"


def _weighed(path: str | os.PathLike[str], text: str) -> str:
    """Refuses TOML that would take long to parse. Returns the rest, without its comments."""

    def check(amount: int, most: int, what: str) -> None:
        if amount > most:
            raise InputError(f"{path} has more than {most:,} {what}, which no setting needs")

    check(text.count("\n"), MAX_TOML_LINES, "lines")
    kept, bare, size, strings, end = [], [], 0, 0, 0
    for found in _STRING_OR_COMMENT.finditer(text):
        is_string = text[found.start()] != "#"
        size, strings = size + found.end() - end, strings + is_string
        size -= 0 if is_string else found.end() - found.start()
        if size > MAX_TOML_CHARACTERS or strings > 2 * MAX_TOML_ITEMS:
            break
        between, end = _plain_spaces(text[end : found.start()]), found.end()
        kept += [between, found[0]] if is_string else [between]
        bare += [between, "s"] if is_string else [between]
    else:
        size += len(text) - end
    check(size, MAX_TOML_CHARACTERS, "characters outside comments")
    check(strings // 2 + strings % 2, MAX_TOML_ITEMS, "keys and values")
    rest = _plain_spaces(text[end:])
    outline = "".join([*bare, rest])  # with an "s" for each string
    check(sum(map(outline.count, ",=.[{")), MAX_TOML_ITEMS, "keys and values")
    for pattern, cause in (
        (_DEEP_KEY, "it is nested too deeply"),
        (_LONG_WORD, "a key or a number is too long"),
    ):
        if pattern.search(outline):
            raise InputError(f"{path} is not valid TOML: {cause}")
    return "".join([*kept, rest])


def _plain_spaces(text: str) -> str:
    for space in "" if text.isascii() else _NO_BREAK_SPACES:
        text = text.replace(space, " ")
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: these files open with an ASCII character.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
