"""The HTTP API. Every handler runs on the one thread that owns the MMC, and behind the gate."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from pydantic import IPvAnyAddress

from fancast.version import __version__
from fancast.wire import ip
from fancastd.ccsm import protocol
from fancastd.controller import models, views
from fancastd.controller.mmc import Mmc
from fancastd.controller.records import Enrolment, Group, Policy, RefusalError, Token
from fancastd.controller.store import StoreError

TOKEN_LIFETIME = 30 * 86400.0
LONG_POLL = 5.0

_PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": models.Problem} for status in (400, 401, 403, 404, 409, 413, 422, 429, 503)
}


async def _mmc(request: Request) -> Mmc:
    mmc: Mmc | None = request.app.state.leading()
    if mmc is None:
        raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, "this controller does not lead")
    return mmc


Leader = Annotated[Mmc, Depends(_mmc)]


def _caller(request: Request, mmc: Mmc, kind: str) -> Enrolment | None:
    """It may have been expelled while its request was being read."""
    caller: Enrolment | None = request.state.caller
    if caller and not mmc.registry.ledger.get(Enrolment, caller.id):
        raise RefusalError(HTTPStatus.UNAUTHORIZED, "the credential has been revoked")
    if kind != ("the operator" if caller is None else "a router" if caller.address else "a host"):
        raise RefusalError(HTTPStatus.FORBIDDEN, f"this needs the credential of {kind}")
    return caller


async def _operator(request: Request, mmc: Leader) -> None:
    _caller(request, mmc, "the operator")


async def _host(request: Request, mmc: Leader) -> Enrolment | None:
    return _caller(request, mmc, "a host")


async def _router(request: Request, mmc: Leader) -> str | None:
    caller = _caller(request, mmc, "a router")
    return caller.address if caller else None


Host = Annotated[Enrolment, Depends(_host)]
Rid = Annotated[str, Depends(_router)]

anyone = APIRouter(tags=["anyone"])
operator = APIRouter(tags=["operator"], dependencies=[Depends(_operator)])
hosts = APIRouter(prefix="/groups", tags=["hosts"], dependencies=[Depends(_host)])
routers = APIRouter(prefix="/router", tags=["routers"])


@anyone.get("/service")
async def discover_service(mmc: Leader) -> models.Service:
    return models.Service(groups=mmc.settings.groups)


@operator.post("/enrolments")
async def enrol(body: models.NewEnrolment, mmc: Leader) -> models.Credential:
    if body.address and not ip.is_routable(body.address):
        raise RefusalError(
            HTTPStatus.UNPROCESSABLE_ENTITY, f"{body.address} is not a global unicast address"
        )
    return models.Credential(
        credential=mmc.registry.enrol(body.name, str(body.address) if body.address else None)
    )


@operator.delete("/enrolments/{name}")
async def expel(name: str, mmc: Leader) -> models.Done:
    mmc.registry.expel(name)
    return models.Done()


@operator.get("/status")
async def show_status(mmc: Leader) -> models.StatusView:
    return views.status_view(mmc)


def _grant(msi: IPvAnyAddress, token: Token, secret: str) -> models.Grant:
    return models.Grant(group=msi, token=secret, role=token.role, expires=token.expires)


@hosts.post("")
async def create_group(body: models.NewGroup, host: Host, mmc: Leader) -> models.Grant:
    msi = body.group or mmc.registry.free_msi(body.version)
    policy, expires = (
        Policy(**body.policy.model_dump()),
        body.lifetime and mmc.clock() + body.lifetime,
    )
    return _grant(msi, *mmc.registry.create(host, msi, body.trees, policy, body.share, expires))


def _primary(mmc: Mmc, msi: IPvAnyAddress, body: models.WithToken) -> Token:
    return mmc.registry.token(msi, body.token, mmc.clock(), primary=True)


@hosts.post("/{msi}/tokens")
async def grant_token(msi: IPvAnyAddress, body: models.NewToken, mmc: Leader) -> models.Grant:
    expires = mmc.clock() + (body.lifetime or TOKEN_LIFETIME)
    return _grant(
        msi, *mmc.registry.grant(_primary(mmc, msi, body), body.role, expires, body.seats)
    )


@hosts.post("/{msi}/revocations")
async def revoke_token(msi: IPvAnyAddress, body: models.Revocation, mmc: Leader) -> models.Done:
    mmc.registry.revoke(_primary(mmc, msi, body), body.id)
    return models.Done()


@hosts.post("/{msi}/description")
async def describe_group(
    msi: IPvAnyAddress, body: models.WithToken, mmc: Leader
) -> models.GroupView:
    return views.group_view(mmc, mmc.registry.ledger[Group, _primary(mmc, msi, body).group])


@hosts.post("/{msi}/deletion")
async def delete_group(msi: IPvAnyAddress, body: models.WithToken, mmc: Leader) -> models.Done:
    mmc.registry.ledger.remove(mmc.registry.ledger[Group, _primary(mmc, msi, body).group])
    return models.Done()


@hosts.post("/{msi}/registrations")
async def register(
    msi: IPvAnyAddress, body: models.WithToken, host: Host, mmc: Leader
) -> models.Registered:
    token = mmc.registry.token(msi, body.token, mmc.clock())
    member, port = mmc.registry.register(host, token), mmc.settings.channel_port
    return models.Registered(
        member=member.id, code=mmc.code(member).hex(), role=token.role, port=port, time=mmc.clock()
    )


@hosts.post("/{msi}/deregistrations")
async def deregister(
    msi: IPvAnyAddress, body: models.WithToken, host: Host, mmc: Leader
) -> models.Done:
    mmc.registry.deregister(host, mmc.registry.token(msi, body.token, mmc.clock()))
    return models.Done()


@routers.post("/reports")
async def report(body: protocol.Report, rid: Rid, mmc: Leader) -> protocol.Receipt:
    return mmc.on_report(rid, body, time.monotonic())


@routers.post("/entries")
async def fetch_entries(
    body: protocol.Request, request: Request, rid: Rid, mmc: Leader
) -> protocol.Entries:
    """Waits for news, for up to five seconds."""
    entries, is_news = mmc.entries(rid, body)
    if is_news:
        return entries
    woken = asyncio.Event()
    mmc.routing.outboxes[rid].wake = woken.set
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(woken.wait(), LONG_POLL)
    return (await _mmc(request)).entries(rid, body)[0]


def create_app(
    leading: Callable[[], Mmc | None], step_down: Callable[[StoreError], None]
) -> FastAPI:
    app = FastAPI(
        title="fancast MMC",
        version=__version__,
        openapi_url="/v1/openapi.json",
        docs_url=None,
        redoc_url=None,
        responses=_PROBLEMS,
        dependencies=[Depends(HTTPBearer(auto_error=False))],  # the gate has checked it
    )
    app.state.leading = leading
    for router in (anyone, operator, hosts, routers):
        app.include_router(router, prefix="/v1")

    @app.exception_handler(RefusalError)
    async def refuse(_: Request, error: RefusalError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, error.status)

    @app.exception_handler(RequestValidationError)
    async def explain(_: Request, error: RequestValidationError) -> JSONResponse:
        """With nothing of the input, which may hold a token."""
        first = error.errors()[0]
        where = ".".join(
            map(str, first["loc"][1 : -1 if first["type"] == "extra_forbidden" else None])
        )
        detail = f"{where or 'the request'}: {first['msg']}".encode(errors="replace").decode()
        return JSONResponse({"detail": detail}, HTTPStatus.UNPROCESSABLE_ENTITY)

    @app.exception_handler(StoreError)
    async def give_way(_: Request, error: StoreError) -> JSONResponse:
        step_down(error)
        return JSONResponse(
            {"detail": "the controller cannot reach its store"}, HTTPStatus.SERVICE_UNAVAILABLE
        )

    return app
