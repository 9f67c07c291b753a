"""A cache's tombstones, and the rule by which a newer fact about a name ends an older one."""

import struct
import zlib
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress

from ndnweave.control.fields import TOMBSTONE
from ndnweave.errors import BadInput
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.store.cache import RowStore
from ndnweave.router.store.folder import CacheFolder
from ndnweave.router.store.metadata import MetadataStore
from ndnweave.wire import names

FORMAT = 1
_FILE, _MAGIC = "tombstones", b"ndnweave"
_HEADER, _RECORD = struct.Struct("!8sH"), struct.Struct("!QH")  # a stamp, and its name's length


class Tombstones:
    """For each protected name that was deleted or replaced, the stamp up to which it has ended.

    On disk they are a log. The controller sends again whatever a crash takes off its end.
    """

    def __init__(self, cache: RowStore, metadata: MetadataStore) -> None:
        self._cache, self._metadata = cache, metadata
        self.stamps: dict[bytes, int] = {}
        self._unsaved: list[bytes] = []
        self._folder: CacheFolder | None = None
        self._horizon = self._length = self._records = 0
        """The last two are those of the log."""

    def keep_in(self, folder: CacheFolder) -> None:
        wire = b""
        with suppress(OSError):
            wire = (folder.path / _FILE).read_bytes()
        with suppress(struct.error):
            magic, found = _HEADER.unpack_from(wire)
            if (
                magic == _MAGIC
                and found != FORMAT
                and wire.startswith(_sealed(wire[: _HEADER.size]))
            ):
                cause = f"has format {found}, and this release reads format {FORMAT}"
                raise BadInput(f"{folder.path / _FILE} {cause}")
            for content, stamp in _decoded(wire):
                self.add(content, stamp)
        self._folder, self._unsaved = folder, []

    def has_ended(self, versioned: bytes, stamp: int) -> bool:
        """Whether a tombstone, or another version that is protected here, is as new."""
        content = names.content_of(versioned)
        kept = self._metadata.protected(content)
        rival = kept.stored if kept and kept.versioned != versioned else 0
        return 0 < stamp <= max(rival, self.stamps.get(content, 0))

    def protect(self, signed: SignedMetadata, stamp: int) -> None:
        """For a version that has not ended. It ends the one that was protected before."""
        kept = self._metadata.protected(names.content_of(signed.versioned))
        if kept and kept.versioned != signed.versioned:
            self._cache.withdraw(kept.versioned)
        elif kept and stamp:
            signed, stamp = kept, max(stamp, kept.stored)
        if self._metadata.protect(signed, stamp):
            self._cache.on_described(signed.versioned)
        self._cache.protect(signed.versioned)

    def release(self, versioned: bytes, numbers: Container[int | None]) -> None:
        if not self._cache.release(versioned, numbers):
            self._metadata.release(versioned)

    def withdraw(self, versioned: bytes, stamp: int | None) -> None:
        """The order may be late, and the version be back since under a later stamp."""
        kept = self._metadata.protected(versioned)
        if not (kept and stamp and kept.stored > stamp):
            self._cache.withdraw(versioned)

    def add(self, content: bytes, stamp: int) -> None:
        for find in (self._metadata.protected, self._metadata.get):
            if (signed := find(content)) and signed.stored <= stamp:
                self._cache.withdraw(signed.versioned)
        if stamp > max(self._horizon, self.stamps.get(content, 0)):
            self.stamps[content] = stamp
            self._unsaved.append(content)
            self._cache.touch(names.versioned(content, TOMBSTONE))

    def expire(self, horizon: int) -> None:
        if horizon > self._horizon:
            self._horizon = horizon
            for content in [content for content, stamp in self.stamps.items() if stamp <= horizon]:
                del self.stamps[content]
                self._cache.touch(names.versioned(content, TOMBSTONE))

    def save(self) -> None:
        """Append the new ones. The log is written anew in each run, and once half of it is old."""
        fresh, self._unsaved = [name for name in self._unsaved if name in self.stamps], []
        if not (fresh and (folder := self._folder)):
            return
        file, wire = folder.path / _FILE, self._encoded(fresh)
        is_open = folder.is_saved(file) and 0 < self._records < 2 * len(self.stamps) + 1_000
        if is_open and folder.write(file, wire, self._length):
            self._length, self._records = self._length + len(wire), self._records + len(fresh)
        else:
            folder.save(
                file, wire := _sealed(_HEADER.pack(_MAGIC, FORMAT)) + self._encoded(self.stamps)
            )
            self._length, self._records = len(wire), len(self.stamps)

    def _encoded(self, contents: Iterable[bytes]) -> bytes:
        records = (_RECORD.pack(self.stamps[name], len(name)) + name for name in contents)
        return b"".join(map(_sealed, records))


def _sealed(record: bytes) -> bytes:
    return record + zlib.crc32(record).to_bytes(4)


def _decoded(wire: bytes) -> Iterator[tuple[bytes, int]]:
    """Up to the first that is damaged."""
    at = _HEADER.size + 4
    while at < len(wire):
        stamp, length = _RECORD.unpack_from(wire, at)
        end = at + _RECORD.size + length
        if not wire.startswith(_sealed(wire[at:end]), at):
            return
        yield wire[end - length : end], stamp
        at = end + 4
