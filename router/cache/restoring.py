"""Puts what an older or a damaged cache held into this one. Doing so twice does no harm."""

from collections.abc import Iterable

from ndnweave.coding.layout import Layout
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.cache.blocks import Symbols
from ndnweave.router.cache.database import Database
from ndnweave.router.cache.rows import Rows
from ndnweave.router.cache.tombstones import Tombstones


class Restorer:
    """It asks no policy, since the capacity is not known yet."""

    def __init__(self, database: Database, rows: Rows, tombstones: Tombstones) -> None:
        self._database, self._rows, self._tombstones = database, rows, tombstones
        self.tombstone, self.page = tombstones.add, rows.metadata.put_page

    def note(self, key: str, value: object) -> None:
        self._database.put_note(key, value)

    def describe(self, signed: SignedMetadata) -> None:
        """Before the version's rows, so that their blocks get their digests."""
        if not (signed.has_rows or self._database.take_room(len(signed.wire))):
            raise self._no_room()
        self._rows.metadata.put(signed)

    def put(
        self,
        versioned: bytes,
        layout: Layout,
        generation: int,
        symbols: Symbols,
        signed: SignedMetadata | None,
        protected: Iterable[bytes],
    ) -> None:
        """Raises `OSError` if the disk has no room. `protected` has keys of rows."""
        rows = self._rows
        if signed and signed.is_protected and self._tombstones.has_ended(versioned, signed.stored):
            return
        if not self._database.take_room(sum(data.payload for data in symbols.values())):
            raise self._no_room()
        version = rows.version(versioned, layout)
        if signed and signed.wire and not rows.metadata.keep(version, signed):
            rows.tidy(version)
            raise self._no_room()
        if signed and signed.is_protected and not version.is_protected:
            version.is_protected, version.stamp = True, signed.stored
        for key in protected:
            rows.mark(version, key, is_protected=True)
        rows.put(version, generation, symbols)
        rows.index.trim()

    def _no_room(self) -> OSError:
        return OSError(0, self._database.error, str(self._database.folder))
