"""What every request passes before its body is read: leadership, credential, rate and size."""

import hmac
import time
from collections import Counter
from collections.abc import Callable
from http import HTTPStatus

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fancastd.controller.mmc import Mmc
from fancastd.controller.records import Enrolment, RefusalError, digest

MAX_BODY = 16 * 2**10
MAX_ROUTER_BODY = 4 * 2**20


class Gate:
    """It leaves the caller in the request's state: an Enrolment, or None for the operator."""

    def __init__(self, app: ASGIApp, leading: Callable[[], Mmc | None], operator: str) -> None:
        self.requests: Counter[int] = Counter()  # by status
        self._app = app
        self._leading = leading
        self._operator = digest(operator)
        self._spent: dict[str, float] = {}  # for each host, the time up to which its rate is spent

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def counting(message: Message) -> None:
            if message["type"] == "http.response.start":
                self.requests[message["status"]] += 1
            await send(message)

        try:
            scope["state"] = {"caller": self._admit(Headers(scope=scope))}
        except RefusalError as refusal:
            response = JSONResponse({"detail": str(refusal)}, refusal.status)
            await response(scope, receive, counting)
        else:
            await self._app(scope, receive, counting)

    def _admit(self, headers: Headers) -> Enrolment | None:
        mmc = self._leading()
        if mmc is None:
            raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, "this controller does not lead")
        credential = headers.get("authorization", "").removeprefix("Bearer ")
        caller = mmc.registry.authenticate(credential)
        if caller is None and not hmac.compare_digest(digest(credential), self._operator):
            raise RefusalError(
                HTTPStatus.UNAUTHORIZED,
                "the credential is wrong or revoked: ask the operator for a new one",
            )
        if caller and not caller.address:
            self._take(caller, mmc.settings.limits.requests_per_second)
        most = MAX_ROUTER_BODY if caller and caller.address else MAX_BODY
        if "transfer-encoding" in headers or int(headers.get("content-length", 0)) > most:
            raise RefusalError(
                HTTPStatus(413), f"a request must state its length, of at most {most:,} bytes"
            )
        return caller

    def _take(self, host: Enrolment, rate: int) -> None:
        now = time.monotonic()
        until = max(self._spent.get(host.name, now), now) + 1 / rate
        if until > now + 1.000001:
            raise RefusalError(
                HTTPStatus.TOO_MANY_REQUESTS, f"this host is over {rate:,} requests a second"
            )
        self._spent[host.name] = until
