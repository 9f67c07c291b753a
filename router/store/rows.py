"""Where the coded cache keeps a row: in memory, or in a file that survives a crash.

A row's file has a header, a byte for each generation that says whether it was written, and then
a slot for each generation: a CRC-32 and the coded symbol. docs/operations.md has the layout.
Nothing is synced. What a crash tears fails its checksum, and is fetched again.
"""

import logging
import os
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from cachetools import LRUCache

from ndnweave.coding import mds
from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.errors import BadInput, cause_of
from ndnweave.wire import names
from ndnweave.wire.packets import Data

FORMAT = 1
_MAGIC = b"ndnweave"
_HEADER = struct.Struct("!8sHQHH")  # magic, format, size, chunks, length of the prefix
_HEADER_BYTES = 1024
"""Part of the format: room for the longest name."""
_OPEN_FILES = 16
"""The rows of one content. With 1,000 faces, a usual limit on descriptors leaves no more."""

log = logging.getLogger(__name__)


class Row(ABC):
    """One coded symbol of each generation of a version, all with the same GEV."""

    __slots__ = ("is_planned", "layout", "number", "payload", "prefix")

    def __init__(self, prefix: bytes, layout: Layout) -> None:
        self.prefix, self.layout = prefix, layout
        gev = prefix[-layout.chunks :]
        is_row = prefix.endswith(names.of_row(b"", gev))
        self.number = mds.numbers(layout.chunks).get(gev) if is_row else None
        """None unless it is one of the numbered rows."""
        self.is_planned = False
        self.payload = 0

    @property
    def is_whole(self) -> bool:
        return self.payload == self.layout.chunk_bytes

    @abstractmethod
    def has(self, generation: int) -> bool: ...

    @abstractmethod
    def get(self, generation: int) -> Data | None: ...

    def put(self, generation: int, data: Data) -> None:
        had = self.has(generation)
        self.payload += data.payload * (self._put(generation, data) and not had)

    def drop(self, generation: int) -> None:
        if self.has(generation):
            self._drop(generation)
            self.payload -= self.layout.coded_bytes(generation) - self.layout.chunks

    def rename(self, generation: int, data: Data) -> None:  # noqa: B027
        """Keep the same symbol in another packet."""

    @abstractmethod
    def erase(self) -> None:
        """Drop every generation."""

    @abstractmethod
    def _put(self, generation: int, data: Data) -> bool: ...

    @abstractmethod
    def _drop(self, generation: int) -> None: ...


class MemoryRow(Row):
    """A row as ready packets."""

    __slots__ = ("_packets",)

    def __init__(self, prefix: bytes, layout: Layout) -> None:
        super().__init__(prefix, layout)
        self._packets: dict[int, Data] = {}

    def has(self, generation: int) -> bool:
        return generation in self._packets

    def get(self, generation: int) -> Data | None:
        return self._packets.get(generation)

    def rename(self, generation: int, data: Data) -> None:
        self._packets[generation] = data

    def erase(self) -> None:
        self._packets, self.payload = {}, 0

    def _put(self, generation: int, data: Data) -> bool:
        self._packets[generation] = data
        return True

    def _drop(self, generation: int) -> None:
        del self._packets[generation]


class _Descriptors(LRUCache[Path, int]):
    """Open files. One that makes way is closed."""

    def popitem(self) -> tuple[Path, int]:
        os.close((evicted := super().popitem())[1])
        return evicted


class RowFolder:
    """The folder of `--cache-dir`, with a file for each row."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._open = _Descriptors(_OPEN_FILES)
        self._has_warned = False

    def rows(self) -> Iterator["DiskRow"]:
        """Those that an earlier run left, oldest first. A file with a damaged header is removed."""
        for file in sorted(self.path.glob("*.row"), key=os.path.getmtime):
            try:
                yield self._load(file)
            except BadInput:
                raise
            except (OSError, ValueError, struct.error):
                log.warning("removing the damaged %s", file)
                self.remove(file)

    def descriptor(self, file: Path) -> int:
        if file not in self._open:
            self._open[file] = os.open(file, os.O_RDWR | os.O_CREAT, 0o644)
        return self._open[file]

    def remove(self, file: Path) -> None:
        if file in self._open:
            os.close(self._open.pop(file))
        with suppress(OSError):
            file.unlink()

    def on_error(self, error: OSError) -> None:
        if not self._has_warned:
            log.warning("%s: %s; such rows come from servers instead", self.path, cause_of(error))
        self._has_warned = True

    def _load(self, file: Path) -> "DiskRow":
        with file.open("rb") as opened:
            header = opened.read(_HEADER_BYTES)
            magic, found, size, chunks, length = _HEADER.unpack_from(header)
            if magic != _MAGIC or not chunks or header[-4:] != _checksum(header[:-4]):
                raise ValueError
            if found != FORMAT:
                raise BadInput(f"{file} has format {found}, and this release reads format {FORMAT}")
            row = DiskRow(self, header[_HEADER.size :][:length], Layout(size, chunks))
            row.load(opened.read(row.layout.generations))
        if row.file != file or not row.payload:
            raise ValueError
        return row


class DiskRow(Row):
    """A row in a file."""

    __slots__ = ("_folder", "_has_header", "_written", "file")

    def __init__(self, folder: RowFolder, prefix: bytes, layout: Layout) -> None:
        super().__init__(prefix, layout)
        self.file = folder.path / f"{sha256(prefix).hexdigest()[:32]}.row"
        self._written = bytearray(layout.generations)
        self._folder = folder
        self._has_header = False

    def load(self, marks: bytes) -> None:
        """From the file's byte for each generation."""
        self._written[: len(marks)] = marks.translate(b"\0\1" + bytes(254))
        short_by = self.layout.generations * SYMBOL_BYTES - self.layout.chunk_bytes
        self.payload = self._written.count(1) * SYMBOL_BYTES
        self.payload -= short_by * self._written.endswith(b"\1")

    def has(self, generation: int) -> bool:
        return bool(self._written[generation])

    def get(self, generation: int) -> Data | None:
        if not self._written[generation]:
            return None
        size, slot = 4 + self.layout.coded_bytes(generation), b""
        try:
            slot = os.pread(self._folder.descriptor(self.file), size, self._place(generation))
        except OSError as error:
            self._folder.on_error(error)
        data = Data(slot, b"", 4, size, self.layout.chunks)
        return data if len(slot) == size and slot[:4] == self._seal(generation, data) else None

    def erase(self) -> None:
        self._folder.remove(self.file)
        self._written, self._has_header, self.payload = bytearray(len(self._written)), False, 0

    def _put(self, generation: int, data: Data) -> bool:
        layout = self.layout
        if not self._has_header:
            fields = _HEADER.pack(_MAGIC, FORMAT, layout.size, layout.chunks, len(self.prefix))
            header = (fields + self.prefix).ljust(_HEADER_BYTES - 4, b"\0")
            self._has_header = self._write(header + _checksum(header), 0)
        slot = self._seal(generation, data) + data.content
        is_kept = self._has_header and self._write(slot, self._place(generation))
        if is_kept and self._write(b"\1", _HEADER_BYTES + generation):
            self._written[generation] = 1
        return self.has(generation)

    def _drop(self, generation: int) -> None:
        self._written[generation] = 0
        self._write(b"\0", _HEADER_BYTES + generation)

    def _place(self, generation: int) -> int:
        slot = 4 + self.layout.chunks + SYMBOL_BYTES
        return _HEADER_BYTES + self.layout.generations + generation * slot

    def _seal(self, generation: int, data: Data) -> bytes:
        """It covers the row and the generation too, so a symbol in the wrong place is caught."""
        place = zlib.crc32(self.prefix + generation.to_bytes(8))
        return zlib.crc32(data.content, place).to_bytes(4)

    def _write(self, data: bytes, at: int) -> bool:
        try:
            return os.pwrite(self._folder.descriptor(self.file), data, at) == len(data)
        except OSError as error:
            self._folder.on_error(error)
            return False


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)
