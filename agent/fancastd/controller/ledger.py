"""The records in memory and in the store. To remove one removes all that rest on it."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TypeVar

from fancastd.controller.records import Enrolment, Group, Record, Registration, Token
from fancastd.controller.store import Store

_KINDS: dict[str, type[Record]] = {
    kind.__name__.lower(): kind for kind in (Enrolment, Group, Token, Registration)
}

R = TypeVar("R", bound=Record)


def _key(record: Record) -> str:
    return f"{type(record).__name__.lower()}/{record.id}"


def _parents(record: Record) -> tuple[str, ...]:
    if isinstance(record, Registration):
        return record.token, record.enrolment
    return (record.group,) if isinstance(record, Token) else ()


class Ledger:
    def __init__(self, store: Store, on_change: Callable[[Record, bool], None]) -> None:
        """`on_change` hears of each record that is added, and of each before it is removed."""
        self._store = store
        self._on_change = on_change
        self._records: dict[str, Record] = {}
        self._children: dict[str, dict[str, Record]] = defaultdict(dict)

    def load(self) -> None:
        """A removal that was cut short has left records that rest on nothing."""
        documents, orphans = self._store.load(), []
        for name, kind in _KINDS.items():
            for record in (
                kind(**value) for key, value in documents.items() if key.startswith(f"{name}/")
            ):
                if all(parent in self._records for parent in _parents(record)):
                    self._index(record)
                else:
                    orphans.append(_key(record))
        if orphans:
            self._store.commit(dict.fromkeys(orphans))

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
        self._store.commit({_key(record): dataclasses.asdict(record) for record in records})
        for record in records:
            self._index(record)

    def remove(self, record: Record) -> None:
        doomed = list(self._family(record))
        self._store.commit({_key(each): None for each in doomed})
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
