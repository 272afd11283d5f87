"""Errors whose message is meant for a person: it names the cause and the fix."""

from numbers import Real
from types import UnionType


class FancastError(Exception):
    """Something that the machine or the network would not do."""

    exit_status = 1


class InputError(FancastError, ValueError):
    """A bad argument or file."""

    exit_status = 2


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""


def check_type(name: str, value: object, kind: type | UnionType, wanted: str) -> None:
    """The message shows only the value's type, since the value may be large or a secret."""
    if not isinstance(value, kind):
        raise InputTypeError(f"{name} must be {wanted}, not {type(value).__name__}")


def check_function(name: str, value: object) -> None:
    if not callable(value):
        raise InputTypeError(f"{name} must be a function, not {value!r:.60}")


def check_timeout(timeout: object) -> None:
    if timeout is not None:
        check_type("timeout", timeout, Real, "a number of seconds or None")


def check_range(name: str, value: object, low: float, high: float) -> None:
    """Integer bounds ask for an integer."""
    kinds = (int,) if isinstance(low, int) else (int, float)
    if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
        error = InputError if isinstance(value, kinds) else InputTypeError
        raise error(f"{name} must be from {low:g} to {high:g}, not {value!r}")
