"""The store of signed metadata.

It is served only when no server can be reached, so a forgery cannot linger while one can.
"""

import logging
import os
import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from math import inf
from pathlib import Path

from cachetools import FIFOCache

from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.faces.face import Face
from ndnweave.retrieval.metadata import Assembly, SignedMetadata, announced
from ndnweave.router.store.base import ENTRY_BYTES, Store
from ndnweave.router.store.folder import CacheFolder
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.packets import Data, Interest

FORMAT = 1
MOST_BYTES = 2_400 * manifest.SEGMENT_BYTES
"""Of one version, 17 MB: a file of 67 GB at m = 16, or a folder of 200,000 files."""
_RECENT_BYTES, _LISTING_BYTES = 32 << 20, 64 << 20
"""Room for one of the largest, and for three."""
_UNDER_WAY = 256
"""Manifests and listings whose segments are passing: those of four `fetch --recursive`."""
_MAGIC, _HEADER = b"ndnweave", struct.Struct("!8sH?Q")  # format, whether protected, when stored

log = logging.getLogger(__name__)


class _Tier(FIFOCache[bytes, SignedMetadata]):
    """A bounded map of signed metadata, with one version for each content's name."""

    def __init__(
        self, room: float, on_evicted: Callable[[bytes, None], object] | None = None
    ) -> None:
        super().__init__(room, lambda kept: len(kept.wire) + ENTRY_BYTES)
        self._on_evicted = on_evicted

    def popitem(self) -> tuple[bytes, SignedMetadata]:
        evicted = super().popitem()
        if self._on_evicted:
            self._on_evicted(evicted[0], None)
        return evicted


class MetadataStore(Store):
    """Keeps the metadata of listings, empty files and contents with rows here; others a while."""

    def __init__(self) -> None:
        self.kept, self._listings = _Tier(inf), _Tier(_LISTING_BYTES, self._save)
        self._recent = _Tier(_RECENT_BYTES)
        self._under_way = FIFOCache[bytes, Assembly](_UNDER_WAY)
        self._unpacked: tuple[SignedMetadata | None, list[Data]] = None, []
        self._folder: CacheFolder | None = None
        self.clock_offset = 0.0
        """What turns `now` into seconds since the epoch."""

    def keep_in(self, folder: CacheFolder) -> None:
        self._folder = folder
        for file in sorted(folder.path.glob("*.description"), key=os.path.getmtime):
            try:
                found = _load(file)
            except OSError as error:  # which says nothing of the file, and its rows need it
                raise Failure(f"cannot read {file}: {cause_of(error)}") from None
            if found:
                tier = self.kept if found.has_rows else self._listings
                tier[names.content_of(found.versioned)] = found
            else:
                log.warning("removing the damaged %s", file)
                folder.remove(file)

    def get(self, subject: bytes) -> SignedMetadata | None:
        """By a versioned name, or the latest by a content's."""
        content = names.content_of(subject)
        tiers = self.kept, self._recent, self._listings
        each = (tier[content] for tier in tiers if content in tier)
        suitable = (found for found in each if subject in (content, found.versioned))
        return max(suitable, key=lambda found: found.stored, default=None)

    def lookup(self, face: Face, interest: Interest, now: float) -> Data | None:
        """For another cache, a segment of all of a version's packets joined."""
        found, index = self.get(names.request_of(interest.prefix).versioned), interest.segment
        wire = found and manifest.segment(interest.name, found.wire, index, 0, ours=False)
        return decode_data(wire) if wire else None

    def packet(self, found: SignedMetadata, segment: int) -> Data | None:
        """One of its own segments, or for -1 its metadata. A reader asks for many in a row."""
        if self._unpacked[0] is not found:
            self._unpacked = found, found.packets()
        return next(iter(self._unpacked[1][segment + 1 : segment + 2]), None)

    def insert(self, data: Data, now: float) -> None:
        """Metadata from a server starts an assembly, which the segments that pass then complete."""
        prefix, segment = names.split(data.name)
        versioned = (request := names.request_of(prefix)).versioned
        try:
            if request.kind == names.METADATA and not data.no_cache:
                if names.request_of(versioned := announced(data)).content != request.content:
                    return
                if versioned not in self._under_way and not self.get(versioned):
                    self._under_way[versioned] = Assembly(versioned, data, MOST_BYTES)
            if assembly := self._under_way.get(versioned):
                if prefix == assembly.prefix:
                    assembly.add(int.from_bytes(segment), data)
                if assembly.is_whole:
                    stored = round((now + self.clock_offset) * 1e6)
                    self.put(self._under_way.pop(versioned).signed(stored))
        except Failure:
            self._under_way.pop(versioned, None)

    def put(self, signed: SignedMetadata) -> None:
        content = names.content_of(signed.versioned)
        if signed.has_rows:
            self._recent[content] = signed
        else:
            self._listings[content] = signed
            self._save(content, signed)

    def keep(self, signed: SignedMetadata) -> None:
        """For a version that has rows here. It does not displace a protected one."""
        kept = self.kept.get(content := names.content_of(signed.versioned))
        if kept is not signed and not (kept and kept.is_protected):
            if self._recent.get(content) is signed:
                del self._recent[content]
            self.kept[content] = signed
            self._save(content, signed)

    def protect(self, signed: SignedMetadata, stamp: int) -> bool:
        """Keep it under the controller's stamp, if there is one. Says whether that is news."""
        content, stored = names.content_of(signed.versioned), stamp or signed.stored
        if self.kept.get(content) is signed and (signed.is_protected, signed.stored) == (
            True,
            stored,
        ):
            return False
        self._recent.pop(content, None)
        signed.is_protected, signed.stored, self.kept[content] = True, stored, signed
        self._save(content, signed)
        return True

    def release(self, versioned: bytes) -> None:
        if signed := self.protected(versioned):
            signed.is_protected = False
            self._save(names.content_of(versioned), signed)

    def protected(self, subject: bytes) -> SignedMetadata | None:
        """As `get`, but only what is protected."""
        kept = self.kept.get(content := names.content_of(subject))
        return kept if kept and kept.is_protected and subject in (content, kept.versioned) else None

    def file_of(self, versioned: bytes) -> tuple[Path, bytes] | None:
        """The file of a kept version, and what it should hold."""
        kept = self.kept.get(content := names.content_of(versioned))
        if self._folder and kept and kept.versioned == versioned:
            return self._folder.path / _file_name(content), _encoded(kept)
        return None

    def forget(self, versioned: bytes) -> None:
        content = names.content_of(versioned)
        for tier in (self._recent, self.kept, self._listings):
            if (found := tier.get(content)) and found.versioned == versioned:
                del tier[content]
                if tier is not self._recent:
                    self._save(content, None)

    def _save(self, content: bytes, signed: SignedMetadata | None) -> None:
        if self._folder and signed:
            self._folder.save(self._folder.path / _file_name(content), _encoded(signed))
        elif self._folder:
            self._folder.remove(self._folder.path / _file_name(content))


def _file_name(content: bytes) -> str:
    return f"{sha256(content).hexdigest()[:32]}.description"


def _encoded(signed: SignedMetadata) -> bytes:
    body = _HEADER.pack(_MAGIC, FORMAT, signed.is_protected, signed.stored) + signed.wire
    return body + zlib.crc32(body).to_bytes(4)


def _load(file: Path) -> SignedMetadata | None:
    with suppress(struct.error, Failure):
        whole = file.read_bytes()
        magic, found, is_protected, stored = _HEADER.unpack_from(whole)
        if magic != _MAGIC or whole[-4:] != zlib.crc32(whole[:-4]).to_bytes(4):
            return None
        if found != FORMAT:
            raise BadInput(f"{file} has format {found}, and this release reads format {FORMAT}")
        signed = SignedMetadata.parse(whole[_HEADER.size : -4], stored)
        signed.is_protected = is_protected
        return signed
    return None
