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
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ndnweave.coding import mds
from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.errors import BadInput, cause_of
from ndnweave.wire import names
from ndnweave.wire.packets import Data

FORMAT = 1
_MAGIC = b"ndnweave"
_HEADER = struct.Struct("!8sHQHH")  # magic, format, size, chunks, length of the stem
_HEADER_BYTES = 1024
_OPEN_FILES = 16

log = logging.getLogger(__name__)


class Row(ABC):
    __slots__ = ("is_planned", "layout", "number", "payload", "stem")

    def __init__(self, stem: bytes, layout: Layout) -> None:
        self.stem, self.layout = stem, layout
        gev = stem[-layout.chunks :]
        self.number = (
            mds.numbers(layout.chunks).get(gev) if stem.endswith(names.of_row(b"", gev)) else None
        )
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

    def put(self, generation: int, data: Data) -> int:
        """Returns the bytes that it has gained."""
        had = self.has(generation)
        gained = data.payload * (self._put(generation, data) and not had)
        self.payload += gained
        return gained

    def drop(self, generation: int) -> int:
        """Returns the bytes that it has lost."""
        if not self.has(generation):
            return 0
        self._drop(generation)
        self.payload -= (lost := self.layout.coded_bytes(generation) - self.layout.chunks)
        return lost

    def rename(self, generation: int, data: Data) -> None:  # noqa: B027
        """Keep the same symbol in another packet."""

    def erase(self) -> None:  # noqa: B027
        """It is no longer needed."""

    @abstractmethod
    def _put(self, generation: int, data: Data) -> bool: ...

    @abstractmethod
    def _drop(self, generation: int) -> None: ...


class MemoryRow(Row):
    __slots__ = ("_packets",)

    def __init__(self, stem: bytes, layout: Layout) -> None:
        super().__init__(stem, layout)
        self._packets: dict[int, Data] = {}

    def has(self, generation: int) -> bool:
        return generation in self._packets

    def get(self, generation: int) -> Data | None:
        return self._packets.get(generation)

    def rename(self, generation: int, data: Data) -> None:
        self._packets[generation] = data

    def _put(self, generation: int, data: Data) -> bool:
        self._packets[generation] = data
        return True

    def _drop(self, generation: int) -> None:
        del self._packets[generation]


class RowFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._open: OrderedDict[Path, int] = OrderedDict()
        self._complained = False
        self.coded: dict[Path, DiskRow] = {}
        """The rows that have one GEV, other than source chunks."""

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
            if len(self._open) > _OPEN_FILES:
                os.close(self._open.popitem(last=False)[1])
        return self._open[file]

    def remove(self, file: Path) -> None:
        self.coded.pop(file, None)
        if file in self._open:
            os.close(self._open.pop(file))
        with suppress(OSError):
            file.unlink()

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])

    def on_error(self, error: OSError) -> None:
        if not self._complained:
            log.warning("%s: %s; such rows come from servers instead", self.path, cause_of(error))
        self._complained = True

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
            self.coded.pop(row.file, None)
            raise ValueError
        return row


class DiskRow(Row):
    __slots__ = ("_folder", "_has_header", "_written", "file")

    def __init__(self, folder: RowFolder, stem: bytes, layout: Layout) -> None:
        super().__init__(stem, layout)
        self.file = folder.path / f"{sha256(stem).hexdigest()[:32]}.row"
        self._written = bytearray(layout.generations)
        self._folder = folder
        self._has_header = False
        if names.GEV in stem and (self.number is None or self.number >= layout.chunks):
            folder.coded[self.file] = self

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

    def _put(self, generation: int, data: Data) -> bool:
        layout = self.layout
        if not self._has_header:
            fields = _HEADER.pack(_MAGIC, FORMAT, layout.size, layout.chunks, len(self.stem))
            header = (fields + self.stem).ljust(_HEADER_BYTES - 4, b"\0")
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
        return zlib.crc32(data.content, zlib.crc32(self.stem + generation.to_bytes(8))).to_bytes(4)

    def _write(self, data: bytes, at: int) -> bool:
        try:
            return os.pwrite(self._folder.descriptor(self.file), data, at) == len(data)
        except OSError as error:
            self._folder.on_error(error)
            return False


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)
