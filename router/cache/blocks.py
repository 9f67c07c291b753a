"""Blocks: what the cache holds of one generation, found by the generation's digest.

Versions that have a generation in common use one block. A block that nobody uses any more stays
until its room is needed, since a file that is renamed or edited will want it again.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from functools import cache
from hashlib import sha256
from typing import NamedTuple

from ndnweave.coding import mds
from ndnweave.coding.codec import Decoder, unit_gev
from ndnweave.router.cache.database import Damaged, Database, sealed
from ndnweave.router.cache.payloads import COLUMNS, Payloads, Stored, checked
from ndnweave.wire import names
from ndnweave.wire.local import Place
from ndnweave.wire.packets import Data

UNUSED_SECONDS = 86_400
"""After which the bytes of a deleted or replaced file go, even where there is room for them."""
_HEAD = 12
"""Of a block's data: its checksum, and the length of its directory."""
_WITH_PAYLOAD = (
    f"SELECT digest, proof, {COLUMNS} FROM blocks LEFT JOIN symbols USING (id) WHERE id = ?"
)

Symbols = Mapping[bytes, Data]
"""By their rows' keys."""


class Plain(NamedTuple):
    """A generation as it is decoded."""

    view: memoryview
    digest: bytes
    """That it has been verified against; empty if it has not."""
    place: Place | None = None
    """If it has been verified, and lies in an extent file."""


class Shape(NamedTuple):
    """What saving a block must know of its generation."""

    size: int
    chunks: int
    extent: Hashable | None
    """None if that is too small for a file."""


def key_of(prefix: bytes, versioned: bytes, chunks: int) -> bytes:
    """A row's key: its number in one byte, or else what follows the version in its name."""
    key = prefix[len(versioned) :]
    return gev_key(key[-chunks:]) if key == names.of_row(b"", key[-chunks:]) else key


def gev_key(gev: bytes) -> bytes:
    number = mds.numbers(len(gev)).get(gev)
    return names.of_row(b"", gev) if number is None else bytes([number])


def number_of(key: bytes) -> int | None:
    return key[0] if len(key) == 1 else None


def join_keys(keys: Iterable[bytes], after: Iterable[bytes] | None = None) -> bytes:
    """Each behind its length, and before its fields."""
    if after is None:
        return b"".join(b"%c%b" % (len(key), key) for key in keys)
    return b"".join(b"%c%b%b" % (len(k), k, more) for k, more in zip(keys, after, strict=True))


def split_keys(joined: bytes, width: int = 0) -> Iterator[tuple[bytes, bytes]]:
    """Each key, with the `width` bytes that follow it."""
    at = 0
    while at < len(joined):
        end = at + 1 + joined[at]
        yield joined[at + 1 : end], joined[end : end + width]
        at = end + width


class Blocks:
    """On disk, a block's symbols stay in memory until `save`. In memory they stay ready packets."""

    def __init__(self, database: Database) -> None:
        self._database, self._totals, self._run = database, database.totals, database.run
        self._unsaved: dict[int, Symbols] = {}
        """Each is replaced and never changed, since the event loop may be reading it."""
        self._shapes: dict[int, Shape] = {}
        """Of those that are unsaved."""
        self.payloads = Payloads(database)
        self.unsaved_bytes = 0

    def new(self, digest: bytes | None) -> int:
        block, self._totals.items = self._database.new_id(), self._totals.items + 1
        self._run("INSERT INTO blocks VALUES (?, ?, 1, 0, x'', NULL, NULL)", (block, digest))
        self._unsaved[block] = {}
        return block

    def symbols(self, block: int, chunks: int) -> Symbols | None:
        """None if they are damaged."""
        if (found := self._unsaved.get(block)) is not None:
            return found
        return symbols_of(stored, chunks) if (stored := self.payloads.get(block)) else None

    def is_sound(self, block: int) -> bool:
        return block in self._unsaved or bool(self.payloads.get(block))

    def put(self, block: int, before: Symbols, symbols: Symbols, shape: Shape) -> None:
        """In place of those `before`."""
        size, query = _payload(symbols), "UPDATE blocks SET size = ?, rows = ?, proof = NULL"
        self._run(f"{query} WHERE id = ?", (size, join_keys(symbols), block))
        self._totals.stored += size - _payload(before)
        self.unsaved_bytes += size - _payload(self._unsaved.get(block, {}))
        self._unsaved[block] = symbols
        if self._database.file:
            self._shapes[block] = shape

    def plain(self, block: int, chunks: int, size: int) -> Plain | None:
        """None unless it has rank m and is sound. It is verified once, and the proof is kept."""
        row = self._run(_WITH_PAYLOAD, (block,)).fetchone() or (None, None)
        digest, proof, files, place = row[0], row[1], self.payloads.files, None
        padded: bytes | memoryview | None
        if symbols := self._unsaved.get(block):
            padded, seal = _plain_of(symbols, chunks), b"\1"
        elif not (stored := checked(files, block, row[2:])):
            return None
        elif stored.file and files:
            padded, seal = stored.data, stored.seal
            place = files.place(stored.file, stored.start, size)
        else:
            padded, seal = _plain_in(stored.data, chunks), stored.seal
        if padded is None or not digest:
            return None if padded is None else Plain(memoryview(padded)[:size], b"")
        if proof != seal:
            if not _matches(padded, size, digest):
                return None
            self._run("UPDATE blocks SET proof = ? WHERE id = ?", (seal, block))
        return Plain(memoryview(padded)[:size], digest[:32], place)

    def save(self) -> None:
        """A generation that is whole is verified on its way to the disk."""
        for block, (size, chunks, extent) in self._shapes.items():
            data, seal = sealed(_encoded(self._unsaved.pop(block)), block), None
            if extent and (sources := _sources_in(data, chunks)):
                seal = self.payloads.put_in_file(block, sources, extent)
            if not seal:
                self.payloads.put(block, data)
            digest = self._database.one("SELECT digest FROM blocks WHERE id = ?", block)
            padded = digest and _plain_in(data, digest[32])
            if padded and _matches(padded, size, digest):
                self._run("UPDATE blocks SET proof = ? WHERE id = ?", (seal or data[:8], block))
        if self._database.file:
            self._shapes, self.unsaved_bytes = {}, 0

    def name(self, block: int, digest: bytes | None) -> None:
        query = "UPDATE blocks SET digest = ?1, proof = NULL WHERE id = ?2 AND digest IS NOT ?1"
        self._run(query, (digest, block))

    def find(self, digests: Collection[bytes]) -> dict[bytes, tuple[int, list[bytes]]]:
        """For each digest that some block has, the fullest, with the keys of its rows."""
        query = "SELECT id, rows FROM blocks WHERE digest = ? LIMIT 8"
        found = ((digest, self._run(query, (digest,)).fetchall()) for digest in digests)
        best = ((digest, max(each, key=lambda row: len(row[1]))) for digest, each in found if each)
        return {d: (block, [key for key, _ in split_keys(rows)]) for d, (block, rows) in best}

    def use(self, block: int) -> None:
        users, size, _ = self._entry(block)
        self._totals.unused -= size * (not users)
        self._run("UPDATE blocks SET users = users + 1 WHERE id = ?", (block,))

    def is_shared(self, block: int) -> bool:
        return self._entry(block)[0] > 1

    def keys_if_unshared(self, block: int) -> set[bytes]:
        """Of its rows, from the index alone."""
        keys = self._database.one("SELECT rows FROM blocks WHERE id = ? AND users = 1", block)
        return {key for key, _ in split_keys(keys)} if isinstance(keys, bytes) else set()

    def release(self, block: int, unused_since: float | None = None) -> None:
        """With a time, it stays for reuse even if this was its last user."""
        users, size, digest = self._entry(block)
        if users > 1 or (digest and unused_since is not None):
            query = "UPDATE blocks SET users = users - 1, unused_since = ? WHERE id = ?"
            self._run(query, (unused_since, block))
            self._totals.unused += size * (users == 1)
        else:
            self._free(block, size)

    def free_unused(self, most: int, before: float) -> int:
        """The oldest first. Returns how many."""
        query = "SELECT id, size FROM blocks WHERE users = 0 AND unused_since <= ?"
        found = self._run(f"{query} ORDER BY unused_since LIMIT ?", (before, most)).fetchall()
        for block, size in found:
            self._totals.unused -= size
            self._free(block, size)
        return len(found)

    def _free(self, block: int, size: int) -> None:
        self._run("DELETE FROM blocks WHERE id = ?", (block,))
        self.payloads.delete(block)
        self._totals.stored, self._totals.items = self._totals.stored - size, self._totals.items - 1
        self.unsaved_bytes -= _payload(self._unsaved.pop(block, {}))
        self._shapes.pop(block, None)

    def _entry(self, block: int) -> tuple[int, int, bytes | None]:
        query = "SELECT users, size, digest FROM blocks WHERE id = ?"
        found = self._run(query, (block,)).fetchone()
        if not (found and isinstance(found[0], int) and isinstance(found[1], int)):
            raise Damaged("a block is missing")
        return found[0], found[1], found[2]


def _payload(symbols: Symbols) -> int:
    return len(symbols) and len(symbols) * next(iter(symbols.values())).payload


def _matches(padded: bytes | memoryview, size: int, digest: bytes) -> bool:
    view = memoryview(padded)
    return sha256(view[:size]).digest() == digest[:32] and not any(view[size:])


def _encoded(symbols: Symbols) -> bytes:
    """Source rows come first, so that a whole generation lies in one piece."""
    keys = sorted(symbols, key=lambda key: (len(key), key))
    ordered = [symbols[key] for key in keys]
    directory = join_keys(
        keys, (data.wire[data.start : data.start + data.chunks] for data in ordered)
    )
    payloads = (data.content[data.chunks :] for data in ordered)
    return b"".join((len(directory).to_bytes(4), directory, *payloads))


def symbols_of(stored: Stored, chunks: int) -> dict[bytes, Data]:
    if stored.file:
        return _cut(_sources(chunks)[4:], memoryview(stored.data), chunks)
    return _decoded(stored.data, chunks)


def _decoded(data: bytes, chunks: int) -> dict[bytes, Data]:
    start = _HEAD + int.from_bytes(data[8:_HEAD])
    return _cut(data[_HEAD:start], memoryview(data)[start:], chunks)


def _cut(keys: bytes, view: memoryview, chunks: int) -> dict[bytes, Data]:
    directory = list(split_keys(keys, chunks))
    size = len(view) // (len(directory) or 1)
    return {
        key: Data(gev + view[at * size : (at + 1) * size], b"", 0, chunks + size, chunks)
        for at, (key, gev) in enumerate(directory)
    }


@cache
def _sources(chunks: int) -> bytes:
    """The start of the data, after its checksum, of a block with just the source rows."""
    rows = range(chunks)
    directory = join_keys((bytes([n]) for n in rows), (unit_gev(n, chunks) for n in rows))
    return len(directory).to_bytes(4) + directory


def _sources_in(data: bytes, chunks: int) -> memoryview | None:
    """If it has just the source rows."""
    head = _sources(chunks)
    return memoryview(data)[8 + len(head) :] if data.startswith(head, 8) else None


def _plain_in(data: bytes, chunks: int) -> bytes | memoryview | None:
    if sources := _sources_in(data, chunks):
        return sources
    has_enough = int.from_bytes(data[8:_HEAD]) >= len(_sources(chunks)) - 4
    return _plain_of(_decoded(data, chunks), chunks) if has_enough else None


@cache
def _source_gevs(chunks: int) -> frozenset[bytes]:
    return frozenset(mds.gevs(chunks)[:chunks])


def _plain_of(symbols: Symbols, chunks: int) -> bytes | None:
    decoder = Decoder(chunks, _source_gevs(chunks))
    for data in list(symbols.values()) if len(symbols) >= chunks else ():
        if decoder.add(data.content) and not decoder.missing:
            return decoder.decode()
    return None
