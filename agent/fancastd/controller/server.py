"""`fancastd controller`: opens the store and the port, and runs the MMC while it leads."""

import asyncio
import contextlib
import functools
import logging
import os
import socket

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from fancast.ccsm.api import read_secret
from fancastd import logs, notify
from fancastd.controller import files, listener
from fancastd.controller.api import create_app
from fancastd.controller.etcd import EtcdStore
from fancastd.controller.gate import Gate
from fancastd.controller.leadership import Leadership
from fancastd.controller.settings import Settings
from fancastd.controller.store import Sqlite, Store
from fancastd.controller.views import ControllerCollector
from fancastd.exporter import MetricsServer

TICK = 0.05

log = logging.getLogger("fancastd")


def run(settings: Settings) -> None:
    logs.limit_rate()
    file_limit = listener.raise_file_limit()
    key, operator = _secrets(settings)
    with (
        contextlib.closing(_open_store(settings)) as store,
        listener.listen(settings.endpoint) as port,
    ):
        leadership = Leadership(store, settings, key.encode())
        gate = Gate(
            create_app(leadership.leading, leadership.step_down), leadership.leading, operator
        )
        MetricsServer(ControllerCollector(leadership.leading, gate.requests)).listen(
            settings.metrics.endpoint
        )
        connections = listener.Connections(gate, file_limit)
        server = uvicorn.Server(_server_config(connections, settings))
        leadership.start()
        log.info("listening on %s://%s", "https" if settings.tls else "http", settings.endpoint)
        notify.ready(f"listening on {settings.endpoint}")
        with contextlib.suppress(KeyboardInterrupt):  # the way to stop
            asyncio.run(_serve(server, port, connections, leadership))
    log.info("stopped. The routers go on forwarding.")


async def _serve(
    server: uvicorn.Server,
    port: socket.socket,
    connections: listener.Connections,
    leadership: Leadership,
) -> None:
    """uvicorn speaks HTTP and handles signals, but it is given no port: `connections` accepts."""
    config = server.config
    protocol = functools.partial(
        H11Protocol, config=config, server_state=server.server_state, app_state={}
    )
    tasks = [
        asyncio.create_task(server.serve(sockets=[])),
        asyncio.create_task(connections.accept(port, protocol, config.ssl)),
    ]
    while not (ended := [task for task in tasks if task.done()]):
        leadership.tick()
        await asyncio.wait(tasks, timeout=TICK)
    ended[0].result()


def _secrets(settings: Settings) -> tuple[str, str]:
    """The key and the operator's credential. A lone controller makes those that are missing."""
    files.check_credentials(settings)
    for path in (settings.key_file, settings.operator_file):
        if not os.path.lexists(path):
            files.make_secret(path)
            log.info("made %s", path)
    return read_secret(settings.key_file), read_secret(settings.operator_file)


def _open_store(settings: Settings) -> Store:
    return EtcdStore(settings.etcd) if settings.etcd else Sqlite(settings.database)


def _server_config(app: ASGIApp, settings: Settings) -> uvicorn.Config:
    tls = settings.tls
    config = uvicorn.Config(
        app,
        ssl_certfile=tls.certificate_file if tls else None,
        ssl_keyfile=tls.key_file if tls else None,
        http=H11Protocol,
        lifespan="off",
        proxy_headers=False,
        ws="none",
        log_config=None,
        log_level="critical",
        access_log=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=0,
    )
    config.load()
    return config
