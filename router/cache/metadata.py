"""Signed metadata: of what has rows here, of listings and empty files, and a while of the rest."""

import logging
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from cachetools import FIFOCache, LRUCache

from ndnweave.coding.layout import Layout
from ndnweave.errors import Failure
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.cache.database import Database, is_sealed, sealed
from ndnweave.router.cache.index import Index
from ndnweave.router.cache.pages import Pages
from ndnweave.router.cache.records import EXTENT, Kind, Version
from ndnweave.wire import names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.manifest import Manifest, PagedManifest, digest_in, pages_of
from ndnweave.wire.packets import Data, signer_of

_IN_MEMORY, _ENTRY_BYTES = 20 << 20, 500
"""Each of the three maps has room for one of the largest, and counts what Python adds."""
_ROWLESS_BYTES = 2 << 20, 64 << 20
"""Listings and empty files may take half of the capacity, within these bounds."""
_MOST_CONFIRMED = 10_000
"""Versions whose rows have yet to come: more than the fetches that can be under way."""

log = logging.getLogger(__name__)


def _size(kept: SignedMetadata | Manifest) -> int:
    return min(len(kept.wire) + _ENTRY_BYTES, _IN_MEMORY)


class Metadata:
    """Keeps it with its version, and knows which versions a server has lately confirmed."""

    def __init__(self, database: Database, index: Index) -> None:
        self._database, self._totals, self._index = database, database.totals, index
        self._recent = FIFOCache[bytes, SignedMetadata](_IN_MEMORY, _size)
        """Of versions with no rows here, one for each content."""
        self._loaded = LRUCache[bytes, SignedMetadata](_IN_MEMORY, _size)
        self._manifests = LRUCache[bytes, Manifest](_IN_MEMORY, _size)
        self.pages = Pages(database)
        self._confirmed = FIFOCache[bytes, tuple[bytes, int]](_MOST_CONFIRMED)

    def latest(self, subject: bytes) -> Version | SignedMetadata | None:
        """Whichever has the metadata of a version, or the latest of a content."""
        content = names.content_of(subject)
        recent, index = self._recent.get(content), self._index
        kept = index.versions_of(content) if subject == content else [index.version(subject)]
        best = max((v for v in kept if v and v.signed_bytes), key=lambda v: v.stamp, default=None)
        is_suitable = recent and subject in (content, recent.versioned)
        return (
            recent
            if recent and is_suitable and not (best and best.stamp >= recent.stored)
            else best
        )

    def get(self, subject: bytes) -> SignedMetadata | None:
        found = self.latest(subject)
        if not isinstance(found, Version):
            return found
        signed = self.of(found)
        return signed and replace(signed, stored=found.stamp, is_protected=found.is_protected)

    def of(self, version: Version) -> SignedMetadata | None:
        """Only its packets are up to date."""
        if (signed := self._loaded.get(version.name)) or not version.signed_bytes:
            return signed
        if wire := self.read(version):
            signed = self._loaded[version.name] = SignedMetadata(version.name, wire, version.stamp)
        return signed

    def read(self, version: Version) -> bytes | None:
        """From the database. What is damaged is dropped, to be fetched again."""
        value = self._database.one("SELECT packets FROM metadata WHERE id = ?", version.id)
        if is_sealed(value, version.id):
            return bytes(value[8:])
        log.warning("the signed metadata of %s is damaged", names.uri(version.name))
        self._delete(version)
        self.on_change(version)
        return None

    def manifest(self, versioned: bytes) -> Manifest | None:
        if (found := self._manifests.get(versioned)) is None and (signed := self.get(versioned)):
            with suppress(Failure):
                found = self._manifests[versioned] = signed.assembly().manifest()
        return found

    def digest(self, versioned: bytes, found: Manifest, generation: int) -> bytes:
        """Empty if that of a paged manifest is not here."""
        if not isinstance(found, PagedManifest):
            return found.digest(generation)
        number, at = divmod(generation, found.page_generations)
        packet = self.page(versioned, number)
        return digest_in(decode_data(packet).content, at) if packet else b""

    def page(self, versioned: bytes, number: int) -> bytes | None:
        return self.pages.get(versioned, self._index.version(versioned), number)

    def put_page(self, versioned: bytes, number: int, page: Data) -> None:
        if not isinstance(found := self.manifest(versioned), PagedManifest) or page.is_damaged():
            return
        if not (own := found.generations_of(number)) or page.payload != 32 * len(own):
            return
        version = self._index.version(versioned)
        extent = self._index.extent(version, own.start // EXTENT) if version else None
        if not (version and (extent or any(row.is_kept for row in version.rows.values()))):
            self.pages.note(versioned, number, page.wire)
        elif self.pages.store(version, number, page.wire):
            self.on_change(version)
            if extent:  # its blocks get their digests at the next read
                extent.is_named = extent.has_looked = False
                self._index.on_change(extent)

    def lacking_pages(
        self, versioned: bytes, generations: range, former: Collection[bytes]
    ) -> list[int]:
        """Of a version that has rows here, or awaits some."""
        if not isinstance(found := self.manifest(versioned), PagedManifest):
            return []
        numbers, version = pages_of(found.layout, generations), self._index.version(versioned)
        return self.pages.lacking(version, numbers, former) if version else []

    def is_complete(self, version: Version) -> bool:
        """Whether all that vouches for its rows is here."""
        return version.signed_bytes > 0 and not self.pages.is_incomplete(version)

    def has_all(self, versioned: bytes) -> bool:
        return bool((version := self._index.version(versioned)) and self.is_complete(version))

    def put(self, signed: SignedMetadata) -> bool:
        """Says whether it has replaced a stored signature of the same version."""
        content, index = names.content_of(signed.versioned), self._index
        if version := index.version(signed.versioned):
            if version.signed_bytes and self._renew(version, signed):
                return True
            self.keep(version, signed)
        elif signed.has_rows:
            known = self.latest(signed.versioned)
            if not known or (isinstance(known, SignedMetadata) and known.yields_to(signed.wire)):
                self._recent[content] = signed
        elif self._database.take_room(len(signed.wire)):
            for older in index.versions_of(content):
                self.end(older, Kind.PURGED) if not older.layout.size else None
            self.on_added(version := index.add(signed.versioned, Layout(0, 1)))
            self._save(version, signed)
            half = max(index.policy.capacity // 2 or _ROWLESS_BYTES[1], _ROWLESS_BYTES[0])
            while self._totals.rowless > max(min(half, _ROWLESS_BYTES[1]), _size(signed)):
                self.end(index.of_kind(Kind.ROWLESS, 1)[0], Kind.PURGED)
        return False

    def keep(self, version: Version, signed: SignedMetadata) -> bool:
        """Says whether the version has its metadata now."""
        if not version.signed_bytes and self._database.take_room(len(signed.wire)):
            self._save(version, signed)
        return bool(version.signed_bytes)

    def on_added(self, version: Version) -> None:
        """Its metadata has usually passed before its first row."""
        content = names.content_of(version.name)
        if self._confirmed.get(content, (None,))[0] == version.name:
            version.confirmed = self._confirmed.pop(content)[1]
        recent = self._recent.get(content)
        if recent and recent.versioned == version.name:
            self.keep(version, recent)

    def is_kept(self, versioned: bytes) -> bool:
        """Whether a version has its metadata, or has gone. It may have passed since."""
        if (version := self._index.version(versioned)) and not version.signed_bytes:
            self.on_added(version)
        return not version or version.signed_bytes > 0

    def end(self, version: Version, kind: Kind) -> None:
        self._delete(version)
        self.pages.end(version)
        self._index.end(version, kind)

    def forget(self, versioned: bytes) -> None:
        """The copy that waits for a version's first row."""
        recent = self._recent.get(content := names.content_of(versioned))
        if recent and recent.versioned == versioned:
            del self._recent[content]

    def forget_under(self, prefix: bytes) -> None:
        for content in [content for content in self._recent if content.startswith(prefix)]:
            del self._recent[content]

    # What is current.

    def confirm(self, versioned: bytes, period: int) -> None:
        """A server has named it as its content's latest version."""
        if not (version := self._index.version(versioned)):
            self._confirmed[names.content_of(versioned)] = versioned, period
        elif version.confirmed != period:
            version.confirmed = period
            self._index.on_change(version)

    def on_latest(self, content: bytes, versioned: bytes | None) -> None:
        """No other version of the content is current any more."""
        if self._confirmed.get(content, (versioned,))[0] != versioned:
            del self._confirmed[content]
        for version in self._index.versions_of(content):
            if version.confirmed and version.name != versioned:
                version.confirmed = 0
                self._index.on_change(version)

    def current(self, content: bytes, period: int) -> Version | None:
        for version in self._index.versions_of(content):
            if version.confirmed == period:
                return version
        return None

    def _renew(self, version: Version, signed: SignedMetadata) -> bool:
        """The manifest is the same, so its rows stay verified."""
        known = self.of(version) if signer_of(signed.wire) else None
        if not (known and known.yields_to(signed.wire)):
            return False
        if not self._database.take_room(len(signed.wire)):
            return False
        self._count(version, -1)
        self._write(version, signed)
        self._count(version, 1)
        self._loaded.pop(version.name, None)
        self._index.on_change(version)
        return True

    def _write(self, version: Version, signed: SignedMetadata) -> None:
        value = sealed(signed.wire, version.id)
        self._database.run("REPLACE INTO metadata VALUES (?, ?)", (version.id, value))
        version.signed_bytes = len(signed.wire)

    def _save(self, version: Version, signed: SignedMetadata) -> None:
        self._write(version, signed)
        self.forget(version.name)  # or that copy would hide a later signature
        version.stamp = version.stamp if version.is_protected else signed.stored
        layout, inferred = signed.layout, version.layout  # which may count padding
        if layout and (layout.chunks, layout.chunk_bytes) == (
            inferred.chunks,
            inferred.chunk_bytes,
        ):
            version.layout = layout
        if version.layout.size and signed.is_paged:
            self.pages.expect(version)
        self._count(version, 1)
        self.on_change(version)

    def _delete(self, version: Version) -> None:
        self._loaded.pop(version.name, None)
        if version.signed_bytes:
            self._database.run("DELETE FROM metadata WHERE id = ?", (version.id,))
            self._count(version, -1)
            version.signed_bytes = 0

    def _count(self, version: Version, sign: int) -> None:
        self._totals.signed += sign * version.signed_bytes
        if not version.layout.size:
            self._totals.rowless += sign * min(version.signed_bytes + _ENTRY_BYTES, _IN_MEMORY)

    def on_change(self, version: Version) -> None:
        """Its rows protect nothing until they have been verified with it."""
        version.writes += 1
        for row in version.rows.values():
            row.is_verified = False
        self._index.on_change(version)
        self._index.touched |= {version.name: None} if version.whole else {}
