"""Where the coded cache keeps a row: in memory, or in a file that survives a crash.

A row's file has a header, a byte for each generation that says whether it was written, and then
a slot for each generation: a CRC-32 and the coded symbol. docs/operations.md has the layout.
What a crash tears fails its checksum. `scrub.py` finds that, and syncs what is protected.
"""

import errno
import logging
import os
import struct
import zlib
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path

from ndnweave.coding import mds
from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.errors import BadInput, cause_of
from ndnweave.router.store.folder import CacheFolder
from ndnweave.wire import names
from ndnweave.wire.packets import Data

FORMAT = 1
_MAGIC = b"ndnweave"
_HEADER = struct.Struct("!8sHQHH")  # magic, format, size, chunks, length of the prefix
_HEADER_BYTES = 1024
"""Part of the format: room for the longest name."""

log = logging.getLogger(__name__)


class Row(ABC):
    """One coded symbol of each generation of a version, all with the same GEV."""

    __slots__ = (
        "is_assigned",
        "is_planned",
        "is_protected",
        "is_verified",
        "layout",
        "number",
        "payload",
        "prefix",
    )

    def __init__(self, prefix: bytes, layout: Layout) -> None:
        self.prefix, self.layout = prefix, layout
        gev = prefix[-layout.chunks :]
        is_row = prefix.endswith(names.of_row(b"", gev))
        self.number = mds.numbers(layout.chunks).get(gev) if is_row else None
        """None unless it is one of the numbered rows."""
        self.is_planned = self.is_assigned = False
        """Whether the plan has it here, and whether that is to protect its content."""
        self.is_protected = False
        """Whether it stays, planned or not, until it is withdrawn or released."""
        self.is_verified = True
        """Whether it is known to be on the disk as it should be."""
        self.payload = 0

    @property
    def is_whole(self) -> bool:
        return self.payload == self.layout.chunk_bytes

    @property
    def is_pinned(self) -> bool:
        return self.is_planned or self.is_protected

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


def rows_in(folder: CacheFolder) -> Iterator["DiskRow"]:
    """Those that an earlier run left, oldest first. A file with a damaged header is removed."""
    for file in sorted(folder.path.glob("*.row"), key=os.path.getmtime):
        try:
            yield _load(folder, file)
        except BadInput:
            raise
        except OSError as error:
            log.warning("leaving out %s: %s", file, cause_of(error))
        except (ValueError, struct.error):
            log.warning("removing the damaged %s", file)
            folder.remove(file)


def _load(folder: CacheFolder, file: Path) -> "DiskRow":
    with file.open("rb") as opened:
        header = opened.read(_HEADER_BYTES)
        magic, found, size, chunks, length = _HEADER.unpack_from(header)
        if magic != _MAGIC or not chunks or header[-4:] != _checksum(header[:-4]):
            raise ValueError
        if found != FORMAT:
            raise BadInput(f"{file} has format {found}, and this release reads format {FORMAT}")
        row = DiskRow(folder, header[_HEADER.size :][:length], Layout(size, chunks))
        row.load(opened.read(row.layout.generations), os.fstat(opened.fileno()).st_size)
    if row.file != file or not row.payload:
        raise ValueError
    return row


class DiskRow(Row):
    """A row in a file."""

    __slots__ = ("_folder", "_has_header", "_written", "file", "writes")

    def __init__(self, folder: CacheFolder, prefix: bytes, layout: Layout) -> None:
        super().__init__(prefix, layout)
        self.file = folder.path / f"{sha256(prefix).hexdigest()[:32]}.row"
        self._written = bytearray(layout.generations)
        self._folder = folder
        self._has_header = self.is_verified = False
        self.writes = 0
        """Rises with each change of the file, so that a check knows whether it is out of date."""

    def load(self, marks: bytes, length: int) -> None:
        """From the file's byte for each generation, as far as its length bears them out."""
        slots = range(len(marks))
        marks = marks[
            : bisect_right(slots, length, key=lambda g: self._place(g) + self._slot_bytes(g))
        ]
        self.is_verified = self._folder.was_clean
        self._written[: len(marks)] = marks.translate(b"\0\1" + bytes(254))
        short_by = self.layout.generations * SYMBOL_BYTES - self.layout.chunk_bytes
        self.payload = self._written.count(1) * SYMBOL_BYTES
        self.payload -= short_by * self._written.endswith(b"\1")

    def has(self, generation: int) -> bool:
        return bool(self._written[generation])

    def get(self, generation: int) -> Data | None:
        if not self._written[generation]:
            return None
        try:
            return self._read(self._folder.descriptor(self.file), generation)
        except OSError:
            return None

    def check(self, damaged: list[int]) -> Iterator[int]:
        """Read it all back, in steps that each give the bytes read. Any thread may run this.

        It adds the generations that are damaged; all of them, if the header is.
        """
        written = [at for at, mark in enumerate(self._written) if mark]
        try:
            with self.file.open("rb", 0) as file:
                start = file.read(_HEADER_BYTES + len(self._written))
                for at in written:
                    is_marked = start.startswith(b"\1", _HEADER_BYTES + at)
                    if not (is_marked and self._read(file.fileno(), at)):
                        damaged.append(at)
                    yield self._slot_bytes(at)
                if not start.startswith(self._header()):
                    damaged[:] = written
                if self.is_protected and not self.is_verified:
                    self._folder.sync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EIO):  # it says nothing of the file
                raise
            damaged[:] = written

    def _read(self, descriptor: int, generation: int) -> Data | None:
        slot = os.pread(descriptor, size := self._slot_bytes(generation), self._place(generation))
        data = Data(slot, b"", 4, size, self.layout.chunks)
        return data if len(slot) == size and slot[:4] == self._seal(generation, data) else None

    def erase(self) -> None:
        self._folder.remove(self.file)
        self.writes += 1
        self._written, self._has_header, self.payload = bytearray(len(self._written)), False, 0

    def _put(self, generation: int, data: Data) -> bool:
        self.is_verified, self._has_header = (
            False,
            self._has_header or self._write(self._header(), 0),
        )
        slot = self._seal(generation, data) + data.content
        is_kept = self._has_header and self._write(slot, self._place(generation))
        if is_kept and self._write(b"\1", _HEADER_BYTES + generation):
            self._written[generation] = 1
        return self.has(generation)

    def _drop(self, generation: int) -> None:
        self._written[generation] = 0
        self._write(b"\0", _HEADER_BYTES + generation)

    def _header(self) -> bytes:
        layout = self.layout
        fields = _HEADER.pack(_MAGIC, FORMAT, layout.size, layout.chunks, len(self.prefix))
        header = (fields + self.prefix).ljust(_HEADER_BYTES - 4, b"\0")
        return header + _checksum(header)

    def _slot_bytes(self, generation: int) -> int:
        return 4 + self.layout.coded_bytes(generation)

    def _place(self, generation: int) -> int:
        slot = 4 + self.layout.chunks + SYMBOL_BYTES
        return _HEADER_BYTES + self.layout.generations + generation * slot

    def _seal(self, generation: int, data: Data) -> bytes:
        """It covers the row and the generation too, so a symbol in the wrong place is caught."""
        place = zlib.crc32(self.prefix + generation.to_bytes(8))
        return zlib.crc32(data.content, place).to_bytes(4)

    def _write(self, data: bytes, at: int) -> bool:
        self.writes += 1
        return self._folder.write(self.file, data, at)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)
