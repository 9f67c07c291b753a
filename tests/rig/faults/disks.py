"""Caches' disks: how they fail, and what is really on them, read with no code of the router's."""

import os
import re
import sqlite3
import struct
import tempfile
from collections import defaultdict
from contextlib import closing, suppress
from itertools import combinations
from pathlib import Path

from cachetools import LRUCache
from xxhash import xxh3_64_digest

from ndnweave.wire import names

from rig.memory import UnsyncedDatabase

_SYMBOL, _EXTENT = 8_000, 32
_PAGED = bytes.fromhex("8101028720")
"""How a paged manifest starts."""


class Disk(UnsyncedDatabase):
    """While its folder is in `full`, it has no free bytes and every other commit fails.

    `synced` has the size of each extent file at its last sync.
    """

    LEAST_FILED = 5_000
    """So that a simulation's small contents lie in both kinds of place."""

    def __init__(self, folder, full, synced=None):
        self._full, self._commits, self._synced = full, 0, {} if synced is None else synced
        super().__init__(folder)

    def _sync_files(self, numbers):
        files = [self.folder / "extents" / str(number) for number in numbers]
        self._synced |= {file: file.stat().st_size for file in files if file.exists()}
        super()._sync_files(numbers)

    def free_bytes(self):
        return 0 if self.folder in self._full else 1 << 30

    def commit(self):
        self._commits += 1
        if self.folder in self._full and self._commits % 2 and not self.is_failing:
            error = sqlite3.OperationalError("database or disk is full")
            error.sqlite_errorcode = sqlite3.SQLITE_FULL
            raise error
        return super().commit()


def files_in(folder):
    return sorted(file for file in folder.rglob("*") if file.is_file())


def lose_unsynced(folder, synced):
    """The worst that a power cut may do to extent files: each commit stays, and they do not."""
    for file in folder.glob("extents/*"):
        os.truncate(file, min(synced.get(file, 0), file.stat().st_size))


def tear(folder, rng):
    """As a power cut does: files lose their tails, or have zeros in place of them."""
    (folder / "clean").unlink(missing_ok=True)
    share, keeps_size = rng.choice((0.3, 1.0)), rng.random() < 0.5
    for file in files_in(folder):
        if (size := file.stat().st_size) and rng.random() < share:
            os.truncate(file, rng.choice((rng.randrange(size), max(0, size - 20))))
            if keeps_size:
                os.truncate(file, size)


def rot(folder):
    """One byte of one symbol, in a cache that has been idle for long enough to empty its log."""
    payload = next(payload for *_, symbols in symbols_in(folder) for *_, payload in symbols)
    parts = [payload[start : start + 50] for start in (0, 100)]  # one may span two pages
    for file in (folder / "cache.sqlite", *folder.glob("extents/*")):
        with file.open("r+b") as opened:
            for found in re.finditer(b"|".join(map(re.escape, parts)), file.read_bytes()):
                opened.seek(found.start())  # in free pages too
                opened.write(bytes([found[0][0] ^ 1]))


def symbols_in(folder):
    """By the format in docs/cache-format.md, from a copy. For each version that is sound: its
    name, size and m, whether its metadata is, and each symbol as a generation, a GEV and bytes."""
    found = *sorted(folder.glob("cache.sqlite*")), *sorted(folder.glob("extents/*"))
    files = {file.name: file.read_bytes() for file in found}
    key = tuple((name, xxh3_64_digest(data)) for name, data in files.items())
    if key not in _PARSED:
        _PARSED[key] = list(_parsed(files))
    return iter(_PARSED[key])


_PARSED = LRUCache(8)
"""Most checks find most disks as they were."""


def _parsed(files):
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=memory) as home:
        for name in filter(lambda name: not name.isdigit(), files):
            Path(home, name).write_bytes(files[name])
        with closing(sqlite3.connect(Path(home) / "cache.sqlite")) as connection:

            def rows(query, *arguments):
                """All at once. After another query's error, an open scan seeks its last key again,
                and on a torn page that can lie before rows that it has given."""
                found = []
                with suppress(sqlite3.Error, UnicodeError):
                    found.extend(connection.execute(query, arguments))
                return found

            for setting in (
                "locking_mode = EXCLUSIVE",
                "synchronous = OFF",
                "writable_schema = ON",
            ):
                rows(f"PRAGMA {setting}")
            for number, name, record in rows("SELECT id, name, record FROM versions"):
                if name and record and _is_sealed(record + name, number):
                    size, chunks = struct.unpack_from("!QB", record, 8)
                    packets = rows("SELECT packets FROM metadata WHERE id = ?", number)
                    is_described = any(_is_sealed(each, number) for (each,) in packets)
                    pages = dict(rows("SELECT number, packet FROM pages WHERE version = ?", number))
                    if is_described and _PAGED in packets[0][0]:  # so few generations have one page
                        is_described = _is_sealed(pages.get(0), number << 24)
                    symbols = list(_symbols(rows, files, number, chunks))
                    yield name, size, chunks, is_described, symbols


def _symbols(rows, files, version, chunks):
    for number, record in rows("SELECT number, record FROM extents WHERE version = ?", version):
        if _is_sealed(record, version << 24 | number):
            blocks = struct.unpack_from(f"!{record[9]}Q", record, 51)
            masks = dict(_keyed(record[51 + 8 * len(blocks) :], 4))
            for at, block in enumerate(blocks):
                for row in rows(
                    "SELECT file, start, length, data FROM symbols WHERE id = ?", block
                ):
                    for key, gev, payload in _block(files, block, chunks, *row):
                        if int.from_bytes(masks.get(key, b"")) >> at & 1:
                            yield number * _EXTENT + at, gev, payload


def _block(files, block, chunks, file, start, length, data):
    if file:
        data = (data or b"") + files.get(str(file), b"")[start or 0 :][: length or 0]
    if not _is_sealed(data, block):
        return []
    if file:
        start = 8
        directory = [(b"%c" % n, (1 << 8 * n).to_bytes(chunks, "little")) for n in range(chunks)]
    else:
        start = 12 + int.from_bytes(data[8:12])
        directory = list(_keyed(data[12:start], chunks))
    size = (len(data) - start) // len(directory)
    return [(*each, data[start + at * size :][:size]) for at, each in enumerate(directory)]


def _keyed(joined, width):
    while joined:
        end = 1 + joined[0]
        yield joined[1:end], joined[end : end + width]
        joined = joined[end + width :]


def _is_sealed(value, seed):
    return isinstance(value, bytes) and value[:8] == xxh3_64_digest(value[8:], seed)


class Holdings:
    """What some caches' files can restore."""

    def __init__(self, folders):
        self._symbols = defaultdict(lambda: defaultdict(set))
        """By versioned name and generation: the caches, each with a row's GEV."""
        self._shapes, self._described = {}, defaultdict(set)
        self._caches = [folder.name for folder in folders]
        for folder in folders:
            for versioned, size, chunks, is_described, symbols in symbols_in(folder):
                self._described[versioned] |= {folder.name} if is_described else set()
                for generation, gev, _ in symbols:
                    self._shapes[versioned] = chunks, -(-size // (chunks * _SYMBOL))
                    self._symbols[versioned][generation].add((folder.name, gev))

    def survives(self, name, version, losses=0):
        """Whether it can be restored after any so many of these caches are lost."""
        versioned = names.versioned(names.parse(name), version)
        if versioned not in self._shapes:
            return False
        chunks, generations = self._shapes[versioned]
        return len(self._described[versioned]) > losses and all(
            len({gev for at, gev in self._symbols[versioned][g] if at not in lost}) >= chunks
            for lost in combinations(self._caches, losses)
            for g in range(generations)
        )

    def versions(self):
        requests = (names.request_of(versioned) for versioned in self._shapes)
        return {(names.uri(request.content), request.version) for request in requests}
