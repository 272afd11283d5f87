"""Reads TOML files into validated models, with errors that name the key and the fix."""

import difflib
import os
import re
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from fancast.endpoint import Address, parse_endpoint
from fancast.errors import InputError
from fancast.textfile import read_toml, shortened
from fancast.wire import ip, ipv6, ports
from fancastd.toml_lines import find_line

MAX_PREFIXES = 8192  # a quarter of a map: two lists share one, and a reload adds first


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _trim_choices(cls, value: object, info: pydantic.ValidationInfo) -> object:
        """Spaces round one of a set of words are stray. Round a file's name they may not be."""
        kind = cls.model_fields[str(info.field_name)].annotation
        if Literal not in map(get_origin, (kind, *get_args(kind))):
            return value
        return list(map(_trimmed, value)) if isinstance(value, list) else _trimmed(value)


def _trimmed(value: object) -> object:
    return value.strip() if isinstance(value, str) else value


S = TypeVar("S", bound=Section)


def _prefix(value: object) -> ip.Network:
    if not isinstance(value, str):
        raise ValueError(f"{value!r} is not a prefix in quotes")
    try:
        loose = ip_network(value.strip(), strict=False)
    except ValueError:
        raise ValueError(
            f"{value!r} is not a prefix, such as 2001:db8::/32 or 192.0.2.0/24"
        ) from None
    if ip_address(value.strip().partition("/")[0]) != loose.network_address:
        one = f"/{loose.max_prefixlen}"
        raise ValueError(f"{value!r} has host bits set: write {loose}, or use {one} for one host")
    return loose


def _address(value: object, version: int | None = None) -> Address:
    try:
        address = ip_address(value.strip() if isinstance(value, str) else "")
    except ValueError:
        address = None
    if address is None or version not in (None, address.version):
        raise ValueError(f"{value!r} is not an {f'IPv{version}' if version else 'IP'} address")
    if not ip.is_routable(address):
        raise ValueError(f"{address} is not a global unicast address")
    return address


def _interface(name: str) -> str:
    name = name.strip()
    is_pattern = any(character in name for character in "*?[")
    too_long = len(name.encode()) > 15 and not is_pattern
    if not name or too_long or any(c.isspace() or c in "/:\ufffd" for c in name):
        raise ValueError(f"{name!r} is not an interface name")
    return name


def _endpoint(text: str) -> str:
    parse_endpoint(text)
    return text.strip()


Prefix = Annotated[ip.Network, BeforeValidator(_prefix)]
Prefixes = Annotated[list[Prefix], Field(max_length=MAX_PREFIXES)]
RouterAddress = Annotated[Address, BeforeValidator(_address)]
Ipv4 = Annotated[IPv4Address, BeforeValidator(lambda value: _address(value, 4))]
Ipv6 = Annotated[IPv6Address, BeforeValidator(lambda value: _address(value, 6))]
InterfaceName = Annotated[str, AfterValidator(_interface)]
ListenAddress = Annotated[str, AfterValidator(_endpoint)]
RoutingType = Annotated[int, Field(ge=ipv6.LOWEST_ROUTING_TYPE, le=255)]
OptionType = Annotated[int, Field(ge=ports.LOWEST_OPTION_TYPE, le=255)]


def read(model: type[S], path: str | os.PathLike[str]) -> S:
    data, text = read_toml(path)
    return validate(model, data, str(path), text)


def validate(model: type[S], data: dict[str, Any], origin: str, text: str = "") -> S:
    """With the TOML `text` that the data came from, an error names its line."""
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the better news.
        errors = error.errors(include_url=False)
        first = min(errors, key=lambda e: e["type"] != "extra_forbidden")
        more = f" (and {len(errors) - 1} more)" if errors[1:] else ""
        line = text and _line_of(first, text, data)
        where = f"{origin}, line {line}" if line else origin
        raise InputError(f"{where}: {shortened(_explain(model, first))}{more}") from None


def _line_of(error: Any, text: str, data: dict[str, Any]) -> int | None:
    """A check of a whole table opens its message with the key, and quotes the value."""
    location, words = list(error["loc"]), []
    if error["type"] == "value_error":
        message = str(error["ctx"]["error"])
        location += re.findall(r"^(\w+): ", message)
        words = re.findall(r"'([^']+)'", message)[:1]
    elif isinstance(error["input"], str | int | float) and error["type"] != "extra_forbidden":
        words = [str(error["input"])]
    keys = [part for part in location if isinstance(part, str)]
    return find_line(text, data, location, words + keys[-1:])


def _explain(model: type[Section], error: Any) -> str:
    location = error["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if error["type"] == "extra_forbidden":
        known = _keys_beside(model, location)
        close = difflib.get_close_matches(location[-1].strip().lower()[:80], known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(known)}"
        return f"unknown key {key!r}: {hint}"
    if error["type"] == "missing":
        return f"the key {key!r} is required"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}" if key else str(error["ctx"]["error"])
    if error["type"] == "too_long" and isinstance(error["input"], list):
        most = error["ctx"]["max_length"]
        return f"{key}: list should have at most {most} items, not {len(error['input'])}"
    if error["type"] == "model_type":
        return f"{key} must be a table, not {error['input']!r:.60}"
    return f"{key}: {error['msg'][0].lower()}{error['msg'][1:]}, not {error['input']!r:.60}"


def _keys_beside(model: Any, location: tuple[str | int, ...]) -> list[str]:
    for part in location[:-1]:
        model = get_args(model)[0] if isinstance(part, int) else model.model_fields[part].annotation
        model = get_args(model)[0] if type(None) in get_args(model) else model  # an optional table
    return list(model.model_fields)
