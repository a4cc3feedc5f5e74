"""A cache of byte strings on disk, of bounded size, which several processes can share.

It is one SQLite file, whose transactions survive a kill. A fault of the cache is a warning and a
miss, never an error or a wrong value: each value carries a checksum.
"""

import os
import sqlite3
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_dir

from docsim.core.monitor import warn
from docsim.core.resources import parse_size, slices

FOLDER_VARIABLE = "DOCSIM_ENCODER_CACHE"
SIZE_VARIABLE = "DOCSIM_ENCODER_CACHE_SIZE"
DEFAULT_SIZE = "2GB"

_SCHEMA = """
PRAGMA page_size = 16384;
PRAGMA auto_vacuum = FULL;
CREATE TABLE IF NOT EXISTS entries (
    key BLOB PRIMARY KEY, used INTEGER, checksum INTEGER, value BLOB
);
CREATE INDEX IF NOT EXISTS by_use ON entries (used);
"""
_KEYS_PER_QUERY = 500
_LOCK_TIMEOUT_SECONDS = 30
_SECONDS_PER_TICK = 600  # uses are dated this coarsely, so that most reads need not write
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)

_warned_of: set[Path] = set()  # a run opens the cache several times, but should warn only once


class DiskCache:
    """An LRU key-value cache of at most `max_bytes`. It is disabled if `file` is None."""

    def __init__(self, file: Path | None, max_bytes: int) -> None:
        self._file, self._max_bytes = file, max_bytes
        self._has_failed = False

    @staticmethod
    def from_environment() -> "DiskCache":
        folder = os.environ.get(FOLDER_VARIABLE)
        if folder and folder.lower() == "off":
            return DiskCache(None, 0)
        max_bytes = parse_size(SIZE_VARIABLE, os.environ.get(SIZE_VARIABLE) or DEFAULT_SIZE)
        try:
            place = Path(folder or user_cache_dir("docsim", appauthor=False)).expanduser()
        except RuntimeError:  # as for a container's user without an account
            if Path("~") not in _warned_of:
                _warned_of.add(Path("~"))
                warn(f"There is no home folder to keep vectors in. Set {FOLDER_VARIABLE}.")
            return DiskCache(None, 0)
        return DiskCache(place / "vectors-1.sqlite", max_bytes)

    def get(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        found: dict[bytes, bytes] = {}
        if self._file is None or not os.path.isfile(self._file):  # noqa: PTH113 (never raises)
            return found
        now, stale = _now(), []
        with self._tolerating_faults(), self._connect() as database:
            if not _has_table(database):
                return found
            for part in slices(len(keys), _KEYS_PER_QUERY):
                marks = ",".join("?" * len(keys[part]))
                query = f"SELECT key, used, checksum, value FROM entries WHERE key IN ({marks})"
                for key, used, checksum, value in database.execute(query, keys[part]).fetchall():
                    if isinstance(value, bytes) and checksum == _checksum(key, value):
                        found[key] = value
                        if used != now:
                            stale.append((now, key))
            with suppress(sqlite3.OperationalError):  # a read-only cache still serves
                for part in slices(len(stale), 20 * _KEYS_PER_QUERY):
                    with database:
                        database.executemany("UPDATE entries SET used=? WHERE key=?", stale[part])
        return found

    def put(self, values: Mapping[bytes, bytes]) -> None:
        """Store values, and evict old ones if the file is over its size."""
        if self._file is None or self._has_failed:
            return
        rows = [(key, _now(), _checksum(key, value), value) for key, value in values.items()]
        with self._tolerating_faults():
            self._file.parent.mkdir(parents=True, exist_ok=True)
            self._file.touch(mode=0o600)  # vectors give away much of their texts
            with self._connect() as database:
                if not _has_table(database):
                    database.executescript(_SCHEMA)
                with database:
                    database.executemany("INSERT OR REPLACE INTO entries VALUES (?,?,?,?)", rows)
                    self._evict(database)

    def _evict(self, database: sqlite3.Connection) -> None:
        def pragma(name: str) -> int:
            return int(database.execute(f"PRAGMA {name}").fetchone()[0])

        oldest = "SELECT rowid FROM entries ORDER BY used, rowid LIMIT 16"
        max_pages = self._max_bytes // pragma("page_size")
        while pragma("page_count") - pragma("freelist_count") > max_pages:
            if not database.execute(f"DELETE FROM entries WHERE rowid IN ({oldest})").rowcount:
                break

    def _connect(self) -> closing[sqlite3.Connection]:
        """Open a connection for one use, so that no thread or forked process shares it."""
        return closing(
            sqlite3.connect(
                str(self._file), timeout=_LOCK_TIMEOUT_SECONDS, isolation_level="IMMEDIATE"
            )
        )

    @contextmanager
    def _tolerating_faults(self) -> Iterator[None]:
        """Turn an error of the cache into a warning. A damaged file is deleted."""
        assert self._file is not None
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
                with suppress(OSError):
                    self._file.unlink(missing_ok=True)
                    warn(f"The cache of vectors, {self._file}, was damaged and starts anew.")
                    return
            if self._file not in _warned_of:
                _warned_of.add(self._file)
                warn(
                    f"Cannot keep vectors in {self._file} ({error}), so the next run encodes "
                    f"again. Set {FOLDER_VARIABLE} to another folder, or to off."
                )
            self._has_failed = True


def _has_table(database: sqlite3.Connection) -> bool:
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = 'by_use'").fetchall())


def _now() -> int:
    return int(time.time()) // _SECONDS_PER_TICK


def _checksum(key: bytes, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(key))
