"""Where the coded cache keeps a row: in memory, or in a file that survives a crash.

A row's file has a header, a byte for each generation that says whether it was written, and then
a slot for each generation: a CRC-32 and the coded symbol. docs/operations.md has the layout.
Nothing is synced. What a crash tears fails its checksum, and is fetched again.
"""

import logging
import os
import struct
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.errors import BadInput, cause_of
from ndnweave.wire.packets import Data

FORMAT = 1
_MAGIC = b"ndnweave"
_HEADER = struct.Struct("!8sHQHH")  # magic, format, size, chunks, length of the stem
_HEADER_BYTES = 1024
_OPEN_FILES = 16

log = logging.getLogger(__name__)


class MemoryRow:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._packets: dict[int, Data] = {}
        self.get = self._packets.get

    def put(self, generation: int, data: Data) -> None:
        self._packets[generation] = data

    rename = put

    def drop(self, generation: int) -> None:
        self._packets.pop(generation, None)

    def held(self) -> tuple[int, bool]:
        """How many generations it has, and whether the last, short one is among them."""
        return len(self._packets), self.layout.generations - 1 in self._packets


class RowFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._open: OrderedDict[Path, int] = OrderedDict()
        self._complained = False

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
            if row.file != file:
                raise ValueError
            marks = opened.read(row.layout.generations)
        row.written[: len(marks)] = marks.translate(b"\0\1" + bytes(254))
        return row


class DiskRow:
    def __init__(self, folder: RowFolder, stem: bytes, layout: Layout) -> None:
        self.stem, self.layout = stem, layout
        self.file = folder.path / f"{sha256(stem).hexdigest()[:32]}.row"
        self.written = bytearray(layout.generations)
        self._folder = folder
        self._has_header = False

    def get(self, generation: int) -> Data | None:
        if not self.written[generation]:
            return None
        size, slot = 4 + self.layout.coded_bytes(generation), b""
        try:
            slot = os.pread(self._folder.descriptor(self.file), size, self._place(generation))
        except OSError as error:
            self._folder.on_error(error)
        data = Data(slot, b"", 4, size, self.layout.chunks)
        if len(slot) == size and slot[:4] == self._seal(generation, data):
            return data
        self.drop(generation)
        return None

    def put(self, generation: int, data: Data) -> None:
        layout = self.layout
        if not self._has_header:
            fields = _HEADER.pack(_MAGIC, FORMAT, layout.size, layout.chunks, len(self.stem))
            header = (fields + self.stem).ljust(_HEADER_BYTES - 4, b"\0")
            self._has_header = self._write(header + _checksum(header), 0)
        slot = self._seal(generation, data) + data.content
        if self._has_header and self._write(slot, self._place(generation)):
            self.written[generation] = self._write(b"\1", _HEADER_BYTES + generation)

    def rename(self, generation: int, data: Data) -> None:
        """A file keeps symbols, not packets."""

    def drop(self, generation: int) -> None:
        if self.written[generation]:
            self.written[generation] = 0
            self._write(b"\0", _HEADER_BYTES + generation)

    def held(self) -> tuple[int, bool]:
        return self.written.count(1), self.written.endswith(b"\1")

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
