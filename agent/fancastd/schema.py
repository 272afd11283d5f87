"""Reads TOML files into validated models, with errors that name the key and the fix."""

import difflib
import os
import tomllib
from ipaddress import IPv6Address, IPv6Network
from typing import Annotated, Any, TypeVar, get_args

import pydantic

from fancast.errors import InputError
from fancast.textfile import read_text


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True)


S = TypeVar("S", bound=Section)


def _prefix(value: object) -> IPv6Network:
    try:
        loose = IPv6Network(str(value).strip(), strict=False)
    except ValueError:
        raise ValueError(f"{value!r} is not an IPv6 prefix, such as 2001:db8::/32") from None
    if not isinstance(value, str):
        raise ValueError(f"{value!r} is not an IPv6 prefix in quotes")
    if IPv6Address(value.strip().partition("/")[0]) != loose.network_address:
        raise ValueError(f"{value!r} has host bits set: write {loose}, or use /128 for one host")
    return loose


def _address(value: object) -> IPv6Address:
    try:
        return IPv6Address(value.strip() if isinstance(value, str) else "")
    except ValueError:
        raise ValueError(f"{value!r} is not an IPv6 address") from None


Prefix = Annotated[IPv6Network, pydantic.BeforeValidator(_prefix)]
Ipv6 = Annotated[IPv6Address, pydantic.BeforeValidator(_address)]


def read(model: type[S], path: str | os.PathLike[str]) -> S:
    try:
        data = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    return validate(model, data, str(path))


def validate(model: type[S], data: dict[str, Any], origin: str) -> S:
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the better news.
        first, *others = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        more = f" (and {len(others)} more)" if others else ""
        raise InputError(f"{origin}: {_explain(model, first)}{more}") from None


def _explain(model: type[Section], error: Any) -> str:
    location = error["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if error["type"] == "extra_forbidden":
        known = _keys_beside(model, location)
        close = difflib.get_close_matches(location[-1].strip().lower(), known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(known)}"
        return f"unknown key {key!r}: {hint}"
    if error["type"] == "missing":
        return f"the key {key!r} is required"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}" if key else str(error["ctx"]["error"])
    if error["type"] == "model_type":
        return f"{key} must be a table, not {error['input']!r:.60}"
    return f"{key}: {error['msg'][0].lower()}{error['msg'][1:]}, not {error['input']!r:.60}"


def _keys_beside(model: Any, location: tuple[str | int, ...]) -> list[str]:
    for part in location[:-1]:
        model = get_args(model)[0] if isinstance(part, int) else model.model_fields[part].annotation
    return list(model.model_fields)
