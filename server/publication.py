"""One version of one file. Only its digests are kept in memory."""

import os
from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

from ndnweave.coding.layout import Layout
from ndnweave.wire.listing import Attributes, digest_of
from ndnweave.wire.manifest import Manifest


class Changed(OSError):
    """The error for a file that is no longer the one that was published."""


class Identity(NamedTuple):
    """What `stat` says of a file. A new link or mode changes only the last two."""

    inode: int
    size: int
    mtime_ns: int
    ctime_ns: int
    mode: int
    """0 if it is not known."""

    @classmethod
    def of(cls, found: os.stat_result) -> "Identity":
        return cls(found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_mode)


class Publication:
    """One published version of a file: its path, its `stat` and its manifest."""

    __slots__ = ("identity", "manifest", "path")
    max_age: float | None = None
    """For how long routers may take it for the latest, if a change could go unheard."""

    def __init__(self, path: bytes, identity: Identity, manifest: Manifest) -> None:
        self.path, self.identity, self.manifest = path, identity, manifest

    @property
    def layout(self) -> Layout:
        return self.manifest.layout

    @property
    def modified(self) -> int:
        return min(max(0, self.identity.mtime_ns // 1000), 1 << 53)

    @property
    def executable(self) -> bool:
        return bool(self.identity.mode & 0o100)

    @property
    def attributes(self) -> Attributes | None:
        mode = self.identity.mode
        return Attributes.of(mode, self.identity.mtime_ns) if mode else None

    @property
    def listed_digest(self) -> bytes:
        return digest_of(self.manifest)

    def page(self, number: int) -> bytes | None:
        """The digests in a page of a paged manifest."""
        return None

    def read(self, generation: int) -> bytes:
        """A generation of this version, never of a later one. What was appended does no harm."""
        descriptor, layout = open_file(self.path), self.layout
        try:
            plain = os.pread(
                descriptor, layout.generation_bytes(generation), generation * layout.stride
            )
            untouched = Identity.of(os.fstat(descriptor)) == self.identity
        finally:
            os.close(descriptor)
        if not (untouched or self.manifest.matches(generation, plain)):
            raise Changed("it has changed")
        return plain


def open_file(path: bytes) -> int:
    """It does not block, should a FIFO have taken the file's place."""
    return os.open(path, os.O_RDONLY | os.O_NONBLOCK)


def digests(
    path: bytes, identity: Identity, layout: Layout, first: int, most: int
) -> Iterator[bytes]:
    """Of up to `most` generations. Raises `Changed` unless they are of this very file."""
    descriptor = open_file(path)
    try:
        for generation in range(first, min(first + most, layout.generations)):
            size = layout.generation_bytes(generation)
            yield sha256(os.pread(descriptor, size, generation * layout.stride)).digest()
        if Identity.of(os.fstat(descriptor)) != identity:
            raise Changed("it changed while it was being read")
    finally:
        os.close(descriptor)
