"""Finds the line of a TOML value, which tomllib does not keep."""

import contextlib
import itertools
import re
import tomllib
from collections.abc import Sequence
from typing import Any

_MOST_PARSED = 2**20  # characters, over all tries but the first
_LONGEST_WORD = 256


def find_line(
    text: str, data: Any, location: Sequence[str | int], words: Sequence[str]
) -> int | None:
    """The line of the first of `words` that is a part of the value at `location`, or its key.

    `data` is what the text parses to. A word may stand in many places. It is the right one if
    changing it changes that value.
    """
    value = _value(data, location)
    found = (
        match
        for word in words
        if 0 < len(word) <= _LONGEST_WORD
        for match in re.finditer(rf"(?<![\w-]){re.escape(word)}(?![\w-])", text)
    )
    for match in itertools.islice(found, _MOST_PARSED // (len(text) + 1) + 1):
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            changed = tomllib.loads(f"{text[: match.end()]}0{text[match.end() :]}")
            if _value(changed, location) != value:
                return text.count("\n", 0, match.start()) + 1
    return None


def _value(value: Any, location: Sequence[str | int]) -> str:
    try:
        for part in location:
            value = value[part]
    except (KeyError, IndexError, TypeError):
        return ""
    return repr(value)  # NaN does not equal itself
