"""Finds the line of a TOML value, which tomllib does not keep."""

import contextlib
import itertools
import re
import tomllib
from collections.abc import Sequence
from typing import Any

_MOST_PARSED = 2**22  # characters, over all tries


def find_line(text: str, location: Sequence[str | int], words: Sequence[str]) -> int | None:
    """The line of the first of `words` that is a part of the value at `location`, or its key.

    A word may stand in many places. It is the right one if changing it changes that value.
    """
    value = _value(text, location)
    found = (
        match
        for word in filter(None, words)
        for match in re.finditer(rf"(?<![\w-]){re.escape(word)}(?![\w-])", text)
    )
    for match in itertools.islice(found, _MOST_PARSED // (len(text) + 1) + 1):
        with contextlib.suppress(tomllib.TOMLDecodeError):
            if _value(f"{text[: match.end()]}0{text[match.end() :]}", location) != value:
                return text.count("\n", 0, match.start()) + 1
    return None


def _value(text: str, location: Sequence[str | int]) -> str:
    value: Any = tomllib.loads(text)
    try:
        for part in location:
            value = value[part]
    except (KeyError, IndexError, TypeError):
        return ""
    return repr(value)  # NaN does not equal itself
