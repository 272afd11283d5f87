"""What a host, or an operator, asks of the MMCs."""

import os
import threading
from ipaddress import ip_address, ip_network
from numbers import Real
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from fancast.ccsm import settings
from fancast.ccsm.api import Connection, UnreachableError, check_secret
from fancast.ccsm.membership import Membership, Registration
from fancast.endpoint import Address
from fancast.errors import InputError, InputTypeError, check_type
from fancast.wire import ip

PATIENCE = 5.0  # for a new leader


class Grant(NamedTuple):
    group: Address
    token: str
    role: str
    expires: float | None  # in Unix time

    def __repr__(self) -> str:
        return f"Grant({self.group}, {self.role})"


def parse_group(group: str | Address) -> Address:
    try:
        address = ip_address(str(group).strip())
    except ValueError:
        address = None
    if address is None or not ip.is_routed_group(address):
        # It is not shown: with its arguments swapped, a command would show a token.
        raise InputError("the group must be a multicast address that may leave its link")
    return address


class Client:
    """Any thread may call it. A refusal raises RefusedError, and silence UnreachableError."""

    def __init__(self, config: str | os.PathLike[str] | None = None) -> None:
        self._mmcs = settings.read(config or settings.find())
        self._ranges: dict[Connection, list[ip.Network]] = {}
        self._lock = threading.Lock()

    def create(
        self,
        group: str | Address | None = None,
        *,
        version: int | None = None,
        trees: int = 1,
        share: str | Address | None = None,
        min_bandwidth: float = 0,
        max_delay: float | None = None,
        lifetime: float | None = None,
    ) -> Grant:
        """Makes a group, with this host as its primary source. By default the MMC chooses it."""
        msi, shared = (None if each is None else parse_group(each) for each in (group, share))
        policy = {"min_bandwidth": min_bandwidth, "max_delay": max_delay}
        body = {"group": msi and str(msi), "share": shared and str(shared), "version": version}
        body |= {"trees": trees, "policy": policy, "lifetime": lifetime}  # type: ignore[dict-item]
        return _grant(self._call(self._mmc_for(msi or shared, version), "POST", "/v1/groups", body))

    def grant(
        self,
        group: str | Address,
        token: str,
        role: str,
        *,
        lifetime: float | None = None,
        seats: int | None = None,
    ) -> Grant:
        """`token` is the primary source's. `seats` limits the hosts that may use the new one."""
        return _grant(
            self._about(group, "tokens", token, role=role, lifetime=lifetime, seats=seats)
        )

    def revoke(self, group: str | Address, token: str, revoked: str) -> None:
        """`revoked` is a token, or its ID."""
        check_type("revoked", revoked, str, "a token or its ID")
        self._about(group, "revocations", token, id=revoked.strip().partition(".")[0])

    def describe(self, group: str | Address, token: str) -> dict[str, Any]:
        """Its tokens, members and trees."""
        return dict(self._about(group, "description", token))

    def delete(self, group: str | Address, token: str) -> None:
        self._about(group, "deletion", token)

    def join(
        self,
        group: str | Address,
        token: str,
        *,
        router: str | Address | None = None,
        timeout: float = 10.0,
    ) -> Membership:
        """Registers, and joins through the ASR. The membership is held until it is closed."""
        check_type("timeout", timeout, Real, "a number of seconds")

        def register() -> Registration:
            return Registration.of(self._about(group, "registrations", token))

        return Membership(parse_group(group), register, router, timeout)

    def deregister(self, group: str | Address, token: str) -> None:
        """Ends this host's membership, and frees its seat."""
        self._about(group, "deregistrations", token)

    def enrol(self, name: str, *, router: str | Address | None = None) -> str:
        """For the first MMC's operator. Returns a host's credential, or a router's."""
        body = {"name": name, "address": router and str(router)}
        return str(self._call(self._mmcs[0], "POST", "/v1/enrolments", body)["credential"])

    def expel(self, name: str) -> None:
        check_type("name", name, str, "a string")
        self._call(self._mmcs[0], "DELETE", f"/v1/enrolments/{quote(name, safe='')}")

    def status(self) -> dict[str, Any]:
        """For the first MMC's operator: its routers and its counts."""
        return dict(self._call(self._mmcs[0], "GET", "/v1/status"))

    def close(self) -> None:
        with self._lock:
            for mmc in self._mmcs:
                mmc.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _about(self, group: str | Address, what: str, token: str, **fields: object) -> Any:
        msi, body = parse_group(group), {"token": check_secret(token, "a token"), **fields}
        return self._call(self._mmc_for(msi), "POST", f"/v1/groups/{msi}/{what}", body)

    def _call(
        self,
        mmc: Connection,
        method: str,
        path: str,
        body: object = None,
        patience: float = PATIENCE,
    ) -> Any:
        _check_fields(body)
        with self._lock:
            return mmc.call(method, path, body, patience=patience)

    def _mmc_for(self, msi: Address | None, version: int | None = None) -> Connection:
        """Service discovery. One MMC that is down does not hide the others."""
        if len(self._mmcs) == 1:
            return self._mmcs[0]
        failure = None
        for patience in (0, PATIENCE):
            for mmc in self._mmcs:
                try:
                    ranges = self._ranges_of(mmc, patience)
                except UnreachableError as error:
                    failure = error
                    continue
                if any(msi in r if msi else version in (None, r.version) for r in ranges):
                    return mmc
        raise failure or InputError(f"no MMC serves {msi or f'IPv{version}'}")

    def _ranges_of(self, mmc: Connection, patience: float) -> list[ip.Network]:
        if mmc not in self._ranges:
            service = self._call(mmc, "GET", "/v1/service", patience=patience)
            self._ranges[mmc] = list(map(ip_network, service["groups"]))
        return self._ranges[mmc]


def _check_fields(body: object) -> None:
    """The MMC judges each value, so only one that JSON cannot carry is refused here."""
    for name, value in body.items() if isinstance(body, dict) else ():
        if name == "policy":
            _check_fields(value)
        elif not isinstance(value, str | int | float | None):
            raise InputTypeError(f"{name} must be a string or a number, not {type(value).__name__}")


def _grant(answer: dict[str, Any]) -> Grant:
    return Grant(ip_address(answer["group"]), answer["token"], answer["role"], answer["expires"])
