"""The spool's file: a queue of messages and a table of things to remember, in one SQLite database."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from fabtir.errors import ConflictError, InputError, UnavailableError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

_SCHEMA = f"""
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS queue (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, data BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS memory (key BLOB PRIMARY KEY, value BLOB NOT NULL);
-- Ids go on rising in a file that replaces a damaged one.
INSERT INTO sqlite_sequence SELECT 'queue', strftime('%s') * 1000000 WHERE NOT EXISTS (SELECT * FROM sqlite_sequence);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class SpoolEntry(NamedTuple):
    id: int
    kind: str
    data: bytes


class Store:
    """Safe to call from any thread. A full or failing disk raises `UnavailableError`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self.depth = self.size_bytes = 0
        self.lost = (
            0  # messages given up with a damaged file: at least one, where their number is unknown
        )
        self._connect()

    def append(self, messages: Sequence[tuple[str, bytes]], remember: Mapping[str, bytes]) -> None:
        with self._transaction() as db:
            db.executemany("INSERT INTO queue (kind, data) VALUES (?, ?)", messages)
            db.executemany(
                "REPLACE INTO memory VALUES (?, ?)", [(_key(k), v) for k, v in remember.items()]
            )
            self.depth += len(messages)
            self.size_bytes += sum(len(data) for _, data in messages)

    def oldest(self, after: int, budget_bytes: int) -> list[SpoolEntry]:
        entries = []
        with self._transaction() as db, contextlib.closing(db.cursor()) as rows:
            for row in rows.execute(
                "SELECT id, kind, data FROM queue WHERE id > ? ORDER BY id", (after,)
            ):
                entries.append(SpoolEntry(*row))
                budget_bytes -= len(entries[-1].data)
                if budget_bytes <= 0:
                    break
        return entries

    def remove(self, up_to: int) -> None:
        with self._transaction() as db:
            count, size = db.execute(
                "SELECT count(*), total(length(data)) FROM queue WHERE id <= ?", (up_to,)
            ).fetchone()
            db.execute("DELETE FROM queue WHERE id <= ?", (up_to,))
            self.depth -= count
            self.size_bytes -= int(size)

    def recall(self, key: str) -> bytes | None:
        with self._transaction() as db:
            row = db.execute("SELECT value FROM memory WHERE key = ?", (_key(key),)).fetchone()
        return bytes(row[0]) if row else None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            before = self.depth, self.size_bytes
            try:
                with self._db:
                    yield self._db
            except sqlite3.Error as error:
                self.depth, self.size_bytes = before
                if _damaged(error):
                    self._start_again(error)
                raise UnavailableError(f"the spool {self._path} cannot be used: {error}") from error

    def _connect(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(self._path, timeout=0.2, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"the spool {self._path} cannot be opened: {error}; check FABTIR_DATA_DIR"
            ) from error
        try:
            self._prepare()
        except sqlite3.Error as error:
            if _damaged(error):
                self._start_again(error)
                return
            self._db.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise ConflictError(
                    f"the spool {self._path} is in use: this instrument is running already"
                ) from error
            raise UnavailableError(f"the spool {self._path} cannot be opened: {error}") from error

    def _prepare(self) -> None:
        # The lock is held until the process ends, which keeps a second acquirer off the same valves.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            self._db.close()
            raise InputError(
                f"the spool {self._path} has format {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade fabtir here"
            )
        for pragma in (
            "journal_mode = WAL",
            "synchronous = NORMAL",
            "secure_delete = OFF",
            "cache_size = -256",
        ):
            self._db.execute(f"PRAGMA {pragma}")
        if not version:
            self._db.executescript(_SCHEMA)
        depth, size = self._db.execute("SELECT count(*), total(length(data)) FROM queue").fetchone()
        self.depth, self.size_bytes = depth, int(size)

    def _start_again(self, error: sqlite3.Error) -> None:
        """Measuring goes on; the damaged file is kept for whoever wants to salvage it."""
        self._db.close()
        self.lost += max(self.depth, 1)
        kept = self._path.with_name(f"{self._path.name}.damaged-{time.time_ns()}")
        log.error("the spool %s is damaged (%s); it is kept as %s", self._path, error, kept.name)
        for suffix in ("", "-wal"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self._path}{suffix}").replace(f"{kept}{suffix}")
        self._connect()


def _damaged(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
    )


def _key(key: str) -> bytes:
    # File names need not be valid Unicode.
    return key.encode(errors="surrogatepass")
