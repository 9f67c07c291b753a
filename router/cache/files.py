"""The extent files beside the index. They have the plain bytes of large contents.

A file only ever grows, or is removed. So a gateway that has opened one may send from it at leisure.
The index says where each block lies, and `database.py` keeps the two in step.
"""

import errno
import os
from collections.abc import Hashable, Iterable
from contextlib import suppress
from pathlib import Path

from cachetools import LRUCache

from ndnweave.wire.local import FILE_MAGIC, MARK_BYTES, Place

FOLDER = "extents"
_GROWING = 1_000
"""Files that may still be added to: more than there are extents being fetched at once."""
_LOST = errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EIO, errno.EBADMSG, 117  # and EUCLEAN
"""The errors that are evidence against a file. A lack of descriptors or of rights is not."""


class Files:
    """They go by number. The cache's folder is held open, since it may be renamed."""

    def __init__(self, home: Path, name: str = FOLDER) -> None:
        self._home, self._name = os.open(home, os.O_RDONLY), name
        self._path = os.fsencode(home.resolve() / name)
        self._growing = LRUCache[Hashable, tuple[int, int]](_GROWING)
        """For an extent: its file, and the size of that."""
        self._open: tuple[int, int, bytes, bytes] | None = None
        """The one that was read last: its number, descriptor, path and mark."""

    def close(self) -> None:
        self.let_go()
        os.close(self._home)

    def let_go(self) -> None:
        """The next read opens its file anew."""
        if opened := self._open:
            self._open = None
            os.close(opened[1])

    def growing(self, extent: Hashable) -> int:
        """Its file, or 0."""
        return self._growing.get(extent, (0,))[0]

    def start(self, extent: Hashable, number: int) -> None:
        """A file of this number is none that the index knows."""
        with suppress(FileExistsError):
            os.mkdir(self._name, dir_fd=self._home)
        self.remove(number)
        self._write(number, os.O_CREAT | os.O_EXCL, FILE_MAGIC + os.urandom(MARK_BYTES), 0)
        self._growing[extent] = number, len(FILE_MAGIC) + MARK_BYTES

    def append(self, extent: Hashable, payload: bytes | memoryview) -> int:
        """Returns where it starts. After an error, the file grows no more."""
        number, start = self._growing.pop(extent)
        self._write(number, 0, payload, start)
        self._growing[extent] = number, start + len(payload)
        return start

    def read(self, number: int, start: int, size: int) -> bytes:
        """Less, or nothing, if the file is cut or lost."""
        try:
            return os.pread(self._opened(number)[1], size, start)
        except OSError as error:
            if error.errno not in _LOST:
                raise
            return b""

    def place(self, number: int, start: int, size: int) -> Place | None:
        """Of what has just been read. None if a gateway would not know the file."""
        *_, path, mark = self._opened(number)
        return Place(path, mark, start, size) if mark else None

    def sync(self, numbers: Iterable[int]) -> None:
        """And their names."""
        for name in (*map(self._name_of, numbers), self._name, "."):
            with suppress(FileNotFoundError):
                descriptor = os.open(name, os.O_RDONLY, dir_fd=self._home)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def remove(self, number: int) -> bool:
        """Says whether it was there."""
        self.let_go()
        with suppress(FileNotFoundError):
            os.unlink(self._name_of(number), dir_fd=self._home)
            return True
        return False

    def _name_of(self, number: int) -> str:
        return f"{self._name}/{number}"

    def _write(self, number: int, flags: int, data: bytes | memoryview, start: int) -> None:
        descriptor = os.open(self._name_of(number), os.O_WRONLY | flags, 0o644, dir_fd=self._home)
        try:
            if os.pwrite(descriptor, data, start) < len(data):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        finally:
            os.close(descriptor)

    def _opened(self, number: int) -> tuple[int, int, bytes, bytes]:
        if not (self._open and self._open[0] == number):
            self.let_go()
            descriptor = os.open(self._name_of(number), os.O_RDONLY, dir_fd=self._home)
            self._open = number, descriptor, b"%b/%d" % (self._path, number), b""
            head = os.pread(descriptor, len(FILE_MAGIC) + MARK_BYTES, 0)
            if head.startswith(FILE_MAGIC):
                self._open = *self._open[:3], head[-MARK_BYTES:]
        return self._open
