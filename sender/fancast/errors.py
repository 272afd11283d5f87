"""Errors whose message is meant for a person: it names the cause and the fix."""


class FancastError(Exception):
    """Something that the machine or the network would not do."""

    exit_status = 1


class InputError(FancastError, ValueError):
    """A bad argument or file."""

    exit_status = 2


def check_range(name: str, value: object, low: float, high: float) -> None:
    """Integer bounds ask for an integer."""
    kinds = (int,) if isinstance(low, int) else (int, float)
    if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value!r}")
