"""Calls etcd through its JSON gateway: finds a member that answers, logs in, and explains refusals.

The gateway takes the messages of etcd's gRPC API as JSON. Keys and values are in base64, 64-bit
numbers come back as strings, and a field that is zero, false or empty is left out of an answer.
"""

import base64
import contextlib
import http.client
import json
from http import HTTPStatus
from typing import Any

from fancast.ccsm.api import parse_url
from fancast.errors import InputError
from fancastd.controller import files
from fancastd.controller.settings import Etcd
from fancastd.controller.store import StoreError, StoreFullError

Message = dict[str, Any]

PATIENT = 10.0  # seconds, for a call that makes etcd work: a page of keys, or a password's hash

# etcd says one of these to a caller with no token, with an expired one, or with one that is older
# than the last change to its users and roles. Logging in again may cure any of them.
_NEEDS_LOGIN = (
    "user name is empty",
    "invalid auth token",
    "revision of auth store is old",
    "revision in header is old",
    "permission denied",
)


class RefusedError(StoreError):
    """etcd has answered, and will not do it. `reason` has etcd's own words."""

    def __init__(self, message: str, reason: str) -> None:
        super().__init__(message)
        self.reason = reason


class _NoAnswerError(Exception):
    """One member has failed, and another may do better."""


def encode(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def decode(text: str) -> str:
    return base64.b64decode(text).decode(errors="replace")


def end_of(prefix: str) -> str:
    """The first key after all that start with the prefix, which is ASCII."""
    return prefix[:-1] + chr(ord(prefix[-1]) + 1)


class EtcdClient:
    """For one thread at a time. Every call must be safe to repeat, because it may be."""

    def __init__(self, settings: Etcd) -> None:
        self._settings = settings
        self._urls = [parse_url(url) for url in settings.urls]  # the one in use comes first
        self._context = files.etcd_context(settings)
        self._http: http.client.HTTPConnection | None = None
        self._token: str | None = None

    def call(self, path: str, request: Message, timeout: float = PATIENT) -> Message:
        """Raises StoreError, with the cause and the fix, if no member does it."""
        try:
            return self._ask_any(path, request, timeout)
        except RefusedError as error:
            if not self._settings.user or not any(text in error.reason for text in _NEEDS_LOGIN):
                raise
        self._log_in()
        return self._ask_any(path, request, timeout)

    def close(self) -> None:
        if self._http:
            self._http.close()
        self._http = None

    def _log_in(self) -> None:
        """The file is read each time, so that a new password needs no restart."""
        self._token = None
        try:
            request = {"name": self._settings.user, "password": files.etcd_password(self._settings)}
            self._token = self._ask_any("auth/authenticate", request, PATIENT).get("token")
        except InputError as error:
            raise StoreError(str(error)) from None
        except RefusedError as error:
            if "authentication is not enabled" not in error.reason:
                raise

    def _ask_any(self, path: str, request: Message, timeout: float) -> Message:
        causes = []
        for _ in range(len(self._urls)):
            try:
                return self._ask(path, request, timeout)
            except _NoAnswerError as error:
                self.close()
                causes.append(f"{self._urls[0].geturl()} ({error})")
                self._urls.append(self._urls.pop(0))
        raise StoreError(f"etcd does not answer at {', '.join(sorted(causes))}")

    def _ask(self, path: str, request: Message, timeout: float) -> Message:
        try:
            status, body = self._exchange(path, json.dumps(request).encode(), timeout)
        except (OSError, http.client.HTTPException) as error:
            raise _NoAnswerError(getattr(error, "strerror", None) or str(error)) from None
        answer = None
        with contextlib.suppress(ValueError):
            answer = json.loads(body)
        if not isinstance(answer, dict):
            if b"CommonName" in body:
                raise self._refusal("CommonName")
            raise _NoAnswerError(f"HTTP status {status}, and not from etcd's v3 gateway")
        if status == HTTPStatus.OK and "error" not in answer:
            return answer
        # A streaming call, as the renewal of a lease is, nests its error one level deeper.
        failure = answer["error"] if isinstance(answer.get("error"), dict) else answer
        reason = str(failure.get("message", f"HTTP status {status}")).removeprefix("etcdserver: ")
        is_members_fault = status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in (200, 408)
        if is_members_fault and not any(text in reason for text in _NEEDS_LOGIN):
            raise _NoAnswerError(reason)
        raise self._refusal(reason)

    def _exchange(self, path: str, body: bytes, timeout: float) -> tuple[int, bytes]:
        if self._http:
            with contextlib.suppress(ConnectionError):  # it may have been closed while it was idle
                return self._post(self._http, path, body, timeout)
            self.close()
        url = self._urls[0]
        # The short timeout is for connecting, so that a dead member is soon passed over.
        where, soon = (url.hostname or "", url.port), min(timeout, self._settings.lease / 3)
        if url.scheme == "https":
            self._http = http.client.HTTPSConnection(*where, timeout=soon, context=self._context)
        else:
            self._http = http.client.HTTPConnection(*where, timeout=soon)
        return self._post(self._http, path, body, timeout)

    def _post(
        self, connection: http.client.HTTPConnection, path: str, body: bytes, timeout: float
    ) -> tuple[int, bytes]:
        if connection.sock is None:
            connection.connect()
        connection.sock.settimeout(timeout)
        headers = {"Authorization": self._token} if self._token else {}
        connection.request("POST", f"/v3/{path}", body, headers)
        response = connection.getresponse()
        return response.status, response.read()

    def _refusal(self, reason: str) -> StoreError:
        settings = self._settings
        if "database space exceeded" in reason:
            return StoreFullError(
                "etcd is full: free space with etcdctl compact and etcdctl defrag, or raise its "
                "--quota-backend-bytes, and then run etcdctl alarm disarm"
            )
        if reason == "CommonName":
            text = (
                "etcd has authentication on, and then refuses a client certificate with a common "
                "name: give etcd.certificate_file one with none, and set etcd.user"
            )
        elif not settings.user and any(text in reason for text in _NEEDS_LOGIN):
            text = "etcd has authentication on: set etcd.user and etcd.password_file"
        elif "authentication failed" in reason:
            text = (
                f"etcd refuses the user {settings.user!r} with the password in "
                f"{settings.password_file}: correct etcd.user or that file"
            )
        elif "permission denied" in reason:
            text = (
                f"etcd denies the user {settings.user!r} permission: grant it a role with "
                f"readwrite on the prefix {settings.prefix}"
            )
        else:
            text = f"etcd refuses: {reason}"
        return RefusedError(text, reason)
