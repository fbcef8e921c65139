"""All that outlives the process, in SQLite. A number in brackets is that of a duty in wit/README.md."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# Keys are blobs, so that they sort in byte order. A request has no response while it waits for its reply.
TABLES = """
CREATE TABLE IF NOT EXISTS state (key BLOB PRIMARY KEY, value BLOB, expires INTEGER);
CREATE TABLE IF NOT EXISTS definitions (key BLOB PRIMARY KEY, value BLOB, expires INTEGER);
CREATE TABLE IF NOT EXISTS timers (key TEXT PRIMARY KEY, due INTEGER);
CREATE TABLE IF NOT EXISTS formats (format INTEGER PRIMARY KEY);
CREATE TABLE IF NOT EXISTS requests (
    name TEXT PRIMARY KEY, identity TEXT, branch TEXT, ip TEXT, port INTEGER, request BLOB, response BLOB,
    expires INTEGER);
CREATE INDEX IF NOT EXISTS state_by_expiry ON state (expires);
CREATE INDEX IF NOT EXISTS timers_by_time ON timers (due);
CREATE INDEX IF NOT EXISTS requests_by_identity ON requests (identity);
"""
# SQLite's integers are signed, and an `instant` is not.
LATEST = 2**63 - 1


def now() -> int:
    return time.time_ns() // 1_000_000


class Store:
    def __init__(self, file: Path) -> None:
        # It will hold keys and locations.
        file.touch(mode=0o600)
        self.connection = sqlite3.connect(file, isolation_level=None)
        # A commit returns once it is on disk [8].
        self.connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;" + TABLES)
        self.state = Map(self, "state")
        self.definitions = Map(self, "definitions")

    def sql(self, statement: str, *values: Any) -> list[Any]:
        return self.connection.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commits at its end, unless there is an exception or a `discard` [7]."""
        with self.connection:
            self.sql("BEGIN IMMEDIATE")
            yield

    def discard(self) -> None:
        self.connection.rollback()

    def set_timer(self, key: str, due: int) -> None:
        self.sql("REPLACE INTO timers VALUES (?, ?)", key, min(due, LATEST))

    def cancel_timer(self, key: str) -> None:
        self.sql("DELETE FROM timers WHERE key = ?", key)

    def due_timers(self) -> list[str]:
        return [key for (key,) in self.sql("SELECT key FROM timers WHERE due <= ? ORDER BY due", now())]

    def purge(self) -> None:
        with self.transaction():
            self.sql("DELETE FROM state WHERE expires <= ?", now())
            self.sql("DELETE FROM requests WHERE expires <= ?", now())


class Map:
    """The interface `state`, or `definitions`."""

    def __init__(self, store: Store, table: str) -> None:
        self.sql = store.sql
        self.table = table
        self.select = f"SELECT key, value, expires FROM {table} WHERE (expires IS NULL OR expires > ?)"

    def get(self, key: str) -> bytes | None:
        rows = self.sql(f"{self.select} AND key = ?", now(), key.encode())
        return rows[0][1] if rows else None

    def get_many(self, keys: list[str]) -> list[bytes | None]:
        return [self.get(key) for key in keys]

    def put(self, key: str, value: bytes, expires: int | None = None) -> None:
        expires = None if expires is None else min(expires, LATEST)
        self.sql(f"REPLACE INTO {self.table} VALUES (?, ?, ?)", key.encode(), value, expires)

    def delete(self, key: str) -> None:
        self.sql(f"DELETE FROM {self.table} WHERE key = ?", key.encode())

    def scan(self, prefix: str) -> list[tuple[str, bytes]]:
        return [(key, value) for key, value, _ in self.scan_from(prefix, None, LATEST)]

    def scan_from(self, prefix: str, after: str | None, limit: int) -> list[tuple[str, bytes, int | None]]:
        first = prefix.encode() if after is None else max(prefix.encode(), after.encode() + b"\0")
        # No byte of UTF-8 is 0xFF.
        end = prefix.encode() + b"\xff"
        rows = self.sql(f"{self.select} AND key >= ? AND key < ? ORDER BY key LIMIT ?", now(), first, end, limit)
        return [(key.decode(), value, expires) for key, value, expires in rows]
