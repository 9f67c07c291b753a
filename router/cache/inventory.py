"""What a cache says that it holds: to the controller, to other caches, and in its status."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ndnweave.coding import mds
from ndnweave.control.fields import TOMBSTONE, versioned_name
from ndnweave.control.messages import CacheEntry
from ndnweave.router.cache.blocks import number_of
from ndnweave.router.cache.records import Row, Version
from ndnweave.router.cache.rows import Rows
from ndnweave.router.cache.tombstones import Tombstones
from ndnweave.wire import names
from ndnweave.wire.holders import Holding

_MOST_LISTED = 1_000
"""Unplanned contents that a status names, so that a poll stays quick. Its totals count all."""


class Listed(NamedTuple):
    """An entry of the table of rows, and what the replicator needs to know of it."""

    versioned: bytes
    key: str
    entry: CacheEntry | None
    lacks_metadata: bool = False
    has_gap: bool = False
    """Whether it is pinned, and not whole."""


class Inventory:
    """Reads the index, and brings nothing into memory for that."""

    def __init__(self, rows: Rows, tombstones: Tombstones, *, is_on_disk: bool) -> None:
        self._rows, self._index, self._tombstones = rows, rows.index, tombstones
        self._is_on_disk = is_on_disk

    def changes(self, most: int) -> list[Listed]:
        """Protected rows that it finds unverified are handed to the scrubber."""
        touched, found = self._index.touched, []
        for versioned in list(islice(touched, most)):
            del touched[versioned]
            if (request := names.request_of(versioned)).version == TOMBSTONE:
                found.append(_tombstone(request.content, self._tombstones.stamp(request.content)))
            elif not names.is_listing(versioned):
                version = self._index.version(versioned)
                found.append(self._listed(version) if version else _listed(versioned, None))
                is_due = version and self.is_unverified(version)
                if version and is_due and self._rows.metadata.is_complete(version):
                    self._rows.unverified[versioned] = None
        return found

    def snapshot(self, size: int) -> Iterator[list[Listed]]:
        """All entries in pages, those that plans need most first. Some come twice."""
        resident = list(self._index.resident)
        for start in range(0, len(resident), size):
            versions = map(self._index.version, resident[start : start + size])
            yield [self._listed(version) for version in versions if version]
        last = b""
        while stamps := self._tombstones.after(last, size):
            last = stamps[-1][0]
            yield [_tombstone(*each) for each in stamps]
        last, listed = b"", set(resident)
        while versions_ := self._index.after(last, b"", size):
            last = versions_[-1].name
            yield [self._listed(v) for v in versions_ if v.rows and v.name not in listed]

    def is_unverified(self, version: Version) -> bool:
        rows = (row for row in version.rows.values() if row.is_protected and not row.is_verified)
        return self._is_on_disk and any(map(version.is_whole, rows))

    def whole_rows(self) -> dict[str, int]:
        """Of the planned and protected contents, and of the newest others."""
        versions = *self._index.newest(_MOST_LISTED), *self._index.resident.values()
        return {names.uri(names.content_of(v.name)): v.whole for v in versions if v.whole}

    def holding(self, content: bytes, versioned: bytes) -> Holding:
        """Of a version, or if that is empty of the content's latest."""
        signed = self._rows.metadata.latest(versioned or content)
        if isinstance(signed, Version):
            versioned, stamp, size = signed.name, signed.stamp, signed.signed_bytes
        elif signed:
            versioned, stamp, size = signed.versioned, signed.stored, len(signed.wire)
        else:
            stamp = size = 0
        version = self._index.version(versioned)
        number = names.request_of(versioned).version or 0
        return Holding(number, stamp, size, bytes(version.whole_numbers()) if version else b"")

    def latest_holding(self, content: bytes) -> Holding:
        holding, ended = self.holding(content, b""), self._tombstones.stamp(content)
        return Holding(TOMBSTONE, ended, 0, b"") if ended and holding.stored <= ended else holding

    def _listed(self, version: Version) -> Listed:
        def counts(row: Row) -> bool:
            is_verified = row.is_verified or not self._is_on_disk
            return is_described and is_verified and version.is_whole(row)

        is_described, rows = version.is_protected and version.signed_bytes > 0, version.rows
        kept = {number_of(key): row for key, row in rows.items() if row.is_protected}
        unplanned = (key for key, row in rows.items() if row.payload and not row.is_planned)
        spare = (_spare_gev(version, key) for key in unplanned) if self._is_on_disk else ()
        entry = CacheEntry(
            version.layout.size,
            version.layout.chunks,
            mds.to_hex(version.whole_numbers()),
            mds.to_hex(number for number, row in kept.items() if counts(row)),
            tuple(gev.hex() for gev in spare if gev),
            version.stamp * version.is_protected,
            mds.to_hex(number for number, row in kept.items() if not row.is_assigned),
        )
        listed = _listed(version.name, entry if version.payload else None)
        has_gap = any(row.is_pinned and not version.is_whole(row) for row in rows.values())
        lacks_metadata = bool(version.whole and not self._rows.metadata.is_complete(version))
        return Listed(*listed[:3], lacks_metadata, has_gap)


def _listed(versioned: bytes, entry: CacheEntry | None) -> Listed:
    content = names.content_of(versioned)
    number = int.from_bytes(versioned[len(content) + 2 :])
    return Listed(versioned, versioned_name(names.uri(content), number), entry)


def _tombstone(content: bytes, stamp: int) -> Listed:
    entry = CacheEntry(0, 1, "", stamp=stamp) if stamp else None
    return _listed(names.versioned(content, TOMBSTONE), entry)


def _spare_gev(version: Version, key: bytes) -> bytes:
    """Of a coded row with one GEV, which the numbers of whole rows do not tell of; or empty."""
    chunks, number = version.layout.chunks, number_of(key)
    if number is None:
        return key[-chunks:] * key.startswith(names.GEV)
    return mds.gevs(chunks)[number] * (number >= chunks and not version.is_whole(version.rows[key]))
