"""Copies all that can still be read from a damaged database into a new one.

Damage to symbols costs only their generation, and never comes here. This is for the index, on
which SQLite gives up.
"""

import logging
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any

from ndnweave.databases import code_of
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.cache.blocks import symbols_of
from ndnweave.router.cache.database import FILE, Damaged, is_damage, is_sealed, note_in
from ndnweave.router.cache.files import FOLDER, Files
from ndnweave.router.cache.pages import seed_of
from ndnweave.router.cache.payloads import COLUMNS, checked
from ndnweave.router.cache.records import Extent, Version
from ndnweave.router.cache.restoring import Restorer
from ndnweave.router.cache.tombstones import seal_of
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.manifest import page_count

_ASIDE, _LOG = "damaged-*.sqlite", "-wal"
_PAGE, _BATCH_BYTES = 1_000, 8 << 20
"""Rows that are read at once, and bytes between two syncs."""

log = logging.getLogger(__name__)


def set_aside(folder: Path) -> None:
    """Under a name of its own. The log goes first, and `resume` finishes this after a kill."""
    logs = (folder / f"damaged-{number}.sqlite{_LOG}" for number in count())
    aside = next(log for log in logs if not (log.exists() or _file_of(log).exists()))
    (folder / f"{FILE}{_LOG}").touch()
    (folder / f"{FILE}{_LOG}").replace(aside)
    resume(folder)


def resume(folder: Path) -> None:
    for aside in map(_file_of, folder.glob(f"{_ASIDE}{_LOG}")):
        if not aside.exists() and (folder / FILE).exists():
            with suppress(FileNotFoundError):
                (folder / FOLDER).replace(_extents_of(aside))
            (folder / FILE).replace(aside)


def salvage(folder: Path, restorer: Restorer, sync: Callable[[], None]) -> None:
    """Protected rows go first. A damaged file stays until they have all been tried."""
    for file in sorted(folder.glob(_ASIDE)):
        with (
            closing(sqlite3.connect(file, isolation_level=None)) as connection,
            closing(Files(folder, _extents_of(file).name)) as files,
        ):
            copy = _Copy(connection, files, restorer, sync)
            try:
                copy.facts()
                copy.versions(is_protected=True)
                sync()
            except OSError as error:
                log.error("%s stays, since it may have protected rows: %s", file, error.strerror)
                continue
            with suppress(OSError):
                copy.versions(is_protected=False)
                sync()
        log.warning("saved %d bytes of symbols from %s", copy.size, file)
        shutil.rmtree(_extents_of(file), ignore_errors=True)
        for suffix in (_LOG, ""):
            Path(f"{file}{suffix}").unlink(missing_ok=True)


def _extents_of(aside: Path) -> Path:
    return aside.with_suffix(f".{FOLDER}")


def _file_of(log: Path) -> Path:
    return log.with_name(log.name.removesuffix(_LOG))


class _Copy:
    """Reads by key, so that a bad page costs only the rows on it."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        files: Files,
        restorer: Restorer,
        sync: Callable[[], None],
    ) -> None:
        self._connection, self._restorer, self._sync = connection, restorer, sync
        self._files, self.size, self._synced = files, 0, 0

    def facts(self) -> None:
        for setting in ("locking_mode = EXCLUSIVE", "writable_schema = ON"):  # a cut file opens so
            list(self._rows(f"PRAGMA {setting}"))
        for key, value in self._rows(
            "SELECT key, value FROM notes WHERE key IN ('servers', 'pins', 'policy')"
        ):
            with suppress(Damaged):
                self._restorer.note(key, note_in(value))
        for name, stamp, seal in self._rows("SELECT name, stamp, seal FROM tombstones"):
            if isinstance(name, bytes) and isinstance(stamp, int) and seal == seal_of(name, stamp):
                self._restorer.tombstone(name, stamp)

    def versions(self, *, is_protected: bool) -> None:
        query, last, skip = "SELECT id, name, record FROM versions WHERE id > ? LIMIT ?", 0, 1
        while last < 1 << 48:
            found = list(self._rows(query, last, _PAGE))
            for number, name, record in found:
                with suppress(Damaged):
                    if (
                        version := Version.decode(number, name, record)
                    ).is_protected == is_protected:
                        self._version(version)
            ahead = max((row[0] for row in found), default=0)
            last, skip = (ahead, 1) if ahead > last else (last + skip, 2 * skip)

    def _version(self, version: Version) -> None:
        packets = self._one("SELECT packets FROM metadata WHERE id = ?", version.id)
        wire = packets[8:] if is_sealed(packets, version.id) else b""
        signed = SignedMetadata(version.name, wire, version.stamp, version.is_protected)
        if wire:
            self._restorer.describe(signed)
        for number in range(version.extent_count):
            query = "SELECT record FROM extents WHERE version = ? AND number = ?"
            with suppress(Damaged):
                extent = Extent.decode(version, number, self._one(query, version.id, number))[0]
                self._extent(extent, signed)
        for number in range(page_count(version.layout) if wire and signed.is_paged else 0):
            query = "SELECT packet FROM pages WHERE version = ? AND number = ?"
            if is_sealed(packet := self._one(query, version.id, number), seed_of(version, number)):
                self._restorer.page(version.name, number, decode_data(packet[8:]))

    def _extent(self, extent: Extent, signed: SignedMetadata) -> None:
        version = extent.version
        for at, block in enumerate(extent.blocks):
            row = next(self._rows(f"SELECT {COLUMNS} FROM symbols WHERE id = ?", block), ())
            stored = checked(self._files, block, row)
            found = symbols_of(stored, version.layout.chunks) if stored else {}
            if symbols := {key: found[key] for key in extent.keys_at(at) if key in found}:
                protected = [
                    k for k in symbols if k in version.rows and version.rows[k].is_protected
                ]
                place = version.name, version.layout, extent.first + at
                self._restorer.put(*place, symbols, signed, protected)
                self.size += sum(symbol.payload for symbol in symbols.values())
        if self.size > self._synced + _BATCH_BYTES:
            self._synced = self.size
            self._sync()

    def _one(self, query: str, *arguments: object) -> Any:
        return next(self._rows(query, *arguments), (None,))[0]

    def _rows(self, query: str, *arguments: object) -> Iterator[Any]:
        """As far as they are sound. Raises `OSError` for an error that says nothing of them."""
        try:
            yield from self._connection.execute(query, arguments)
        except (UnicodeError, MemoryError):  # from a wrong type or length
            return
        except sqlite3.Error as error:
            if code_of(error) and not is_damage(error):
                raise OSError(0, str(error)) from None
