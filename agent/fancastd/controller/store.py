"""Where the registry is kept: documents by key. This is SQLite's form, and etcd.py has another."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from fancast.errors import FancastError

SCHEMA_VERSION = 1
MAX_CHANGES = 100  # in one commit. By default, etcd allows 128 operations in a transaction

Document = dict[str, Any]


class StoreError(FancastError):
    """A change may or may not have been made."""


class StoreFullError(StoreError):
    """The store has no room for more, but can still be read."""


class SchemaError(FancastError):
    def __init__(self, where: str, version: object) -> None:
        super().__init__(
            f"{where} has the schema {version}, which needs a later release of fancast"
        )


class Store(Protocol):
    def lead(self) -> object:
        """Tries to become or stay the leader. Returns the term, or None. It is called often."""

    def resign(self) -> None:
        """Ends the term of the last load, so that a controller in better health can lead."""

    def load(self) -> dict[str, Document]:
        """It may run on another thread, while nothing else but `lead` is called."""

    def commit(self, changes: Mapping[str, Document | None]) -> None:
        """Returns once they are durable. Up to MAX_CHANGES are made, all or none."""

    def close(self) -> None: ...


def parse_document(text: str, where: str) -> Document:
    with contextlib.suppress(ValueError):
        if isinstance(document := json.loads(text), dict):
            return document
    raise StoreError(f"{where} is damaged: restore it from a backup, or delete it")


def check_database(path: str) -> None:
    """Takes no lock and writes nothing, so a controller may be using the file."""
    if Path(path).exists():
        uri = f"{Path(path).absolute().as_uri()}?mode=ro&immutable=1"
        with _errors(path), contextlib.closing(sqlite3.connect(uri, uri=True)) as db:
            _check_schema(db, path)


def _check_schema(db: sqlite3.Connection, path: str) -> None:
    (version,) = db.execute("PRAGMA user_version").fetchone()
    (tables,) = db.execute("SELECT count(*) FROM sqlite_master").fetchone()
    if tables and not version:
        raise FancastError(f"{path} is another program's database")
    if version > SCHEMA_VERSION:
        raise SchemaError(path, version)


@contextlib.contextmanager
def _errors(path: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0)
        if code == sqlite3.SQLITE_FULL:
            raise StoreFullError(f"the disk that holds {path} is full: free some space") from None
        cause = "another controller has it open" if code == sqlite3.SQLITE_BUSY else error
        raise StoreError(f"cannot use {path}: {cause}") from None


class Sqlite:
    """For one controller, which holds the file's lock."""

    def __init__(self, path: str) -> None:
        self._path = path
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).touch(mode=0o600)
        except OSError as error:
            raise FancastError(f"cannot open {path}: {error.strerror}") from None
        with _errors(path):
            self._db = sqlite3.connect(path, timeout=0, check_same_thread=False)
            _check_schema(self._db, path)
            self._db.executescript(
                f"""
                PRAGMA locking_mode = EXCLUSIVE;
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = FULL;
                BEGIN EXCLUSIVE;
                CREATE TABLE IF NOT EXISTS documents (key TEXT PRIMARY KEY, value TEXT NOT NULL);
                PRAGMA user_version = {SCHEMA_VERSION};
                COMMIT;
                """
            )

    def lead(self) -> object:
        return self

    def resign(self) -> None:
        """There is no other controller to give way to."""

    def load(self) -> dict[str, Document]:
        with _errors(self._path):
            return {
                key: parse_document(value, f"the document {key} in {self._path}")
                for key, value in self._db.execute("SELECT key, value FROM documents")
            }

    def commit(self, changes: Mapping[str, Document | None]) -> None:
        with _errors(self._path), self._db:
            for key, value in changes.items():
                if value is None:
                    self._db.execute("DELETE FROM documents WHERE key = ?", (key,))
                else:
                    self._db.execute(
                        "REPLACE INTO documents VALUES (?, ?)", (key, json.dumps(value))
                    )

    def close(self) -> None:
        self._db.close()
