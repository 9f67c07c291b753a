"""Where a block's bytes lie: in the index, or in an extent file.

Two rules keep the files in step with the index through a power cut. A file is synced before a
commit moves an older block into it. It is removed only once an index without it has been synced.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

from xxhash import xxh3_64_digest

from ndnweave.coding.layout import MAX_CHUNKS, SYMBOL_BYTES
from ndnweave.router.cache.database import Damaged, Database, is_sealed
from ndnweave.router.cache.files import Files

COLUMNS = "file, start, length, data"
_MOST_START, _MOST_BYTES = 1 << 40, MAX_CHUNKS * SYMBOL_BYTES
"""A place beyond these is damaged."""


class Stored(NamedTuple):
    """A block's bytes, which have passed their checksum."""

    seal: bytes
    data: bytes
    """From the index, with the seal and a directory. From a file, the source rows alone."""
    file: int | None = None
    start: int = 0


def checked(files: Files | None, block: int, row: tuple[Any, ...]) -> Stored | None:
    """`row` has the `COLUMNS`. None if they are damaged, or what they point to is."""
    file, start, size, data = row or (None,) * 4
    if file is None:
        return Stored(data[:8], data) if is_sealed(data, block) else None
    is_place = type(file) is type(start) is type(size) is int
    if not (files and is_place and 0 < start < _MOST_START and 0 < size <= _MOST_BYTES):
        return None
    plain = files.read(file, start, size)
    return Stored(data, plain, file, start) if xxh3_64_digest(plain, block) == data else None


class Payloads:
    """A file that has lost a block is *spoiled*: what it still has moves, and then it goes."""

    def __init__(self, database: Database) -> None:
        self._database, self._run, self.files = database, database.run, database.files

    def get(self, block: int) -> Stored | None:
        """If it is not there at all, its page is damaged, and would go on to hide others."""
        row = self._run(f"SELECT {COLUMNS} FROM symbols WHERE id = ?", (block,)).fetchone()
        if not (row and isinstance(row[-1], bytes)):
            raise Damaged("a block's symbols are missing")
        return checked(self.files, block, row)

    def put(self, block: int, data: bytes) -> None:
        self.delete(block)
        self._run("INSERT INTO symbols (id, data) VALUES (?, ?)", (block, data))

    def put_in_file(self, block: int, plain: bytes | memoryview, extent: Hashable) -> bytes | None:
        """Returns its seal, or None if the disk will not take it."""
        database, files = self._database, self.files
        if not files or database.is_failing:
            return None
        self.delete(block)
        try:
            if not self._is_sound(file := files.growing(extent)):
                file = database.totals.last_file = database.totals.last_file + 1
                files.start(extent, file)
            start = files.append(extent, plain)
        except OSError:
            self._spoil(file, 0)
            return None
        database.on_filed(file, len(plain), block)
        seal = xxh3_64_digest(plain, block)
        self._run(
            "INSERT INTO symbols VALUES (?, ?, ?, ?, ?)", (block, file, start, len(plain), seal)
        )
        return seal

    def delete(self, block: int) -> None:
        if found := self._run("SELECT file, length FROM symbols WHERE id = ?", (block,)).fetchone():
            self._run("DELETE FROM symbols WHERE id = ?", (block,))
            if isinstance(found[0], int) and isinstance(found[1], int):
                self._spoil(*found)

    def compact(self) -> bool:
        """Move the blocks of one spoiled file, if the disk has room. Says whether it did."""
        database = self._database
        file = database.one("SELECT file FROM spoiled CROSS JOIN symbols USING (file) LIMIT 1")
        if file is None or database.is_failing:
            return False
        query = "SELECT id, length FROM symbols WHERE file = ? ORDER BY start"
        found = self._run(query, (file,)).fetchall()
        if database.free_bytes() < database.margin + sum(size for _, size in found):
            return False
        for block, _ in found:
            if not (stored := self.get(block)):
                self.put(block, b"")  # so that a read still finds it damaged
            elif not self.put_in_file(block, stored.data, file):
                raise OSError(0, "an extent file cannot be written")
        return True

    def _is_sound(self, file: int) -> bool:
        """It has blocks, and has lost none."""
        query = "SELECT 1 FROM symbols WHERE file = ? AND file NOT IN spoiled"
        return bool(self._database.one(query, file))

    def _spoil(self, file: int, size: int) -> None:
        self._run("INSERT OR IGNORE INTO spoiled VALUES (?)", (file,))
        self._database.unsynced_bytes += size
