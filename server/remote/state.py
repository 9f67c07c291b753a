"""What a server knows of a remote origin across restarts, in an SQLite file under `--state-dir`."""

import json
import logging
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ndnweave.databases import open_or_replace
from ndnweave.errors import BadInput

FORMAT = 1
_SCHEMA = f"""
PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA user_version = {FORMAT};
CREATE TABLE IF NOT EXISTS objects (origin TEXT, key BLOB, record TEXT, PRIMARY KEY (origin, key));
CREATE TABLE IF NOT EXISTS tombstones (origin TEXT, key BLOB, stamp, PRIMARY KEY (origin, key));
CREATE TABLE IF NOT EXISTS pages (
    manifest BLOB, number INTEGER, digests BLOB, PRIMARY KEY (manifest, number)
) WITHOUT ROWID;
"""

log = logging.getLogger(__name__)


class RemoteState:
    """Objects, their digests and tombstones. Whatever is wrong with it costs only reading again."""

    def __init__(self, folder: Path, origin: str) -> None:
        self._path, self._origin, self._has_failed = folder / "origin.sqlite", origin, False
        self._changes: list[tuple[str, tuple[Any, ...]]] = []
        self._pages: dict[tuple[bytes, int], bytes] = {}
        """Both wait for `save`."""
        open_or_replace(self._path, self._open, "objects are read again")

    def _open(self) -> None:
        self._database = database = sqlite3.connect(self._path)
        try:
            if (found := database.execute("PRAGMA user_version").fetchone()[0]) not in (0, FORMAT):
                raise BadInput(f"{self._path} has format {found}, and this release reads {FORMAT}")
            database.executescript(_SCHEMA)
            query = "SELECT key, {} FROM {} WHERE origin = ? ORDER BY rowid"
            self._records, self.tombstones = (
                database.execute(query.format(*table), [self._origin]).fetchall()
                for table in (("record", "objects"), ("stamp", "tombstones"))
            )
        except BaseException:
            database.close()
            raise

    def take_records(self) -> Iterator[tuple[bytes, Any]]:
        """Those of the last run."""
        records, self._records = self._records, []
        for key, text in records:
            with suppress(ValueError, TypeError):
                checksum, _, body = text.partition(" ")
                if int(checksum) == zlib.crc32(key + body.encode()):
                    yield key, json.loads(body)

    def put_record(self, key: bytes, record: object | None) -> None:
        body = json.dumps(record)
        self._put("objects", key, record and f"{zlib.crc32(key + body.encode())} {body}")

    def put_tombstone(self, key: bytes, stamp: int | None) -> None:
        self._put("tombstones", key, stamp)

    def page(self, manifest: bytes, number: int) -> bytes | None:
        if (manifest, number) in self._pages:
            return self._pages[manifest, number]
        with suppress(sqlite3.Error, TypeError):
            query = "SELECT digests FROM pages WHERE manifest = ? AND number = ?"
            (value,) = self._database.execute(query, (manifest, number)).fetchone()
            return bytes(value[4:]) if value == _sealed(manifest, number, value[4:]) else None
        return None

    def put_page(self, manifest: bytes, number: int, digests: bytes) -> None:
        self._pages[manifest, number] = digests

    def drop_pages(self, manifest: bytes) -> None:
        for key in [key for key in self._pages if key[0] == manifest]:
            del self._pages[key]
        self._changes.append(("DELETE FROM pages WHERE manifest = ?", (manifest,)))

    def save(self) -> None:
        """All or nothing. What cannot be written is tried again with the next."""
        try:
            with self._database as database:
                for change in self._changes:
                    database.execute(*change)
                rows = ((*key, _sealed(*key, digests)) for key, digests in self._pages.items())
                database.executemany("REPLACE INTO pages VALUES (?, ?, ?)", rows)
            self._changes, self._pages = [], {}
        except sqlite3.Error as error:
            if not self._has_failed:
                log.warning("cannot write %s (%s); a restart will read again", self._path, error)
            self._has_failed = True

    def close(self) -> None:
        self.save()
        self._database.close()

    def _put(self, table: str, key: bytes, value: object) -> None:
        if value is None:
            change = f"DELETE FROM {table} WHERE origin = ? AND key = ?", (self._origin, key)
            self._changes.append(change)
        else:
            self._changes.append(
                (f"REPLACE INTO {table} VALUES (?, ?, ?)", (self._origin, key, value))
            )


def _sealed(manifest: bytes, number: int, digests: bytes) -> bytes:
    return zlib.crc32(manifest + digests, number).to_bytes(4) + digests
