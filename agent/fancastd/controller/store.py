"""Where the registry is kept: documents by key. This is SQLite's form, and etcd.py has another."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from fancast.errors import FancastError

SCHEMA_VERSION = 1

Document = dict[str, Any]


class StoreError(FancastError):
    """A change may or may not have been made."""


class SchemaError(FancastError):
    def __init__(self, where: str, version: object) -> None:
        super().__init__(
            f"{where} has the schema {version}, which needs a later release of fancast"
        )


class Store(Protocol):
    def lead(self) -> object:
        """Tries to become or stay the leader. Returns the term, or None. It is called often."""

    def load(self) -> dict[str, Document]: ...

    def commit(self, changes: Mapping[str, Document | None]) -> None:
        """Returns once they are durable. They are made in order, and the first 100 as one."""

    def close(self) -> None: ...


class Sqlite:
    """For one controller, which holds the file's lock."""

    def __init__(self, path: str) -> None:
        self._path = path
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).touch(mode=0o600)
        except OSError as error:
            raise FancastError(f"cannot open {path}: {error.strerror}") from None
        with self._errors():
            self._db = sqlite3.connect(path, timeout=0)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            (tables,) = self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()
            if tables and not version:
                raise FancastError(f"{path} is another program's database")
            if version > SCHEMA_VERSION:
                raise SchemaError(path, version)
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

    def load(self) -> dict[str, Document]:
        with self._errors():
            return {
                k: json.loads(v) for k, v in self._db.execute("SELECT key, value FROM documents")
            }

    def commit(self, changes: Mapping[str, Document | None]) -> None:
        with self._errors(), self._db:
            for key, value in changes.items():
                if value is None:
                    self._db.execute("DELETE FROM documents WHERE key = ?", (key,))
                else:
                    self._db.execute(
                        "REPLACE INTO documents VALUES (?, ?)", (key, json.dumps(value))
                    )

    def close(self) -> None:
        self._db.close()

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            is_locked = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_BUSY
            cause = "another controller has it open" if is_locked else error
            raise StoreError(f"cannot use {self._path}: {cause}") from None
