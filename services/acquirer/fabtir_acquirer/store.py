"""The spool's SQLite file: a queue of messages, and a table of things to remember."""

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
CREATE TABLE IF NOT EXISTS
    queue (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, data BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS memory (key BLOB PRIMARY KEY, value BLOB NOT NULL);
-- Ids go on rising in a file that replaces a damaged one.
INSERT INTO sqlite_sequence SELECT 'queue', strftime('%s') * 1000000
    WHERE NOT EXISTS (SELECT * FROM sqlite_sequence);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_PRAGMAS = (
    # These two spare a sync at each scan. A power cut may cost the last scans, but not the file.
    "journal_mode = WAL",
    "synchronous = NORMAL",
    "secure_delete = OFF",  # every scan would be written a second time, as zeros
    "cache_size = -256",  # KiB; a message is read only once, so a larger cache gains little
)
_BUSY_S = 0.2  # another acquirer never lets go of its lock, so a longer wait gains nothing
_PRIMARY_CODE = 0xFF  # the part of SQLite's extended error code that says which kind it is


class Encoded(NamedTuple):
    """A message's `KIND`, and its bytes."""

    kind: str
    data: bytes


class SpoolEntry(NamedTuple):
    """A message in the queue. Ids rise in the order of arrival."""

    id: int
    kind: str
    data: bytes


class Store:
    """An open spool file. It is safe to call from any thread.

    A full or failing disk raises `UnavailableError`.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self.depth = 0
        self.size_bytes = 0
        # Messages given up with a damaged file: at least one, where their number is unknown.
        self.lost = 0
        self._connect()

    def append(self, messages: Sequence[Encoded], remember: Mapping[str, bytes]) -> range:
        """Queue the messages and store what is to be remembered, in one transaction.

        Gives the messages' ids.
        """
        memories = [(_encode_key(key), value) for key, value in remember.items()]
        with self._transaction() as db:
            db.executemany("INSERT INTO queue (kind, data) VALUES (?, ?)", messages)
            (last_id,) = db.execute("SELECT last_insert_rowid()").fetchone()
            db.executemany("REPLACE INTO memory VALUES (?, ?)", memories)
            self.depth += len(messages)
            self.size_bytes += sum(len(data) for _, data in messages)
        return range(last_id + 1 - len(messages), last_id + 1)

    def oldest(self, after: int, budget_bytes: int, most: int = -1) -> list[SpoolEntry]:
        """Read the entries past the id `after`, up to and with the one that spends the budget."""
        query = "SELECT id, kind, data FROM queue WHERE id > ? ORDER BY id LIMIT ?"
        entries = []
        with self._transaction() as db, contextlib.closing(db.cursor()) as cursor:
            for row in cursor.execute(query, (after, most)):
                entry = SpoolEntry(*row)
                entries.append(entry)
                budget_bytes -= len(entry.data)
                if budget_bytes <= 0:
                    break
        return entries

    def remove(self, ids: range) -> None:
        """Delete the entries with these ids."""
        chosen = "FROM queue WHERE id >= ? AND id < ?"
        bounds = (ids.start, ids.stop)
        with self._transaction() as db:
            sums = db.execute(f"SELECT count(*), total(length(data)) {chosen}", bounds)
            count, size = sums.fetchone()
            db.execute(f"DELETE {chosen}", bounds)
            self.depth -= count
            self.size_bytes -= int(size)

    def recall(self, key: str) -> bytes | None:
        """What `append` was last asked to remember under this key."""
        query = "SELECT value FROM memory WHERE key = ?"
        # Asked for every row of a table, and a transaction would double the cost.
        with self._lock:
            try:
                row = self._db.execute(query, (_encode_key(key),)).fetchone()
            except sqlite3.Error as error:
                raise self._failure(error) from error
        return bytes(row[0]) if row else None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Commit on leaving. After an error, the counts go back as the file does."""
        with self._lock:
            depth_before = self.depth
            size_before = self.size_bytes
            try:
                with self._db:
                    yield self._db
            except sqlite3.Error as error:
                self.depth = depth_before
                self.size_bytes = size_before
                raise self._failure(error) from error

    def _failure(self, error: sqlite3.Error) -> UnavailableError:
        """Replace the file if it is damaged, and give the error to raise."""
        if _damaged(error):
            self._start_again(error)
        return UnavailableError(f"the spool {self._path} cannot be used: {error}")

    def _connect(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(self._path, timeout=_BUSY_S, check_same_thread=False)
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
        # The lock is held until the file is closed. It keeps a second acquirer off the same valves.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            self._db.close()
            raise InputError(
                f"the spool {self._path} has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade fabtir here"
            )
        for pragma in _PRAGMAS:
            self._db.execute(f"PRAGMA {pragma}")
        if not version:
            self._db.executescript(_SCHEMA)
        depth, size = self._db.execute("SELECT count(*), total(length(data)) FROM queue").fetchone()
        self.depth = depth
        self.size_bytes = int(size)

    def _start_again(self, error: sqlite3.Error) -> None:
        """Start a new file, so that measuring goes on. The damaged one is kept, for salvage."""
        self._db.close()
        self.lost += max(self.depth, 1)
        kept = self._path.with_name(f"{self._path.name}.damaged-{time.time_ns()}")
        log.error("the spool %s is damaged (%s); it is kept as %s", self._path, error, kept.name)
        for suffix in ("", "-wal"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self._path}{suffix}").replace(f"{kept}{suffix}")
        self._connect()


def _damaged(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & _PRIMARY_CODE
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _encode_key(key: str) -> bytes:
    # File names need not be valid Unicode.
    return key.encode(errors="surrogatepass")
