"""Checks a protocol's options."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

from fancast.errors import InputError, InputTypeError

T = TypeVar("T")


def from_keywords(options: type[T], keywords: dict[str, Any]) -> T:
    """`options` is a data class."""
    names = [field.name for field in dataclasses.fields(options)]  # type: ignore[arg-type]
    for name in keywords:
        check_choice("option", name, sorted(names))
    return options(**keywords)


def check_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        error = InputError if isinstance(value, str) else InputTypeError
        raise error(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputTypeError(f"{name} must be True or False, not {value!r}")
