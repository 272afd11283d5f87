"""Carries a map's entries from one release's layout to another's."""

import ctypes
from typing import Any


def convert(old: Any, new_type: Any) -> Any:
    """Members are matched by name, and new ones are zero.

    So a release may add, drop, move and widen members. One that changes a meaning renames it.
    """
    new = new_type()
    if isinstance(old, ctypes.Array):
        for index, item in enumerate(old[: len(new)]):
            new[index] = _member(item, new_type._type_)
    elif isinstance(old, ctypes.Structure | ctypes.Union):
        for name, member_type in new_type._fields_:
            if hasattr(old, name) and not name.startswith("__pad"):
                setattr(new, name, _member(getattr(old, name), member_type))
    else:
        new.value = old.value
    return new


def _member(old: Any, new_type: Any) -> Any:
    return old if isinstance(old, int) else convert(old, new_type)
