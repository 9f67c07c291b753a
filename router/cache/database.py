"""The cache's SQLite database: its tables, its transactions, and how its disk is.

docs/cache-format.md has the format, and why it is SQLite.
"""

import errno
import json
import logging
import os
import shutil
import sqlite3
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xxhash import xxh3_64_digest

from ndnweave.databases import code_of, is_temporary
from ndnweave.errors import BadInput
from ndnweave.router.cache.files import FOLDER, Files

FORMAT, FILE = 2, "cache.sqlite"
_PAGE_BYTES = 8192
"""Larger pages move symbols faster, and make a small cache's log larger than the cache."""
_LOG_BYTES, _LOG_SHARE = (64 << 10, 16 << 20), 1 / 40
"""The write-ahead log's limit, and its share of the capacity. Each checkpoint syncs twice."""
_PAGE_CACHE_KIB = 1_000
"""Symbols pass through it, which is fastest while it fits the processor's cache."""
_CHECKED_BYTES = 64 << 20
"""The pages of a smaller database are all checked at the start, within a second. In a larger one
the scrubber comes upon a bad page."""
_VACUUMED_AT_ONCE = 500
"""Pages, in some milliseconds."""
_MARGIN = 200_000
"""Bytes that stay free beyond three logs, so that evictions can always be committed."""

_SCHEMA = """
CREATE TABLE notes (key TEXT PRIMARY KEY, value BLOB) WITHOUT ROWID;
CREATE TABLE tombstones (name BLOB PRIMARY KEY, stamp INTEGER, seal BLOB) WITHOUT ROWID;
CREATE TABLE versions (id INTEGER PRIMARY KEY, name BLOB UNIQUE, kind INTEGER, record BLOB);
CREATE INDEX by_kind ON versions (kind) WHERE kind > 0;
CREATE TABLE metadata (id INTEGER PRIMARY KEY, packets BLOB);
CREATE TABLE extents (
    version INTEGER, number INTEGER, record BLOB, is_evictable INTEGER,
    score0 REAL, score1 REAL, score2 REAL, score3 REAL, PRIMARY KEY (version, number)
) WITHOUT ROWID;
CREATE INDEX by_score0 ON extents (score0) WHERE is_evictable;
CREATE INDEX by_score1 ON extents (score1) WHERE is_evictable;
CREATE INDEX by_score2 ON extents (score2) WHERE is_evictable;
CREATE INDEX by_score3 ON extents (score3) WHERE is_evictable;
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY, digest BLOB, users INTEGER, size INTEGER, rows BLOB, proof BLOB,
    unused_since REAL
);
CREATE INDEX by_digest ON blocks (digest) WHERE digest IS NOT NULL;
CREATE INDEX by_disuse ON blocks (unused_since) WHERE users = 0;
CREATE TABLE symbols (
    id INTEGER PRIMARY KEY, file INTEGER, start INTEGER, length INTEGER, data BLOB
);
CREATE INDEX by_file ON symbols (file) WHERE file NOT NULL;
CREATE TABLE spoiled (file INTEGER PRIMARY KEY);
"""
_PAGES = """
CREATE TABLE IF NOT EXISTS pages (
    version INTEGER, number INTEGER, packet BLOB, PRIMARY KEY (version, number)
) WITHOUT ROWID;
"""

log = logging.getLogger(__name__)


class Damaged(Exception):
    """The index is not as it was written."""


@dataclass
class Totals:
    """The counts that a start would otherwise have to read everything for."""

    kept: int = 0
    evictable: int = 0
    """The payload of the rows of all versions, of each kind."""
    stored: int = 0
    unused: int = 0
    """The payload of all blocks, and of those that no version uses."""
    signed: int = 0
    rowless: int = 0
    """The bytes of signed metadata, and those of listings and empty files among them."""
    pinned: int = 0
    """What pinned rows take once they are whole."""
    items: int = 0
    """Versions, extents and blocks."""
    whole_rows: int = 0
    whole_versions: int = 0
    """The last counts those that have a whole row."""
    last_id: int = 0
    last_file: int = 0


def is_damage(error: Exception) -> bool:
    """Whether it is evidence against the file, and not of a full disk or the like."""
    return isinstance(error, Damaged) or bool(code_of(error) and not is_temporary(error))


def sealed(record: bytes, seed: int = 0) -> bytes:
    """With a checksum in front. The seed says where it belongs, so a misplaced one fails too."""
    return xxh3_64_digest(record, seed) + record


def is_sealed(value: object, seed: int = 0) -> bool:
    return isinstance(value, bytes) and value[:8] == xxh3_64_digest(memoryview(value)[8:], seed)


def unsealed(value: Any, seed: int = 0) -> bytes:
    if not is_sealed(value, seed):
        raise Damaged("a record fails its checksum")
    return bytes(value[8:])


def note_in(value: object) -> Any:
    return json.loads(unsealed(value))


class Database:
    """One connection, with a transaction that is always open. With no folder it is in memory."""

    SYNCHRONOUS = "NORMAL"
    """A power cut may take the last transactions, and tears none."""
    LEAST_FILED = 1_000_000
    """The bytes of the smallest extent that gets a file. Below that, a request costs more than its
    bytes do, and each file would cost a sync."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.error: str | None = None
        self.failures = 0
        """Writes that have failed, or that there was no room for."""
        self.log_bytes = _LOG_BYTES[0]
        self.is_failing, self._free = False, 0
        self.files: Files | None = None
        self.unsynced_bytes = 0
        """Those that extent files have gained or lost since the last sync."""

    def open(self, *, is_in_memory: bool = False) -> None:
        """A folder that cannot be written at all gets a database in memory."""
        self.file = None if is_in_memory or not self.folder else self.folder / FILE
        connection = sqlite3.connect(
            self.file or ":memory:", timeout=0, isolation_level=None, check_same_thread=False
        )
        self._connection, self.run = connection, connection.execute
        self.run("PRAGMA locking_mode = EXCLUSIVE")
        if (found := self.one("PRAGMA user_version")) > FORMAT:
            raise BadInput(f"{self.file} has format {found}, and this release reads {FORMAT}")
        settings = [f"cache_size = -{_PAGE_CACHE_KIB}", "cache_spill = OFF", "secure_delete = OFF"]
        if not found:
            settings += (f"page_size = {_PAGE_BYTES}", "auto_vacuum = INCREMENTAL")
        for setting in (*settings, f"journal_mode = {'WAL' if self.file else 'OFF'}"):
            self.run(f"PRAGMA {setting}")
        self.run(f"PRAGMA synchronous = {self.SYNCHRONOUS}")
        if not found:
            if self.file and not self.one("SELECT count(*) FROM sqlite_master"):
                shutil.rmtree(self.file.with_name(FOLDER), ignore_errors=True)  # a lost index's
            connection.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;")
        elif self.used_bytes <= _CHECKED_BYTES and (said := self.one("PRAGMA quick_check")) != "ok":
            raise Damaged(said.splitlines()[-1])
        self.run(_PAGES)
        self._limit_log()
        self.run("BEGIN")
        self._committed, self._free = connection.total_changes, self.free_bytes()
        self.totals = Totals(**self.note("totals", {}))
        self._unsynced, self._moved_to = set[int](self.note("unsynced", ())), set[int]()
        """Extent files, and those of them that the next commit must wait for."""
        self._last_synced = self.totals.last_id
        if self.file:
            self.files, uncommitted = Files(self.file.parent), self.totals.last_file + 1
            while self.files.remove(uncommitted):
                uncommitted += 1

    def close(self) -> None:
        """What is not committed is lost."""
        if files := self.files:
            self.files = None
            files.close()
        with suppress(sqlite3.Error, AttributeError):
            self._connection.close()

    def one(self, query: str, *arguments: object) -> Any:
        """The first column of the first row, or None."""
        row = self.run(query, arguments).fetchone()
        return row and row[0]

    def new_id(self) -> int:
        """Never used before, so that a stale reference finds nothing."""
        self.totals.last_id += 1
        return self.totals.last_id

    def note(self, key: str, default: Any = None) -> Any:
        value = self.one("SELECT value FROM notes WHERE key = ?", key)
        return default if value is None else note_in(value)

    def put_note(self, key: str, value: object) -> None:
        self.run("REPLACE INTO notes VALUES (?, ?)", (key, sealed(json.dumps(value).encode())))

    @property
    def has_changes(self) -> bool:
        return self._connection.total_changes != self._committed

    @property
    def spare_pages(self) -> int:
        """The free ones past a log's worth, which each commit gives back some of."""
        free: int = self.one("PRAGMA freelist_count") if self.file and not self.is_failing else 0
        return max(0, free - self.log_bytes // _PAGE_BYTES)

    @property
    def used_bytes(self) -> int:
        pages: int = self.one("PRAGMA page_count") - self.one("PRAGMA freelist_count")
        return pages * _PAGE_BYTES

    def commit(self) -> bool:
        """After a failure, changes stay in memory until the disk takes a write again."""
        if self.is_failing and not (self.file and self.probe()):
            return False
        self._sync_files(self._moved_to)
        self.put_note("totals", vars(self.totals))
        if self.totals.last_file:
            self.put_note("unsynced", sorted(self._unsynced))
        # `execute` stops this pragma after one page. Each page that it moves goes through the log.
        for _ in range(min(self.spare_pages, _VACUUMED_AT_ONCE, self.log_bytes // _PAGE_BYTES)):
            self.run("PRAGMA incremental_vacuum(1)")
        self.run("COMMIT")
        with suppress(OSError):  # SQLite has just copied a long log, and would cut it only later
            if self.file and os.stat(f"{self.file}-wal").st_size > 1.5 * self.log_bytes:
                self.run("PRAGMA wal_checkpoint(TRUNCATE)")
        self.run("BEGIN")
        self._committed, self.is_failing = self._connection.total_changes, False
        if self.unsynced_bytes > self.log_bytes:
            self.sync()
        self._free = self.free_bytes() + self.one("PRAGMA freelist_count") * _PAGE_BYTES
        return True

    def sync(self) -> bool:
        """Make all that is committed outlast a power cut, and empty the log."""
        if self.has_changes or not self.file:
            return not self.folder
        self._sync_files(self._unsynced)
        self.run("COMMIT")
        is_busy = self.one("PRAGMA wal_checkpoint(TRUNCATE)")
        self.run("BEGIN")
        if not is_busy:
            self._last_synced, self.unsynced_bytes = self.totals.last_id, 0
            self._remove_empty_files()
        return not is_busy

    def on_filed(self, file: int, size: int, block: int) -> None:
        """A block that is older than the last sync may have rows that count as verified."""
        self._unsynced.add(file)
        self._moved_to |= {file} if block <= self._last_synced else set()
        self.unsynced_bytes += size

    def _sync_files(self, numbers: set[int]) -> None:
        if self.files and numbers and self.SYNCHRONOUS != "OFF":
            self.files.sync(numbers)
        self._unsynced, self._moved_to = self._unsynced - numbers, set()

    def _remove_empty_files(self) -> None:
        """Their rows go with the next commit, and need none of their own."""
        is_empty = "NOT EXISTS (SELECT 1 FROM symbols WHERE symbols.file = spoiled.file)"
        for (file,) in self.run(f"SELECT file FROM spoiled WHERE {is_empty}").fetchall():
            self.files.remove(file) if self.files else None
            self.run("DELETE FROM spoiled WHERE file = ?", (file,))
        self._committed = self._connection.total_changes

    def drop_pages(self) -> None:
        """So that the next reads come from the files."""
        self.files.let_go() if self.files else None
        self.run("PRAGMA shrink_memory")

    def resize(self, capacity: int) -> None:
        size = min(max(_LOG_BYTES[0], int(capacity * _LOG_SHARE)), _LOG_BYTES[1])
        if size != self.log_bytes:
            self.log_bytes = size
            self._limit_log()

    def take_room(self, size: int) -> bool:
        """Whether the disk has room for so many more bytes of symbols."""
        if not self.folder:
            return True
        if self._free - size < self.margin:
            self._free = self.free_bytes()
        if self.is_failing or self._free - size < self.margin:
            self._note_failure(self.error or os.strerror(errno.ENOSPC))
            return False
        self._free -= size
        return True

    @property
    def margin(self) -> int:
        return 3 * self.log_bytes + _MARGIN

    def free_bytes(self) -> int:
        with suppress(OSError):
            return shutil.disk_usage(self.folder).free if self.folder else 0
        return 0

    def probe(self) -> bool:
        """Whether the disk has room, and takes a write."""
        try:
            if self.folder and self.free_bytes() >= self.margin:
                (file := self.folder / "probe").write_bytes(bytes(_PAGE_BYTES))
                file.unlink()
                return True
        except OSError:
            pass
        return False

    def on_failure(self, cause: str) -> None:
        self.is_failing = True
        self._note_failure(cause)

    def _note_failure(self, cause: str) -> None:
        if self.error is None:
            log.error("cannot write in %s: %s", self.folder, cause)
        self.error, self.failures = cause, self.failures + 1

    def _limit_log(self) -> None:
        self.run(f"PRAGMA wal_autocheckpoint = {self.log_bytes // _PAGE_BYTES}")
        self.run(f"PRAGMA journal_size_limit = {self.log_bytes}")
