"""The registry in etcd, which several controllers share. The holder of a lease leads."""

import base64
import contextlib
import json
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import requests
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception
from etcd3gw.lease import Lease

from fancast.ccsm.api import parse_url
from fancastd.controller.settings import Etcd
from fancastd.controller.store import SCHEMA_VERSION, Document, SchemaError, StoreError

_OPERATIONS = 100  # in a transaction. etcd allows 128
_CAMPAIGN_INTERVAL = 0.25

T = TypeVar("T")


class EtcdStore:
    def __init__(self, settings: Etcd) -> None:
        self._settings = settings
        self._leader_key, self._documents = (
            f"{settings.prefix}leader",
            f"{settings.prefix}documents/",
        )
        self._clients = self._connect()
        self._term: str | None = None  # the leader's key holds it
        self._until = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._campaign, name="fancast-lease", daemon=True)
        self._thread.start()

    def lead(self) -> object:
        return self._term if time.monotonic() < self._until else None

    def load(self) -> dict[str, Document]:
        key = f"{self._settings.prefix}schema"
        _call(self._clients, lambda etcd: etcd.create(key, str(SCHEMA_VERSION)))
        (version,) = _call(self._clients, lambda etcd: etcd.get(key))
        if version != str(SCHEMA_VERSION).encode():
            raise SchemaError(f"etcd's {key}", version.decode(errors="replace"))
        found: Any = _call(self._clients, lambda etcd: etcd.get_prefix(self._documents))
        return {
            meta["key"].decode().removeprefix(self._documents): json.loads(value)
            for value, meta in found
        }

    def commit(self, changes: Mapping[str, Document | None]) -> None:
        """etcd itself refuses it if this controller has ceased to lead."""
        operations = [self._operation(key, value) for key, value in changes.items()]
        leads = {
            "key": _encode(self._leader_key),
            "target": "VALUE",
            "result": "EQUAL",
            "value": _encode(self._term or "-"),
        }
        for at in range(0, len(operations), _OPERATIONS):
            transaction = {"compare": [leads], "success": operations[at : at + _OPERATIONS]}
            answer = _call(self._clients, lambda etcd, t=transaction: etcd.transaction(t))  # type: ignore[misc]
            if not answer.get("succeeded"):
                raise StoreError("another controller leads")

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _operation(self, key: str, value: Document | None) -> dict[str, Any]:
        where = {"key": _encode(self._documents + key)}
        if value is None:
            return {"request_delete_range": where}
        return {"request_put": where | {"value": _encode(json.dumps(value))}}

    def _connect(self) -> list[Etcd3Client]:
        settings, clients = self._settings, []
        for url in map(parse_url, settings.urls):
            files = (settings.ca_file, settings.key_file, settings.certificate_file)
            client = Etcd3Client(
                url.hostname or "", url.port or 0, url.scheme, *files, settings.lease / 3, "/v3/"
            )
            client.session.trust_env = False  # no proxy
            clients.append(client)
        return clients

    def _campaign(self) -> None:
        """On a thread of its own, so that no long computation costs the lease."""
        clients, lease = self._connect(), 0
        while True:
            with contextlib.suppress(StoreError):
                lease = self._renew(clients, lease) if lease else self._claim(clients)
            if self._closing.wait(self._settings.lease / 4 if lease else _CAMPAIGN_INTERVAL):
                break
        self._term = None
        with contextlib.suppress(StoreError):  # so that the next leader need not wait
            if lease:
                _call(clients, lambda etcd: Lease(lease, etcd).revoke())

    def _claim(self, clients: list[Etcd3Client]) -> int:
        if _call(clients, lambda etcd: etcd.get(self._leader_key)):
            return 0
        start, term = time.monotonic(), secrets.token_hex(8)
        lease = _call(clients, lambda etcd: etcd.lease(self._settings.lease))
        if not _call(clients, lambda etcd: etcd.create(self._leader_key, term, lease)):
            return 0
        self._term, self._until = term, start + self._settings.lease
        return lease.id

    def _renew(self, clients: list[Etcd3Client], lease: int) -> int:
        start = time.monotonic()
        if _call(clients, lambda etcd: Lease(lease, etcd).refresh()) <= 0:
            self._term = None
            return 0
        self._until = start + self._settings.lease
        return lease


def _call(clients: list[Etcd3Client], action: Callable[[Etcd3Client], T]) -> T:
    """On the first of etcd's members that answers."""
    for _ in range(len(clients)):
        try:
            return action(clients[0])
        except (Etcd3Exception, requests.RequestException, OSError, KeyError):
            clients.append(clients.pop(0))
    raise StoreError(f"etcd does not answer at {', '.join(client.base_url for client in clients)}")


def _encode(text: str) -> str:
    return base64.b64encode(text.encode()).decode()
