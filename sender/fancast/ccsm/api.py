"""A connection to an MMC's HTTP API, which follows the controller that leads."""

import contextlib
import http.client
import json
import math
import socket
import ssl
import time
from collections.abc import Sequence
from http import HTTPStatus
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit

from fancast.errors import FancastError, InputError, check_type
from fancast.textfile import MAX_SECRET_BYTES, read_text

_PAUSE = 0.1
_CONNECT_TIMEOUT = 2.0
_SOURCE_TIMEOUT = 0.5
_FIRST_REDIAL, _LAST_REDIAL = 1.0, 600.0


class RefusedError(FancastError):
    """The MMC has answered, and will not do it."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.exit_status = 2 if status in (413, 422) else 1


class UnreachableError(FancastError):
    """No controller of an MMC answers as its leader."""


def parse_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url.strip())
        is_whole = parts.scheme in ("http", "https") and parts.hostname and parts.port
    except ValueError:
        is_whole = False
    if not is_whole or parts.path.strip("/") or parts.username:
        raise InputError(
            f"{url!r:.80} is not a controller's address, such as https://[2001:db8::1]:9443"
        )
    return parts


def check_url(url: str) -> str:
    parts = parse_url(url)
    if parts.scheme == "http" and not is_loopback(parts.hostname or ""):
        raise InputError(f"{url} is not on loopback, so it must be https")
    return url.strip()


def is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def check_secret(secret: str, what: str) -> str:
    """No message shows any part of it."""
    check_type(what, secret, str, "a string")
    secret = secret.strip()
    if not 16 <= len(secret) <= 256 or not all("!" <= character <= "~" for character in secret):
        raise InputError(f"{what} must be one word of 16 to 256 ASCII characters")
    return secret


def read_secret(path: str) -> str:
    secret = check_secret(read_text(path, MAX_SECRET_BYTES), f"the secret in {path}")
    if Path(path).is_file() and Path(path).stat().st_mode & 0o006:
        raise InputError(f"every user may read or write {path}: chmod 600 it")
    return secret


def trust(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read certificates from {ca_file}: {cause}") from None


class Connection:
    """For one thread at a time.

    It comes from one of `sources` if the controller can answer there. The kernel would choose the
    address of the link that it leaves by, and the connection would hang when that link fails.
    Such a connection is made anew now and then, since a route to the sources may only be late.
    """

    def __init__(
        self,
        urls: Sequence[str],
        credential: str,
        ca_file: str | None = None,
        sources: Sequence[str] = (),
    ) -> None:
        self._sources = sources
        self._redial_at, self._redial_after = math.inf, _FIRST_REDIAL
        self._urls = [parse_url(check_url(url)) for url in urls]
        self._context = trust(ca_file) if any(u.scheme == "https" for u in self._urls) else None
        self._headers = {
            "Authorization": f"Bearer {credential}",
            "Content-Type": "application/json",
        }
        self._http: http.client.HTTPConnection | None = None

    def call(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        timeout: float = 5.0,
        patience: float = 0.0,
    ) -> Any:
        """Tries each controller once, and again for `patience` seconds, as while one takes over."""
        deadline, causes = time.monotonic() + patience, {}
        if self._http:  # it may have been closed while it was idle
            with contextlib.suppress(UnreachableError):
                return self._try(method, path, body, timeout)
        while True:
            for _ in self._urls:
                try:
                    return self._try(method, path, body, timeout)
                except UnreachableError as error:
                    causes[self._urls[0].geturl()] = str(error)
                    self._urls.append(self._urls.pop(0))
            if deadline <= time.monotonic():
                raise UnreachableError("; ".join(f"{url}: {why}" for url, why in causes.items()))
            time.sleep(_PAUSE)

    def close(self) -> None:
        if self._http:
            self._http.close()
        self._http = None

    def _try(self, method: str, path: str, body: object, timeout: float) -> Any:
        try:
            status, answer = self._exchange(method, path, body, timeout)
        except (OSError, http.client.HTTPException, ValueError) as error:
            self.close()
            raise UnreachableError(getattr(error, "strerror", None) or str(error)) from None
        if status < HTTPStatus.MULTIPLE_CHOICES:
            return answer
        detail = str(answer.get("detail", status) if isinstance(answer, dict) else status)
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            self.close()
            raise UnreachableError(detail)
        raise RefusedError(status, detail)

    def _exchange(self, method: str, path: str, body: object, timeout: float) -> tuple[int, Any]:
        if self._http is None or self._http.sock is None or self._redial_at <= time.monotonic():
            self.close()
            self._http = self._open(self._urls[0], min(timeout, _CONNECT_TIMEOUT))
        self._http.sock.settimeout(timeout)
        self._http.request(
            method, path, None if body is None else json.dumps(body).encode(), self._headers
        )
        response = self._http.getresponse()
        return response.status, json.loads(response.read() or b"null")

    def _open(self, url: SplitResult, timeout: float) -> http.client.HTTPConnection:
        where = (url.hostname or "", url.port or 0)
        opened = http.client.HTTPConnection(*where)
        opened.sock = self._dial(where, timeout)
        opened.sock.settimeout(timeout)
        opened.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._context and url.scheme == "https":
            opened.sock = self._context.wrap_socket(opened.sock, server_hostname=where[0])
        return opened

    def _dial(self, where: tuple[str, int], timeout: float) -> socket.socket:
        sources = () if is_loopback(where[0]) else self._sources
        for source in sources:
            with contextlib.suppress(OSError):  # at once, if it is of the other IP version
                sock = socket.create_connection(where, _SOURCE_TIMEOUT, (source, 0))
                self._redial_at, self._redial_after = math.inf, _FIRST_REDIAL
                return sock
        sock = socket.create_connection(where, timeout)
        self._redial_at = time.monotonic() + self._redial_after if sources else math.inf
        self._redial_after = min(2 * self._redial_after, _LAST_REDIAL)
        return sock
