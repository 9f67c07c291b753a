"""The scrubber: reads the cache back from its disk, and drops what is damaged.

Rows that are new and protected, or that an unclean stop left, are checked at once. All others are
checked in turn, slowly. A protected row counts only once it has been synced, and has passed.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

from ndnweave.router.cache.database import Damaged, Database
from ndnweave.router.cache.records import Version
from ndnweave.router.cache.rows import Rows

_URGENT_BYTES, _URGENT_VERSIONS = 4 << 20, 256
"""In one step, for which lookups wait; and behind one sync."""
_SLOW_BYTES = 2 << 20
"""In a second: a terabyte in six days."""
_VERSION_BYTES = 32 << 10
"""What finding a version counts as, so that tiny ones are checked slowly too."""
_ROUND_SECONDS = 30
"""Between two rounds of the slow check, which is soon over in a small cache."""


class Scrubber:
    """Checks in steps, each of which gives the bytes that it read."""

    def __init__(self, database: Database, rows: Rows, sync: Callable[[], bool]) -> None:
        self._database, self._rows, self._index, self._sync = database, rows, rows.index, sync
        self._urgent: Iterator[int] | None = None
        self._slow, self._credit = self._rounds(), 0
        self.place = bytes.fromhex(database.note("scrubbed", ""))
        """The last version of the slow check. A restart goes on from there."""

    def step(self) -> bool:
        """Says whether there is more that is urgent."""
        waiting = self._rows.unverified
        if self._urgent is None and waiting and self._sync():
            first = list(islice(waiting, _URGENT_VERSIONS))
            versions = [version for version in map(self._index.version, first) if version]
            for versioned in first:
                del waiting[versioned]
            self._database.drop_pages()
            self._urgent = self._verify([(version, version.writes) for version in versions])
        budget = _URGENT_BYTES
        for size in self._urgent or ():
            if (budget := budget - size) <= 0:
                return True
        self._urgent = None
        return False

    def each_second(self) -> None:
        self._credit = min(self._credit, 0) + _SLOW_BYTES
        while self._credit > 0 and self._urgent is None:
            self._credit -= next(self._slow)

    def _verify(self, synced: list[tuple[Version, int]]) -> Iterator[int]:
        for version, writes in synced:
            yield from self._check(version)
            if self._is_live(version):
                is_sound = version.writes == writes and self._rows.metadata.is_complete(version)
                for row in version.rows.values():
                    row.is_verified |= is_sound and row.is_protected and version.is_whole(row)
                self._index.touched[version.name] = None

    def _rounds(self) -> Iterator[int]:
        while True:
            self._database.drop_pages()
            while found := self._index.after(self.place, b"", 1):
                if version := self._index.version(found[0].name):
                    yield from self._check(version)
                self.place = found[0].name
            self.place = b""
            for _ in range(_ROUND_SECONDS):
                yield _SLOW_BYTES

    def _check(self, version: Version) -> Iterator[int]:
        rows, writes, held = self._rows, version.writes, Counter[bytes]()
        if not self._is_live(version):
            return
        if version.signed_bytes:
            rows.metadata.read(version)
        for size, is_sound in rows.metadata.pages.check(version):
            if not is_sound:
                rows.metadata.on_change(version)
            yield size
            if not self._is_live(version):
                return
        for extent in self._index.peek_extents(version):
            sizes = {key: extent.bytes_of(mask) for key, mask in extent.masks.items()}
            held.update(sizes)
            for at, block in enumerate(list(extent.blocks)):
                if block and not rows.blocks.is_sound(block):
                    rows.on_damage(extent, at)
                elif rows.surplus:
                    rows.trim(extent, at)
            yield sum(sizes.values())
            if not self._is_live(version):
                return
        counted = Counter({key: row.payload for key, row in version.rows.items()})
        if version.writes == writes and held != counted:
            raise Damaged("a version's extents do not add up")
        yield _VERSION_BYTES + version.signed_bytes

    def _is_live(self, version: Version) -> bool:
        """Between two steps it may have ended, or have left memory."""
        return version in (
            self._index.versions.get(version.name),
            self._index.resident.get(version.name),
        )
