"""The registry in etcd, which several controllers share.

Each read and write is a transaction that etcd runs only while the term in which the registry was
loaded lasts. Only the leader writes, so the pages of one load show one state of the registry. They
need no pinned revision, which a compaction could take away in the middle of the load.
"""

import json
import logging
from collections.abc import Iterator, Mapping

from fancast.ccsm.api import is_loopback, parse_url
from fancastd.controller.etcd_client import PATIENT, EtcdClient, Message, decode, encode, end_of
from fancastd.controller.etcd_history import Compactor
from fancastd.controller.etcd_lease import Campaign
from fancastd.controller.settings import Etcd
from fancastd.controller.store import (
    SCHEMA_VERSION,
    Document,
    SchemaError,
    StoreError,
    parse_document,
)

PAGE = 5000  # documents in one read, which is about 1 MB
_WRITE_TIMEOUT = 3.0  # the API waits meanwhile, and its clients give up after five seconds

log = logging.getLogger("fancastd")


class EtcdStore:
    def __init__(self, settings: Etcd) -> None:
        self._schema, self._documents = f"{settings.prefix}schema", f"{settings.prefix}documents/"
        self._etcd = EtcdClient(settings)
        self._term = ""  # that of the last load
        self._campaign = Campaign(settings)
        self._compactor = Compactor(settings, self.lead)
        for url in map(parse_url, settings.urls if settings.user else ()):
            if url.scheme == "http" and not is_loopback(url.hostname or ""):
                log.warning("etcd's password goes to %s unencrypted: use https", url.geturl())

    def lead(self) -> object:
        return self._campaign.term()

    def resign(self) -> None:
        self._campaign.resign(self._term)

    def load(self) -> dict[str, Document]:
        self._term = self._campaign.term() or "-"
        self._check_schema()
        return {
            key.removeprefix(self._documents): parse_document(value, f"etcd's key {key}")
            for key, value in self._read(self._documents, end_of(self._documents))
        }

    def commit(self, changes: Mapping[str, Document | None]) -> None:
        operations = [self._operation(key, value) for key, value in changes.items()]
        self._as_leader(operations, _WRITE_TIMEOUT)

    def close(self) -> None:
        self._compactor.close()
        self._campaign.close()

    def _check_schema(self) -> None:
        found = dict(self._read(self._schema, self._schema + "\0"))
        if not found:
            put = {"key": encode(self._schema), "value": encode(str(SCHEMA_VERSION))}
            self._as_leader([{"request_put": put}])
        elif found[self._schema] != str(SCHEMA_VERSION):
            raise SchemaError(f"etcd's {self._schema}", found[self._schema])

    def _read(self, start: str, end: str) -> Iterator[tuple[str, str]]:
        while True:
            request = {"key": encode(start), "range_end": encode(end), "limit": PAGE}
            page = self._as_leader([{"request_range": request}])["responses"][0]["response_range"]
            pairs = [(decode(kv["key"]), decode(kv.get("value", ""))) for kv in page.get("kvs", ())]
            yield from pairs
            if not page.get("more"):
                return
            start = pairs[-1][0] + "\0"

    def _as_leader(self, operations: list[Message], timeout: float = PATIENT) -> Message:
        transaction = {"compare": [self._campaign.condition(self._term)], "success": operations}
        answer = self._etcd.call("kv/txn", transaction, timeout)
        if not answer.get("succeeded"):
            raise StoreError("this controller's lease has ended, and another may lead")
        return answer

    def _operation(self, key: str, value: Document | None) -> Message:
        where = {"key": encode(self._documents + key)}
        if value is None:
            return {"request_delete_range": where}
        return {"request_put": where | {"value": encode(json.dumps(value))}}
