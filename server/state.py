"""What a server knows across restarts, in an SQLite file under `--state-dir`."""

import logging
import sqlite3
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ndnweave.coding.layout import Layout
from ndnweave.databases import open_or_replace
from ndnweave.errors import BadInput
from ndnweave.server.publication import Identity, Publication
from ndnweave.wire.manifest import Manifest

FORMAT = 1
_HEAD = struct.Struct("!QQqqB")  # inode, size, mtime and ctime in seconds' billionths, chunks
_TABLES = {  # each with its key and its value
    "files": ("path", "record"),
    "sources": ("path", "identity"),
    "missing": ("path", "identity"),
    "tombstones": ("name", "stamp"),
    "aliases": ("identity", "alias"),
}

log = logging.getLogger(__name__)


class ServerState:
    """Files' digests, what they lay on, which are missing, and tombstones.

    A row of `files` is a file's path, and a record: a CRC-32, `_HEAD`, and the digests.
    Whatever is wrong with the store costs the reading of files, and never a deletion.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / "digests.sqlite"
        self._unclaimed: dict[bytes, bytes] = {}
        self._changes: dict[tuple[str, bytes | str], bytes | str | int | None] = {}
        """By table and key."""
        self._failed = False
        open_or_replace(self._path, self._open, "every file is read again")

    def _open(self) -> None:
        self._database = database = sqlite3.connect(self._path, check_same_thread=False)
        try:
            (found,) = database.execute("PRAGMA user_version").fetchone()
            if found not in (0, FORMAT):
                raise BadInput(f"{self._path} has format {found}, and this release reads {FORMAT}")
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                f"PRAGMA user_version = {FORMAT};"
            )
            rows = {}
            for table, (key, value) in _TABLES.items():
                columns = f"{key} BLOB PRIMARY KEY, {value} BLOB"
                database.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")
                rows[table] = dict(database.execute(f"SELECT {key}, {value} FROM {table}"))
            self._unclaimed = rows["files"]
            self.sources: dict[bytes, str] = rows["sources"]
            self.aliases: dict[str, str] = rows["aliases"]
            self.missing: dict[bytes, str] = rows["missing"]
            """As the last run left them, like `tombstones`, which has the oldest first."""
            stamps = (row for row in rows["tombstones"].items() if isinstance(row[1], int))
            self.tombstones: list[tuple[bytes, int]] = sorted(stamps, key=lambda row: row[1])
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

    def publications(self) -> Iterator[tuple[bytes, Publication]]:
        """Those of the last run, by path. Their modes are not kept."""
        for path, record in list(self._unclaimed.items()):
            with suppress(TypeError, ValueError, ZeroDivisionError, struct.error):
                inode, size, modified, changed, chunks = _HEAD.unpack_from(record, 4)
                identity = Identity(inode, size, modified, changed, 0)
                manifest = Manifest(Layout(size, chunks), record[4 + _HEAD.size :])
                if record == _record(path, identity, manifest.layout, manifest.digests):
                    yield path, Publication(path, identity, manifest)

    def put_sources(self, sources: Mapping[bytes, str]) -> None:
        for path in (*self.sources, *sources):
            self._changes["sources", path] = sources.get(path)
        self.sources = dict(sources)

    def put_aliases(self, aliases: Mapping[str, str]) -> None:
        for identity in (*self.aliases, *aliases):
            self._changes["aliases", identity] = aliases.get(identity)
        self.aliases = dict(aliases)

    def put_missing(self, path: bytes, source: str | None) -> None:
        """The digests of a missing file stay."""
        self._unclaimed.pop(path, None)
        self._changes["missing", path] = source

    def put_tombstone(self, name: bytes, stamp: int | None) -> None:
        self._changes["tombstones", name] = stamp

    def put(self, path: bytes, identity: Identity, manifest: Manifest) -> None:
        self._unclaimed.pop(path, None)
        record = _record(path, identity, manifest.layout, manifest.digests)
        self._changes["files", path] = record or None

    def remove(self, path: bytes) -> None:
        self._changes["files", path] = None

    def drop_unclaimed(self) -> None:
        """Those files went while no server ran."""
        for path in self._unclaimed:
            self._changes.setdefault(("files", path), None)
        self._unclaimed = {}

    def save(self) -> None:
        """All or nothing. What cannot be written is tried again with the next."""
        if not self._changes:
            return
        try:
            with self._database as database:
                for table, (key, _) in _TABLES.items():
                    rows = [(k, value) for (of, k), value in self._changes.items() if of == table]
                    gone = (row[:1] for row in rows if row[1] is None)
                    database.executemany(f"DELETE FROM {table} WHERE {key} = ?", gone)
                    kept = (row for row in rows if row[1] is not None)
                    database.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", kept)
            self._changes = {}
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
