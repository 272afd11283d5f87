"""The records in memory and in the store. To remove one removes all that rest on it.

A group can have 100,000 registrations, and to delete them all from the store would hold up the API
for many seconds. So a removal deletes the record itself at once, and `sweep` deletes the rest in
batches. That is safe, because a load ignores a record that rests on nothing, and no ID is reused.
"""

import contextlib
import dataclasses
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import TypeVar

from fancastd.controller.records import Enrolment, Group, Record, RefusalError, Registration, Token
from fancastd.controller.store import MAX_CHANGES, Document, Store, StoreError, StoreFullError

_KINDS: dict[str, type[Record]] = {
    kind.__name__.lower(): kind for kind in (Enrolment, Group, Token, Registration)
}

R = TypeVar("R", bound=Record)

log = logging.getLogger("fancastd")


def _key(record: Record) -> str:
    return f"{type(record).__name__.lower()}/{record.id}"


def _parents(record: Record) -> tuple[str, ...]:
    if isinstance(record, Registration):
        return record.token, record.enrolment
    return (record.group,) if isinstance(record, Token) else ()


def _record(kind: type[Record], key: str, document: Document) -> Record:
    try:
        return kind(**document)
    except TypeError:
        raise StoreError(
            f"the document {key} is damaged: restore it from a backup, or delete it"
        ) from None


class Ledger:
    def __init__(self, store: Store, on_change: Callable[[Record, bool], None]) -> None:
        """`on_change` hears of each record that is added, and of each before it is removed."""
        self._store = store
        self._on_change = on_change
        self._records: dict[str, Record] = {}
        self._children: dict[str, dict[str, Record]] = defaultdict(dict)
        self._leftovers: list[str] = []  # keys that are gone from memory, but not from the store

    def load(self) -> None:
        documents = self._store.load()
        for name, kind in _KINDS.items():
            for key in (key for key in documents if key.startswith(f"{name}/")):
                record = _record(kind, key, documents[key])
                if all(parent in self._records for parent in _parents(record)):
                    self._index(record)
                else:
                    self._leftovers.append(key)

    def sweep(self) -> None:
        """Deletes one batch of leftovers from the store."""
        if self._leftovers:
            with contextlib.suppress(StoreFullError):  # they can wait until it has room
                self._store.commit(dict.fromkeys(self._leftovers[-MAX_CHANGES:]))
                del self._leftovers[-MAX_CHANGES:]

    def get(self, kind: type[R], identity: str) -> R | None:
        found = self._records.get(identity)
        return found if isinstance(found, kind) else None

    def __getitem__(self, key: tuple[type[R], str]) -> R:
        found = self.get(*key)
        assert found
        return found

    def children(self, kind: type[R], parent: Record) -> list[R]:
        return [
            child for child in self._children.get(parent.id, {}).values() if isinstance(child, kind)
        ]

    def count_children(self, parent: Record) -> int:
        return len(self._children.get(parent.id, ()))

    def add(self, *records: Record) -> None:
        try:
            self._store.commit({_key(record): dataclasses.asdict(record) for record in records})
        except StoreFullError as error:
            # etcd may keep the write that fills it, although it answers with this error.
            self._leftovers += map(_key, records)
            log.error("cannot store anything new: %s", error)
            raise RefusalError(
                HTTPStatus.SERVICE_UNAVAILABLE, "the controller's store is full: tell the operator"
            ) from None
        for record in records:
            self._index(record)

    def remove(self, record: Record) -> None:
        doomed = list(self._family(record))
        keys = [_key(each) for each in doomed]
        self._store.commit(dict.fromkeys(keys[:MAX_CHANGES]))
        self._leftovers += keys[MAX_CHANGES:]
        for each in reversed(doomed):
            self._on_change(each, False)
            del self._records[each.id]
            self._children.pop(each.id, None)
            for parent in _parents(each):
                del self._children[parent][each.id]

    def _family(self, record: Record) -> Iterator[Record]:
        yield record
        for child in self._children.get(record.id, {}).values():
            yield from self._family(child)

    def _index(self, record: Record) -> None:
        self._records[record.id] = record
        for parent in _parents(record):
            self._children[parent][record.id] = record
        self._on_change(record, True)
