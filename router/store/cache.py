"""The coded cache: the rows that the plan places here, and in the other room rows that passed."""

from collections.abc import Callable, Container, Iterable, Iterator

from cachetools import FIFOCache

from ndnweave.caching.on_path import OnPathPolicy
from ndnweave.coding import mds
from ndnweave.coding.codec import Recoder, unit_gev
from ndnweave.coding.layout import Layout
from ndnweave.faces.face import Face
from ndnweave.router.store.base import Found, Store
from ndnweave.router.store.folder import CacheFolder
from ndnweave.router.store.rows import DiskRow, MemoryRow, Row, rows_in
from ndnweave.router.tables.flows import FlowEntry, Symbol
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, coded_data

_RECODED = 8
"""Generations that stay read, since each is wanted m times in quick succession."""


class CachedVersion:
    """The rows of one version of a content."""

    __slots__ = ("by_slot", "layout", "name", "rows", "whole")

    def __init__(self, name: bytes, layout: Layout) -> None:
        self.name, self.layout = name, layout
        self.rows: dict[bytes, Row] = {}
        """By prefix."""
        self.by_slot: dict[int, list[Row]] = {}
        self.whole = 0
        """How many of them have every generation."""

    def add(self, row: Row) -> Row:
        self.rows[row.prefix] = row
        if row.number is not None:
            self.by_slot.setdefault(row.number % self.layout.chunks, []).append(row)
        return row

    def remove(self, row: Row) -> None:
        del self.rows[row.prefix]
        if row.number is not None:
            self.by_slot[row.number % self.layout.chunks].remove(row)

    def evictable(self) -> list[Row]:
        return [row for row in self.rows.values() if not row.is_pinned]

    def whole_numbers(self) -> list[int]:
        return [r.number for r in self.rows.values() if r.number is not None and r.is_whole]


class RowStore(Store):
    """The store of rows. A row is one coded symbol of each generation.

    Capacity counts the payload that is held, so a planned row takes its room only as it fills.
    `policy` says which other rows stay. Protected rows are never evicted: rather than lose one
    before it is in place elsewhere, the store exceeds its capacity.
    """

    def __init__(self, on_gone: Callable[[bytes], None]) -> None:
        """`on_gone` is told of each version that no longer has a row here."""
        self._on_gone = on_gone
        self.policy = OnPathPolicy[bytes](self._shed)
        self.is_on_path = False
        """Whether it caches on the path, and serves whoever passes."""
        self.versions: dict[bytes, CachedVersion] = {}
        self.hit_bytes = self.whole_rows = self.whole_versions = 0
        """The last counts the versions that have a whole row."""
        self.folder: CacheFolder | None = None
        self.capacity = 0
        self.room: int | None = None
        """What its disk holds, while that is less."""
        self.unverified: dict[bytes, None] = {}
        """The versions that wait for a check of their files."""
        self._planned: dict[bytes, tuple[CachedVersion, Row]] = {}
        self._watchers: list[dict[bytes, None]] = []
        self._recoders = FIFOCache[tuple[bytes, int], Recoder](_RECODED)

    def keep_in(self, folder: CacheFolder, protected: Container[bytes]) -> None:
        """The rows of an earlier run are unplanned until a plan has them, but stay protected."""
        self.folder = folder
        for row in rows_in(folder):
            version = self._version(names.request_of(row.prefix).versioned, row.layout)
            row.is_protected = version.name in protected and row.number is not None
            self.unverified |= {} if row.is_verified else {version.name: None}
            self._count(version, version.add(row), 0)
            self.touch(version.name)

    def watch(self) -> dict[bytes, None]:
        """From now on it gains each version whose whole rows change. The caller takes them out."""
        self._watchers.append({})
        return self._watchers[-1]

    def touch(self, versioned: bytes) -> None:
        for changed in self._watchers:
            changed[versioned] = None

    # Reading.

    def lookup(self, face: Face, interest: Interest, now: float) -> Found:
        """A numbered row, a GEV, or for a sequence number any row in that slot."""
        request, generation = names.request_of(interest.prefix), interest.segment
        version = self.versions.get(request.versioned)
        if version is None or not (self.is_on_path or request.kind == names.HELD):
            return None
        chunks, sequence = version.layout.chunks, request.sequence
        if 0 <= sequence < chunks:
            rows, gev = version.by_slot.get(sequence, ()), unit_gev(sequence, chunks)
            return self._serve(version, rows, gev, generation, interest.name)
        gev = mds.gevs(chunks)[request.argument[0]] if request.kind == names.HELD else b""
        gev = request.argument if request.kind == names.GEV else gev
        return self.find(version.name, gev, generation, interest.name)

    def find(self, versioned: bytes, gev: bytes, generation: int, name: bytes) -> Found:
        """The symbol with a GEV, in a packet of that name."""
        version = self.versions.get(versioned)
        if version is None or len(gev) != version.layout.chunks:
            return None
        row = version.rows.get(names.of_row(versioned, gev))
        return self._serve(version, [row] if row else (), gev, generation, name)

    def read(self, row: Symbol, generation: int, name: bytes = b"") -> Found:
        """A symbol of a flow entry's row. With a `name`, in a packet of that name."""
        version = self.versions.get(row.flow.versioned)
        if version is None or row.prefix not in version.rows:
            return None
        if data := self._read(version, version.rows[row.prefix], generation, name):
            self.hit_bytes += data.end - data.start - data.chunks
        return data

    def row(self, versioned: bytes, prefix: bytes) -> Row | None:
        version = self.versions.get(versioned)
        return version.rows.get(prefix) if version else None

    # Writing.

    def fill(self, prefix: bytes, generation: int, data: Data) -> None:
        """A symbol of a planned row. Others come by `admission.py`."""
        version, row = self._planned.get(prefix) or (None, None)
        has_room = self.policy.planned + data.payload <= self.policy.capacity
        if version and row and (has_room or row.is_assigned or row.has(generation)):
            self._write(version, row, generation, data)

    def write(
        self, versioned: bytes, layout: Layout, prefix: bytes, generation: int, data: Data
    ) -> None:
        if prefix in self._planned:
            self.fill(prefix, generation, data)
        else:
            version = self._version(versioned, layout)
            self._write(version, self._row(version, prefix), generation, data)

    def resize(self, capacity: int) -> None:
        self.capacity = capacity
        self.policy.capacity = capacity if self.room is None else min(capacity, self.room)
        self.policy.fit()

    def place(self, capacity: int, flows: Iterable[FlowEntry]) -> Iterator[None]:
        """Plan the rows of these flows, in steps. Those that are here already are adopted."""
        unwanted = self._planned.copy()
        for flow in flows:
            for symbol in flow.rows:
                if not unwanted.pop(symbol.prefix, None):
                    version = self._version(flow.versioned, flow.layout)
                    self._planned[symbol.prefix] = version, self._row(version, symbol.prefix)
                version, row = self._planned[symbol.prefix]
                self._mark(version, row, True, flow.spec.protect is not None, row.is_protected)
            yield
        while unwanted:
            version, row = self._planned.pop(unwanted.popitem()[0])
            self._mark(version, row, False, False, row.is_protected and row.payload > 0)
            if not row.payload:
                self._erase(version, row)
            yield
        self.resize(capacity)

    def protect(self, versioned: bytes) -> None:
        """Its signed metadata is here, so the rows that are to protect it now do."""
        version = self.versions[versioned]
        for row in version.rows.values():
            self._mark(
                version, row, row.is_planned, row.is_assigned, row.is_protected | row.is_assigned
            )
            if row.is_protected and row.is_whole and not row.is_verified:
                self.unverified[versioned] = None

    def on_described(self, versioned: bytes) -> None:
        """Its signed metadata has been written anew, and must be verified with its rows."""
        for row in self.versions[versioned].rows.values() if self.folder else ():
            row.is_verified = False
        self.touch(versioned)

    def release(self, versioned: bytes, numbers: Container[int | None]) -> bool:
        """Let these rows be evicted, unless they are assigned. Says whether any stays protected."""
        if (version := self.versions.get(versioned)) is None:
            return False
        for row in version.rows.values():
            if row.number in numbers and not row.is_assigned:
                self._mark(version, row, row.is_planned, False, False)
        self.policy.fit()
        return any(row.is_protected for row in version.rows.values())

    def on_damage(self, version: CachedVersion, row: Row, generations: list[int]) -> None:
        before = row.payload
        for generation in generations:
            row.drop(generation)
        self._count(version, row, before)
        if not row.payload:  # with its file, whose header may be damaged too
            self._erase(version, row)

    def drop(self, versioned: bytes, generations: Iterable[int]) -> None:
        if version := self.versions.get(versioned):
            suspect = [g for g in generations if g < version.layout.generations]
            for row in version.rows.values():
                before = row.payload
                for generation in suspect:
                    self._recoders.pop((versioned, generation), None)
                    row.drop(generation)
                self._count(version, row, before)

    def withdraw(self, versioned: bytes) -> None:
        """A version is deleted or replaced. Its planned rows stay, empty, until the next plan."""
        self._on_gone(versioned)
        if version := self.versions.get(versioned):
            self._recoders.clear()
            for row in list(version.rows.values()):
                self._erase(version, row)

    def _serve(
        self, version: CachedVersion, rows: Iterable[Row], gev: bytes, generation: int, name: bytes
    ) -> Data | None:
        layout = version.layout
        if not 0 <= generation < layout.generations:
            return None
        for row in rows:
            if data := self._read(version, row, generation, name):
                number = None if generation or row.is_pinned else row.number
                break
        else:
            made = len(version.rows) >= layout.chunks and self._recoder(version, generation)
            if not made:
                return None
            data = coded_data(name, made.symbol(gev), layout.chunks)
            is_counted = not generation and version.evictable()
            number = mds.numbers(layout.chunks).get(gev, 0) if is_counted else None
        if number is not None:
            self.policy.on_fetch(version.name, 1 << number, layout.chunk_bytes, None)
        self.hit_bytes += data.end - data.start - data.chunks
        return data

    def _recoder(self, version: CachedVersion, generation: int) -> Recoder | None:
        """With rank m, a cache can make any symbol."""
        key, chunks = (version.name, generation), version.layout.chunks
        if key in self._recoders:
            return self._recoders[key]
        rows = [row for row in version.rows.values() if row.has(generation)]
        read = (self._read(version, row, generation) for row in rows)
        if len(rows) >= chunks and (made := Recoder.of((d.content for d in read if d), chunks)):
            return self._recoders.setdefault(key, made)
        return None

    def _read(
        self, version: CachedVersion, row: Row, generation: int, name: bytes = b""
    ) -> Data | None:
        data = row.get(generation)
        if data is None:
            if row.has(generation) and row.is_verified:  # it may have failed its checksum
                row.is_verified = False
                self.touch(version.name)
            self.unverified |= {version.name: None} if row.has(generation) else {}
        elif name and data.name != name:  # the next to ask will probably use this name too
            data = coded_data(name, data.content, data.chunks)
            row.rename(generation, data)
        return data

    def _write(self, version: CachedVersion, row: Row, generation: int, data: Data) -> None:
        before = row.payload
        row.put(generation, data)
        self._count(version, row, before)
        if row.payload == before:  # a doubted symbol has been made anew
            self._recoders.pop((version.name, generation), None)
        if row.is_protected and row.is_whole and not row.is_verified:
            self.unverified[version.name] = None
            self.touch(version.name)
        if row.is_pinned:
            if version.whole > version.layout.chunks and (others := version.evictable()):
                self._erase(version, others[-1])
            self.policy.fit()
        elif not row.payload:
            self._erase(version, row)

    def _version(self, name: bytes, layout: Layout) -> CachedVersion:
        if name not in self.versions:
            self.versions[name] = CachedVersion(name, layout)
        return self.versions[name]

    def _row(self, version: CachedVersion, prefix: bytes) -> Row:
        folder, layout = self.folder, version.layout
        return version.rows.get(prefix) or version.add(
            DiskRow(folder, prefix, layout) if folder else MemoryRow(prefix, layout)
        )

    def _mark(
        self, version: CachedVersion, row: Row, planned: bool, assigned: bool, protected: bool
    ) -> None:
        if (row.is_planned, row.is_assigned, row.is_protected) == (planned, assigned, protected):
            return
        was_pinned = row.is_pinned
        row.is_planned, row.is_assigned, row.is_protected = planned, assigned, protected
        if moved := row.payload * (row.is_pinned - was_pinned):
            self.policy.planned += moved
            self.policy.on_held(version.name, -moved)
        if row.payload:
            self.touch(version.name)

    def _count(self, version: CachedVersion, row: Row, before: int) -> None:
        """A row's payload has changed from `before`."""
        if not (change := row.payload - before):
            return
        if row.is_pinned:
            self.policy.planned += change
        else:
            self.policy.on_held(version.name, change)
        size = version.layout.chunk_bytes
        if (whole := (row.payload == size) - (before == size)) or change < 0:
            self.whole_versions += bool(version.whole + whole) - bool(version.whole)
            version.whole, self.whole_rows = version.whole + whole, self.whole_rows + whole
            self.touch(version.name)

    def _shed(self, versioned: bytes) -> None:
        version = self.versions[versioned]
        self._erase(version, max(version.evictable(), key=lambda row: row.number or 0))

    def _erase(self, version: CachedVersion, row: Row) -> None:
        before = row.payload
        row.erase()
        self._count(version, row, before)
        row.is_protected = False
        if not row.is_planned:
            version.remove(row)
        if not version.rows:
            del self.versions[version.name]
            self._on_gone(version.name)
