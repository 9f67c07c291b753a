"""Finds a version's generations in local files, so that an update fetches only what is new."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ndnweave.client.output import FileSink
from ndnweave.coding.layout import Layout
from ndnweave.wire.manifest import Manifest, PagedManifest

LARGE = 1 << 20
"""A file past this size is read in a thread, and is worth a round trip for its manifest first."""


def size_of(path: str | os.PathLike[str]) -> int:
    """Of a regular file, and otherwise -1. No link is followed."""
    with suppress(OSError):
        if stat.S_ISREG((found := os.lstat(path)).st_mode):
            return found.st_size
    return -1


def manifest_of(path: Path, chunks: int) -> Manifest | None:
    """None unless it is a regular file that can be read."""
    with suppress(OSError), _opened(path) as file:
        if stat.S_ISREG((found := os.fstat(file.fileno())).st_mode):
            layout = Layout(found.st_size, chunks)
            return Manifest.of(
                layout, (file.read(layout.stride) for _ in range(layout.generations))
            )
    return None


class LocalCopies:
    """The generations of some local files, by the first bytes of their digests."""

    def __init__(self, files: Iterable[tuple[Path, Manifest | None]]) -> None:
        import numpy as np  # slow to import. A dict would take a gigabyte for each terabyte

        held = [(path, manifest) for path, manifest in files if manifest]
        self._files = [(path, manifest.layout.stride) for path, manifest in held]
        self._starts = np.cumsum([0, *(manifest.layout.generations for _, manifest in held)])
        keys = np.frombuffer(b"".join(manifest.digests for _, manifest in held), "<i8")[::4]
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def give(self, sink: FileSink, manifest: Manifest | None) -> None:
        """The files may have changed, so each generation is checked. Call it in a thread."""

        if isinstance(manifest, PagedManifest):  # its digests would cost its server a read of all
            return

        def find(manifest: Manifest, generation: int) -> bytes | None:
            size = manifest.layout.generation_bytes(generation)
            for path, start in self._places(manifest.digest(generation)):
                with suppress(OSError), _opened(path) as file:
                    if manifest.matches(generation, plain := os.pread(file.fileno(), size, start)):
                        return plain
            return None

        sink.gather(manifest, find)

    def _places(self, digest: bytes) -> Iterator[tuple[Path, int]]:
        """The first and the last, in case one has been replaced."""
        key = int.from_bytes(digest[:8], "little", signed=True)
        found = self._order[self._keys.searchsorted(key) : self._keys.searchsorted(key, "right")]
        for number in dict.fromkeys([*found[:1].tolist(), *found[-1:].tolist()]):
            path, stride = self._files[at := int(self._starts.searchsorted(number, "right")) - 1]
            yield path, (number - int(self._starts[at])) * stride


def _opened(path: Path) -> BinaryIO:
    return os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb")
