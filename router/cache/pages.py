"""The signed pages of paged manifests. Each stays as long as its extent, or its version's kept
rows. One that passes before its symbols waits a while in memory."""

import logging
from collections.abc import Collection, Iterator
from typing import Any

from cachetools import FIFOCache, LRUCache

from ndnweave.router.cache.database import Database, is_sealed, sealed
from ndnweave.router.cache.records import EXTENT, Version
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.packets import signer_of

_VERSIONS, _EACH = 1_000, 40
"""That wait in memory: more fetches than are under way, and more pages than one asks ahead."""
_LOADED, _AT_ONCE = 256, 256
"""Pages in use, and in one query."""
_COUNT = -1
"""The number of the row that says how many pages a version has in all."""

log = logging.getLogger(__name__)


def seed_of(version: Version, number: int) -> int:
    return version.id << 24 | number


class Pages:
    """The table `pages`."""

    def __init__(self, database: Database) -> None:
        self._database, self._run = database, database.run
        self._passing = FIFOCache[bytes, dict[int, bytes]](_VERSIONS)
        self._loaded = LRUCache[tuple[int, int], bytes](_LOADED)
        self._in_use = bool(database.one("SELECT 1 FROM pages LIMIT 1"))

    def expect(self, version: Version) -> None:
        """Its manifest is paged."""
        count, self._in_use = manifest.page_count(version.layout), True
        self._run("REPLACE INTO pages VALUES (?, ?, ?)", (version.id, _COUNT, count))

    def is_incomplete(self, version: Version) -> bool:
        if not (expected := self._in_use and self._row(version, _COUNT)):
            return False
        held = self._database.one("SELECT count(*) FROM pages WHERE version = ?", version.id)
        return bool(held - 1 != expected)

    def get(self, versioned: bytes, version: Version | None, number: int) -> bytes | None:
        stored = version and self._stored(version, number)
        return stored or self._passing.get(versioned, {}).get(number)

    def note(self, versioned: bytes, number: int, packet: bytes) -> None:
        if (waiting := self._passing.get(versioned)) is None:
            waiting = self._passing[versioned] = {}
        waiting[number] = packet
        if len(waiting) > _EACH:
            del waiting[next(iter(waiting))]

    def store(self, version: Version, number: int, packet: bytes) -> bool:
        """Says whether the digests are news. Of two signatures, the later stays."""
        before = self._stored(version, number)
        is_same = bool(before and decode_data(before).content == decode_data(packet).content)
        if is_same and signer_of(packet) in (b"", signer_of(before or b"")):
            return False
        if not self._database.take_room(len(packet)):
            return False
        self._remove(version, number, number + 1)
        value = sealed(packet, seed_of(version, number))
        self._run("INSERT INTO pages VALUES (?, ?, ?)", (version.id, number, value))
        self._database.totals.signed += len(value)
        self._in_use = True
        return not is_same

    def on_extent(self, version: Version, extent: int) -> None:
        """It is new."""
        if waiting := self._passing.get(version.name):
            for number in (n for n in _of_extent(version, extent) if n in waiting):
                self.store(version, number, waiting.pop(number))

    def on_evicted(self, version: Version, extent: int) -> None:
        if self._in_use and not any(row.is_kept for row in version.rows.values()):
            numbers = _of_extent(version, extent)
            self._remove(version, numbers.start, numbers.stop)

    def end(self, version: Version) -> None:
        if self._in_use:
            self._remove(version, 0, 1 << 24)
            self._run("DELETE FROM pages WHERE version = ?", (version.id,))

    def lacking(self, version: Version, numbers: range, former: Collection[bytes]) -> list[int]:
        """With those that a `former` key has signed."""
        found = self._between(version, numbers.start, numbers.stop)
        good = {n for n, packet in found if packet and signer_of(packet) not in former}
        return [number for number in numbers if number not in good]

    def check(self, version: Version) -> Iterator[tuple[int, bool]]:
        """In steps, each with its bytes and whether all was sound. What is damaged is dropped."""
        count = manifest.page_count(version.layout) if self._in_use else 0
        for first in range(0, count if count and self._row(version, _COUNT) else 0, _AT_ONCE):
            found = self._between(version, first, first + _AT_ONCE)
            for number in (damaged := [number for number, packet in found if not packet]):
                log.warning("page %d of %s is damaged", number, names.uri(version.name))
                self._remove(version, number, number + 1)
            yield sum(len(packet) for _, packet in found), not damaged

    def _stored(self, version: Version, number: int) -> bytes | None:
        if (key := (version.id, number)) not in self._loaded:
            if not is_sealed(value := self._row(version, number), seed_of(version, number)):
                return None
            self._loaded[key] = bytes(value[8:])
        return self._loaded[key]

    def _row(self, version: Version, number: int) -> Any:
        query = "SELECT packet FROM pages WHERE version = ? AND number = ?"
        return self._database.one(query, version.id, number)

    def _between(self, version: Version, first: int, end: int) -> list[tuple[int, bytes]]:
        """A damaged one is empty."""
        query = "SELECT number, packet FROM pages WHERE version = ? AND number >= ? AND number < ?"
        rows = self._run(query, (version.id, first, end)).fetchall()
        found = ((n, value) for n, value in rows if isinstance(n, int) and n >= 0)
        return [(n, v[8:] if is_sealed(v, seed_of(version, n)) else b"") for n, v in found]

    def _remove(self, version: Version, first: int, end: int) -> None:
        where, place = "WHERE version = ? AND number >= ? AND number < ?", (version.id, first, end)
        if size := self._database.one(f"SELECT sum(length(packet)) FROM pages {where}", *place):
            self._database.totals.signed -= size
            self._run(f"DELETE FROM pages {where}", place)
            self._loaded.clear()


def _of_extent(version: Version, extent: int) -> range:
    each = EXTENT // manifest.page_generations(version.layout)
    return range(extent * each, (extent + 1) * each)
