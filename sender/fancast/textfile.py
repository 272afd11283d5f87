"""Reads text files as editors and spreadsheets save them."""

import codecs
import itertools
import os
from pathlib import Path

from fancast.errors import InputError

MAX_BYTES = 64 * 2**20
_PIECE = 2**16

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


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: these files open with an ASCII character.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
