"""One version of one file. Only its manifest is kept in memory."""

import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from ndnweave.coding.layout import Layout, default_chunks
from ndnweave.wire import manifest
from ndnweave.wire.manifest import Manifest

Identity = tuple[int, int, int, int]


class Changed(OSError):
    """The file is no longer the one that was published."""


def identity(found: os.stat_result) -> Identity:
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


class Publication:
    def __init__(
        self,
        path: Path,
        found: os.stat_result,
        chunks: int | None,
        stopped: Callable[[], bool] = bool,
    ) -> None:
        """Read the file once, for its digests. Raises OSError if it cannot be published."""
        self.path = path
        self.identity = identity(found)
        self.modified = max(0, found.st_mtime_ns // 1000)
        self.layout = Layout(found.st_size, chunks or default_chunks(found.st_size))
        if not stat.S_ISREG(found.st_mode):
            raise OSError("not a regular file")
        if self.layout.generations * 32 > manifest.MAX_BYTES - 64:
            raise OSError(f"too large for {self.layout.chunks} chunks")
        self.manifest = Manifest.of(self.layout, self._generations(stopped))

    def read(self, generation: int) -> bytes:
        """A generation of this version, never of a later one."""
        descriptor = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            plain = os.pread(descriptor, self.layout.stride, generation * self.layout.stride)
            if identity(os.fstat(descriptor)) != self.identity:
                raise Changed("it changed while it was being read")
        finally:
            os.close(descriptor)
        return plain

    def _generations(self, stopped: Callable[[], bool]) -> Iterator[bytes]:
        for generation in range(self.layout.generations):
            if stopped():
                raise Changed("the server is stopping")
            yield self.read(generation)
