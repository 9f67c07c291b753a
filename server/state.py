"""Digests that outlast a restart, in an SQLite file under `--state-dir`."""

import logging
import sqlite3
import struct
import zlib
from contextlib import suppress
from pathlib import Path

from ndnweave.coding.layout import Layout
from ndnweave.errors import BadInput
from ndnweave.server.publication import Identity
from ndnweave.wire.manifest import Manifest

FORMAT = 1
_HEAD = struct.Struct("!QQqqB")  # inode, size, mtime and ctime in seconds' billionths, chunks
log = logging.getLogger(__name__)


class DigestStore:
    """An SQLite table of files' digests, which outlasts a restart.

    A row is a file's path, and a record: a CRC-32, `_HEAD`, and the digests. Whatever is wrong with
    the store or a row costs only the reading of files.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / "digests.sqlite"
        self._unclaimed: dict[bytes, bytes] = {}
        self._changes: dict[bytes, bytes | None] = {}
        self._failed = False
        try:
            self._open()
        except sqlite3.Error as error:
            log.warning("%s is damaged (%s), so every file is read again", self._path, error)
            for suffix in ("", "-wal", "-shm"):
                Path(f"{self._path}{suffix}").unlink(missing_ok=True)
            try:
                self._open()
            except sqlite3.Error as again:
                raise BadInput(f"cannot write {self._path}: {again}") from None

    def _open(self) -> None:
        self._database = database = sqlite3.connect(self._path, check_same_thread=False)
        try:
            (found,) = database.execute("PRAGMA user_version").fetchone()
            if found not in (0, FORMAT):
                raise BadInput(f"{self._path} has format {found}, and this release reads {FORMAT}")
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, record BLOB);"
                f"PRAGMA user_version = {FORMAT};"
            )
            self._unclaimed = dict(database.execute("SELECT path, record FROM files"))
        except BaseException:
            database.close()
            raise

    def claim(self, path: bytes, identity: Identity, layout: Layout) -> Manifest | None:
        """What an earlier run found, if the file has not been touched since."""
        record = self._unclaimed.get(path)
        if not isinstance(record, bytes):
            return None
        digests = record[4 + _HEAD.size :]
        if record != _record(path, identity, layout, digests):
            return None
        del self._unclaimed[path]
        return Manifest(layout, digests)

    def put(self, path: bytes, identity: Identity, manifest: Manifest) -> None:
        self._unclaimed.pop(path, None)
        self._changes[path] = _record(path, identity, manifest.layout, manifest.digests)

    def remove(self, path: bytes) -> None:
        self._changes[path] = None

    def drop_unclaimed(self) -> None:
        """Those files went while no server ran."""
        self._changes = dict.fromkeys(self._unclaimed) | self._changes
        self._unclaimed = {}

    def save(self) -> None:
        changes, self._changes = self._changes.items(), {}
        if not changes:
            return
        try:
            with self._database as database:
                gone = ((path,) for path, record in changes if record is None)
                database.executemany("DELETE FROM files WHERE path = ?", gone)
                kept = (row for row in changes if row[1])
                database.executemany("INSERT OR REPLACE INTO files VALUES (?, ?)", kept)
        except sqlite3.Error as error:
            if not self._failed:
                log.warning(
                    "cannot write %s (%s); a restart will read files again", self._path, error
                )
            self._failed = True

    def close(self) -> None:
        self.save()
        self._database.close()


def _record(path: bytes, identity: Identity, layout: Layout, digests: bytes) -> bytes:
    with suppress(struct.error):  # a time centuries away
        body = _HEAD.pack(*identity[:4], layout.chunks) + digests
        return zlib.crc32(body, zlib.crc32(path)).to_bytes(4) + body
    return b""
