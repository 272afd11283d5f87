"""The `[domain]` section, and the key file. docs/domain.md describes both."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from fancast.endpoint import Address
from fancast.errors import InputError
from fancast.textfile import MAX_SECRET_BYTES, read_text
from fancast.wire import carried, channel
from fancast.wire.ip import Network
from fancastd.schema import InterfaceName, Prefixes, RouterAddress, RoutingType, Section

MAX_TUNNELS = 256
MAX_TUNNEL_PREFIXES = 16384
MIN_KEY_LEN = 32
MAX_KEYS = 4
HELLOS_PER_HOLD = 3.5


class Tunnel(Section):
    to: RouterAddress
    prefixes: Annotated[Prefixes, Field(min_length=1)]

    @model_validator(mode="after")
    def _is_of_one_version(self) -> Self:
        if other := next((p for p in self.prefixes if p.version != self.to.version), None):
            raise ValueError(f"{other} cannot go in an IPv{self.to.version} tunnel")
        return self


class DomainSettings(Section):
    key_file: str | None = None
    port: Annotated[int, Field(ge=1, le=65535)] = channel.PORT
    hello_interval: Annotated[float, Field(ge=0.05, le=600)] = 1
    tunnels: Annotated[list[Tunnel], Field(max_length=MAX_TUNNELS)] = []
    core: list[InterfaceName] = []
    mtu: Annotated[int, Field(ge=1280, le=9216)] = 1500
    routing_type: RoutingType = carried.ROUTING_TYPE

    @model_validator(mode="after")
    def _has_one_way_to_each_prefix(self) -> Self:
        ends: dict[Network, Address] = {}
        for tunnel in self.tunnels:
            for prefix in tunnel.prefixes:
                if ends.setdefault(prefix, tunnel.to) != tunnel.to:
                    raise ValueError(f"{prefix} is in two tunnels")
        if len(ends) > MAX_TUNNEL_PREFIXES:
            raise ValueError(f"the tunnels have more than {MAX_TUNNEL_PREFIXES} prefixes")
        return self

    @property
    def hold(self) -> float:
        return HELLOS_PER_HOLD * self.hello_interval

    def read_keys(self) -> list[bytes]:
        """The first signs. No message here shows any part of a key."""
        if self.key_file is None:
            return []
        path, keys = self.key_file, []
        for number, line in enumerate(read_text(path, MAX_SECRET_BYTES).split("\n"), start=1):
            key = line.strip()
            if not key or key.startswith("#"):
                continue
            if len(key) < MIN_KEY_LEN or not all("!" <= character <= "~" for character in key):
                raise InputError(
                    f"{path}, line {number}: a key is {MIN_KEY_LEN} or more ASCII characters "
                    "with no space, as from 'openssl rand -hex 32'"
                )
            keys.append(key.encode())
        if not 1 <= len(keys) <= MAX_KEYS:
            raise InputError(f"{path} must hold 1 to {MAX_KEYS} keys, not {len(keys)}")
        if Path(path).stat().st_mode & 0o006:
            raise InputError(f"every user may read or write {path}: chmod 600 it")
        return keys
