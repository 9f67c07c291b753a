"""Moves a folder of format 1, with a file for each row, into the database.

A file is cut or removed only after what it held has been synced there. So a kill at any moment
loses nothing, the next start goes on, and the disk needs little spare room.
"""

import logging
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ndnweave.coding.layout import MAX_CHUNKS, SYMBOL_BYTES, Layout
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.cache.blocks import key_of
from ndnweave.router.cache.restoring import Restorer
from ndnweave.wire import names
from ndnweave.wire.packets import Data

_MAGIC = b"ndnweave"
_ROW, _ROW_BYTES = struct.Struct("!8sHQHH"), 1024  # format, size, chunks, length of the name
_DESCRIPTION = struct.Struct("!8sH?Q")  # format, whether protected, stamp
_LOG, _TOMBSTONE = struct.Struct("!8sH"), struct.Struct("!QH")  # a stamp, and its name's length
_BATCH_BYTES, _FILE_BYTES = 8 << 20, 4096
"""Between two syncs, and what a file counts as."""

log = logging.getLogger(__name__)


class _RowFile(NamedTuple):
    """A header, a byte for each generation that was written, and a slot for each."""

    path: Path
    prefix: bytes
    layout: Layout

    def place(self, generation: int) -> int:
        slot = 4 + self.layout.chunks + SYMBOL_BYTES
        return _ROW_BYTES + self.layout.generations + generation * slot

    def symbols(self, generations: range) -> Iterator[tuple[int, Data]]:
        """Those that pass their checksums."""
        with self.path.open("rb", 0) as file:
            marks = os.pread(file.fileno(), len(generations), _ROW_BYTES + generations[0])
            for generation in (g for g, mark in zip(generations, marks, strict=False) if mark == 1):
                size = 4 + self.layout.coded_bytes(generation)
                slot = os.pread(file.fileno(), size, self.place(generation))
                seal = zlib.crc32(slot[4:], zlib.crc32(self.prefix + generation.to_bytes(8)))
                if len(slot) == size and slot[:4] == seal.to_bytes(4):
                    yield generation, Data(slot, b"", 4, size, self.layout.chunks)


def migrate(folder: Path, restorer: Restorer, sync: Callable[[], None]) -> None:
    """Raises `BadInput` for a later format and `Failure` for a file that cannot be read, before
    anything is changed."""
    try:
        _Migration(folder, restorer, sync).run()
    except OSError as error:
        raise Failure(f"cannot migrate {error.filename or folder}: {cause_of(error)}") from None


class _Migration:
    """One run, over whichever files are left."""

    def __init__(self, folder: Path, restorer: Restorer, sync: Callable[[], None]) -> None:
        self._folder, self._restorer, self._sync = folder, restorer, sync
        self._done: list[Callable[[], object]] = []
        """What may be done to the old files after the next sync."""
        self._unsynced = 0

    def run(self) -> None:
        folder, rows = self._folder, dict[bytes, list[_RowFile]]()
        described: dict[bytes, tuple[Path, SignedMetadata]] = {}
        for path in sorted(folder.glob("*.row")):
            if row := _row_in(path):
                rows.setdefault(names.request_of(row.prefix).versioned, []).append(row)
            else:
                self._on_damaged(path)
        for path in sorted(folder.glob("*.description")):
            if signed := _description_in(path):
                described[signed.versioned] = path, signed
            else:
                self._on_damaged(path)
        tombstones, servers = folder / "tombstones", folder / "servers.json"
        stamps = list(_tombstones_in(tombstones)) if tombstones.exists() else []
        if rows or described:
            log.info("moving %d versions in %s to format 2", len(rows.keys() | described), folder)
        if servers.exists():
            self._restorer.note("servers", servers.read_text(errors="replace"))
        for versioned in {**described, **rows}:
            path_, signed = described.pop(versioned, (None, None))
            self._move(versioned, rows.get(versioned, []), signed)
            self._done += [path_.unlink] if path_ else []
            self._count(_FILE_BYTES)
        for content, stamp in stamps:
            self._restorer.tombstone(content, stamp)
        self._done += (
            path.unlink for path in (tombstones, servers, folder / "part") if path.exists()
        )
        if self._done:
            self._count(_BATCH_BYTES)

    def _move(self, versioned: bytes, rows: list[_RowFile], signed: SignedMetadata | None) -> None:
        """From the end, so that the files can shrink meanwhile."""
        if signed:
            self._restorer.describe(signed)
        layout = rows[0].layout if rows else Layout(0, 1)
        shape, step = (layout.chunks, layout.chunk_bytes), max(1, _BATCH_BYTES // layout.stride)
        fitting = [row for row in rows if (row.layout.chunks, row.layout.chunk_bytes) == shape]
        for first in reversed(range(0, layout.generations, step)):
            found: dict[int, dict[bytes, Data]] = {}
            for row in fitting:
                key = key_of(row.prefix, versioned, layout.chunks)
                for generation, data in row.symbols(range(layout.generations)[first:][:step]):
                    found.setdefault(generation, {})[key] = data
                if first and row.path.stat().st_size > row.place(first):
                    self._done.append(lambda r=row, g=first: os.truncate(r.path, r.place(g)))  # type: ignore[misc]
            for generation, symbols in sorted(found.items()):
                protected = [
                    key for key in symbols if len(key) == 1 and signed and signed.is_protected
                ]
                self._restorer.put(versioned, layout, generation, symbols, signed, protected)
            self._count(sum(map(len, found.values())) * min(SYMBOL_BYTES, layout.chunk_bytes))
        self._done += (row.path.unlink for row in rows)

    def _on_damaged(self, path: Path) -> None:
        log.warning("removing the damaged %s", path)
        self._done.append(path.unlink)

    def _count(self, size: int) -> None:
        self._unsynced += size
        if self._unsynced >= _BATCH_BYTES:
            self._sync()
            for action in self._done:
                action()
            self._done, self._unsynced = [], 0


def _is_sealed(record: bytes) -> bool:
    return record.startswith(_MAGIC) and record[-4:] == zlib.crc32(record[:-4]).to_bytes(4)


def _check_format(path: Path, found: int) -> None:
    if found != 1:
        raise BadInput(f"{path} has format {found}, and this release reads such files in format 1")


def _row_in(path: Path) -> _RowFile | None:
    with path.open("rb") as file:
        header = file.read(_ROW_BYTES)
    if len(header) < _ROW_BYTES or not _is_sealed(header):
        return None
    _, found, size, chunks, length = _ROW.unpack_from(header)
    _check_format(path, found)
    prefix = header[_ROW.size :][:length]
    with suppress(ValueError, IndexError):
        if size and 0 < chunks <= MAX_CHUNKS and names.is_symbol(prefix):
            return _RowFile(path, prefix, Layout(size, chunks))
    return None


def _description_in(path: Path) -> SignedMetadata | None:
    if len(whole := path.read_bytes()) < _DESCRIPTION.size or not _is_sealed(whole):
        return None
    _, found, is_protected, stored = _DESCRIPTION.unpack_from(whole)
    _check_format(path, found)
    try:
        signed = SignedMetadata.parse(whole[_DESCRIPTION.size : -4], stored)
    except Failure:
        return None
    signed.is_protected = is_protected
    return signed


def _tombstones_in(path: Path) -> Iterator[tuple[bytes, int]]:
    """Up to the first that is damaged."""
    wire, at = path.read_bytes(), _LOG.size + 4
    if len(wire) >= at and _is_sealed(wire[:at]):
        _check_format(path, _LOG.unpack_from(wire)[1])
    while at + _TOMBSTONE.size <= len(wire):
        stamp, length = _TOMBSTONE.unpack_from(wire, at)
        end = at + _TOMBSTONE.size + length
        if wire[end : end + 4] != zlib.crc32(wire[at:end]).to_bytes(4):
            return
        yield wire[end - length : end], stamp
        at = end + 4
