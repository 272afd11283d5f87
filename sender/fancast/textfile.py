"""Reads text files as editors and spreadsheets save them."""

import codecs
import itertools
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from fancast.errors import InputError

MAX_BYTES = 64 * 2**20
_PIECE = 2**16
_QUOTED_OR_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u2007\u202f]""")

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark.

    A byte that is not UTF-8 becomes U+FFFD. That is harmless in a comment, and
    every value in our formats refuses it with its line or its key.
    """
    try:
        with Path(path).open("rb") as file:
            pieces = iter(lambda: file.read(_PIECE), b"")  # one read would reserve all that it may
            data = b"".join(itertools.islice(pieces, MAX_BYTES // _PIECE + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MiB")

    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file: save it as plain text")
    # A mark can stand anywhere once files have been joined. Ctrl-Z is DOS's end of file.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | os.PathLike[str]) -> tuple[dict[str, Any], str]:
    """The data, and the text that it came from. Outside quotes, a no-break space is a space."""
    text = _QUOTED_OR_SPACE.sub(lambda found: found[1] or " ", read_text(path))
    try:
        return tomllib.loads(text), text
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"{path} is not valid TOML: {cause}") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: these files open with an ASCII character.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
