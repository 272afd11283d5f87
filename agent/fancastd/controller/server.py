"""`fancastd controller`: opens the store and the port, and runs the MMC while it leads."""

import asyncio
import contextlib
import logging
import os
import secrets
import socket
import ssl
import time
from pathlib import Path

import uvicorn

from fancast.ccsm.api import read_secret
from fancast.errors import FancastError, InputError
from fancastd import notify
from fancastd.controller.api import create_app
from fancastd.controller.gate import Gate
from fancastd.controller.mmc import Mmc
from fancastd.controller.settings import Settings
from fancastd.controller.store import Sqlite, Store, StoreError
from fancastd.controller.views import ControllerCollector
from fancastd.exporter import MetricsServer

TICK = 0.05
RETRY = 1.0

log = logging.getLogger("fancastd")


class Leadership:
    def __init__(self, store: Store, settings: Settings, key: bytes) -> None:
        self._store, self._settings, self._key = store, settings, key
        self._mmc: Mmc | None = None
        self._term: object = None
        self._retry_at = 0.0

    def leading(self) -> Mmc | None:
        return self._mmc if self._store.lead() == self._term else None

    def step_down(self, error: StoreError) -> None:
        """Memory and store may now disagree, so it starts again from the store."""
        log.error("%s", error)
        self._mmc, self._retry_at = None, time.monotonic() + RETRY

    def tick(self) -> None:
        term, now = self._store.lead(), time.monotonic()
        if self._mmc and term != self._term:
            log.warning("no longer leading")
            self._mmc = None
        try:
            if term and self._mmc is None and self._retry_at <= now:
                self._mmc, self._term = Mmc(self._store, self._settings, self._key, now), term
                log.info("leading, with %d groups", len(self._mmc.registry.groups))
            if self._mmc:
                self._mmc.poll(now)
        except StoreError as error:
            self.step_down(error)


def run(settings: Settings) -> None:
    key, operator = (
        _secret(path, may_make=settings.etcd is None)
        for path in (settings.key_file, settings.operator_file)
    )
    with contextlib.closing(_open_store(settings)) as store, _listen(settings) as listener:
        leadership = Leadership(store, settings, key.encode())
        gate = Gate(
            create_app(leadership.leading, leadership.step_down), leadership.leading, operator
        )
        MetricsServer(ControllerCollector(leadership.leading, gate.requests)).listen(
            settings.metrics.endpoint
        )
        server = uvicorn.Server(_server_config(gate, settings))
        leadership.tick()
        log.info("listening on %s://%s", "https" if settings.tls else "http", settings.endpoint)
        notify.ready(f"listening on {settings.endpoint}")
        with contextlib.suppress(KeyboardInterrupt):  # the way to stop
            asyncio.run(_serve(server, listener, leadership))
    log.info("stopped. The routers go on forwarding.")


async def _serve(server: uvicorn.Server, listener: socket.socket, leadership: Leadership) -> None:
    serving = asyncio.create_task(server.serve([listener]))
    while not serving.done():
        leadership.tick()
        await asyncio.wait([serving], timeout=TICK)
    serving.result()


def _secret(path: str, *, may_make: bool) -> str:
    """Controllers that share etcd must be given the same ones."""
    if may_make and not os.path.lexists(path):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            print(secrets.token_hex(32), file=file, flush=True)
            os.fsync(file.fileno())
        log.info("made %s", path)
    return read_secret(path)


def _open_store(settings: Settings) -> Store:
    if settings.etcd is None:
        return Sqlite(settings.database)
    from fancastd.controller.etcd import EtcdStore

    return EtcdStore(settings.etcd)


def _listen(settings: Settings) -> socket.socket:
    address, port = settings.endpoint
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    try:
        both = address.version == 6 and address.is_unspecified
        listener = socket.create_server(
            (str(address), port), family=family, backlog=4096, dualstack_ipv6=both
        )
    except OSError as error:
        raise FancastError(
            f"cannot listen on {settings.listen}: {os.strerror(error.errno or 0)}"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _server_config(gate: Gate, settings: Settings) -> uvicorn.Config:
    tls = settings.tls
    config = uvicorn.Config(
        gate,
        ssl_certfile=tls.certificate_file if tls else None,
        ssl_keyfile=tls.key_file if tls else None,
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="critical",
        access_log=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=0,
    )
    try:
        config.load()
    except (OSError, ssl.SSLError) as error:
        raise InputError(
            f"cannot use tls.certificate_file and tls.key_file: {error.strerror}"
        ) from None
    return config
