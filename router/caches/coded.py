"""The coded cache: the rows that the plan places here, and in the other room rows that passed."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator

from ndnweave.caching.first_use import FirstUse
from ndnweave.coding import mds
from ndnweave.coding.codec import Decoder, encode, split, unit_gev
from ndnweave.coding.layout import Layout
from ndnweave.router.caches.rows import DiskRow, MemoryRow, Row, RowFolder
from ndnweave.router.tables.flows import FlowEntry, Symbol
from ndnweave.wire import names
from ndnweave.wire.packets import Data, coded_data

_DECODED = 8
"""Generations, since each is wanted m times in quick succession."""


class Holding:
    """The rows of one version of a content."""

    __slots__ = ("base", "by_slot", "layout", "rows")

    def __init__(self, base: bytes, layout: Layout) -> None:
        self.base, self.layout = base, layout
        self.rows: dict[bytes, Row] = {}
        """By stem."""
        self.by_slot: dict[int, list[Row]] = {}

    def add(self, row: Row) -> Row:
        self.rows[row.stem] = row
        if row.number is not None:
            self.by_slot.setdefault(row.number % self.layout.chunks, []).append(row)
        return row

    def remove(self, row: Row) -> None:
        del self.rows[row.stem]
        if row.number is not None:
            self.by_slot[row.number % self.layout.chunks].remove(row)

    def unplanned(self) -> list[Row]:
        return [row for row in self.rows.values() if not row.is_planned]


class CodedCache:
    """A row is one coded symbol of each generation. Capacity counts the payload that is held, so a
    planned row takes its room only as it fills."""

    def __init__(self, on_gone: Callable[[bytes], None]) -> None:
        """`on_gone` is told of each version that no longer has a row here."""
        self._on_gone = on_gone
        self.undescribed: dict[bytes, None] = {}
        """Versions with a new whole row, which may lack their description."""
        self.watched: dict[bytes, None] = {}
        self.has_news = False
        """Whether the whole rows of a watched version may have changed."""
        self.damaged: set[bytes] = set()
        """Watched versions that have lost a symbol."""
        self.policy: FirstUse[bytes] = FirstUse(self._shed)
        self.keeps_passing = False
        """Whether it caches on first use, and serves whoever passes."""
        self.holdings: dict[bytes, Holding] = {}
        """By versioned name."""
        self._planned: dict[bytes, Row] = {}
        self._folder: RowFolder | None = None
        self._decoded: OrderedDict[tuple[bytes, int], list[memoryview]] = OrderedDict()

    def keep_in(self, folder: RowFolder) -> None:
        """The rows of an earlier run are unplanned until a plan has them."""
        self._folder = folder
        for row in folder.rows():
            base = names.request_of(row.stem).base
            self.holdings.setdefault(base, Holding(base, row.layout)).add(row)
            self._count(base, row, row.payload)
            self.undescribed[base] = None

    def resize(self, capacity: int) -> None:
        self.policy.capacity = capacity
        self.policy.fit()

    def place(self, capacity: int, flows: Iterable[FlowEntry]) -> None:
        """Plan the rows of these flows. Those that are here already are adopted."""
        before, self._planned = self._planned, {}
        for flow in flows:
            for symbol in flow.rows:
                holding = self._holding(flow.base, flow.layout)
                row = holding.rows.get(symbol.stem) or self._new_row(holding, symbol.stem)
                self._planned[symbol.stem] = row
                self._mark(flow.base, row, is_planned=True)
        for stem, row in before.items():
            if stem not in self._planned:
                self._mark(base := names.request_of(stem).base, row, is_planned=False)
                if not row.payload:
                    self._discard(self.holdings[base], row)
        self.resize(capacity)

    # Planned rows.

    def get(self, row: Symbol, generation: int, name: bytes = b"") -> Data | None:
        """With a `name`, in a packet of that name."""
        base = row.flow.base
        held = self._planned.get(row.stem) or self._row(base, row.stem)
        return self._read(base, held, generation, name) if held else None

    def put(self, row: Symbol, generation: int, data: Data) -> None:
        if held := self._planned.get(row.stem):
            self._write(self.holdings[row.flow.base], held, generation, data)

    def has(self, row: Symbol, generation: int) -> bool:
        return row.stem in self._planned and self._planned[row.stem].has(generation)

    def is_whole(self, row: Symbol) -> bool:
        return row.stem in self._planned and self._planned[row.stem].is_whole

    def watch(self, base: bytes) -> None:
        if base in self.holdings and base not in self.watched:
            self.watched[base], self.has_news = None, True

    # Any rows.

    def find(self, base: bytes, gev: bytes, generation: int, name: bytes) -> Data | None:
        """The symbol with a GEV."""
        holding = self.holdings.get(base)
        if holding is None or len(gev) != holding.layout.chunks:
            return None
        row = holding.rows.get(names.of_row(base, gev))
        return self._serve(holding, [row] if row else (), gev, generation, name)

    def find_for(self, base: bytes, sequence: int, generation: int, name: bytes) -> Data | None:
        """Any symbol in the slot of a sequence number."""
        holding = self.holdings.get(base)
        if holding is None or sequence >= holding.layout.chunks:
            return None
        rows, gev = holding.by_slot.get(sequence, ()), unit_gev(sequence, holding.layout.chunks)
        return self._serve(holding, rows, gev, generation, name)

    def on_passing(
        self, base: bytes, layout: Layout, generation: int, data: Data, distance: float
    ) -> None:
        """A symbol has come from a neighbour. `distance` counts only in generation 0."""
        gev = data.wire[data.start : data.start + data.chunks]
        number = mds.numbers(layout.chunks).get(gev)
        if number is None or not layout.fits(generation, data.end - data.start):
            return
        row = self._row(base, stem := names.of_row(base, gev))
        if row and row.is_planned:
            self._write(self.holdings[base], row, generation, data)
            return
        if not generation:
            self.policy.on_fetch(base, 1 << number, layout.chunk_bytes, distance)
        if not (row and row.has(generation)) and self.policy.admit(base, data.payload):
            holding = self._holding(base, layout)
            self._write(holding, row or self._new_row(holding, stem), generation, data)

    def drop(self, base: bytes, generations: Iterable[int]) -> None:
        self._decoded.clear()
        if holding := self.holdings.get(base):
            suspect = [g for g in generations if g < holding.layout.generations]
            for row in holding.rows.values():
                self._count(base, row, -sum(map(row.drop, suspect)))

    def withdraw(self, base: bytes) -> None:
        """A version has been deleted or replaced. Planned rows go with the next plan."""
        self._on_gone(base)
        if holding := self.holdings.get(base):
            self.drop(base, range(holding.layout.generations))
            for row in holding.unplanned():
                self._discard(holding, row)

    # What is here.

    def whole_rows(self, base: bytes) -> Iterator[Row]:
        """Those that have every generation."""
        if holding := self.holdings.get(base):
            yield from (row for row in holding.rows.values() if row.is_whole)

    def spare_gevs(self) -> dict[str, list[str]]:
        """Of the coded rows on disk that the plan does not have, so that it can again."""
        gevs: dict[str, list[str]] = {}
        for row in self._folder.coded.values() if self._folder else ():
            if not row.is_planned:
                request = names.request_of(row.stem)
                gevs.setdefault(names.uri(request.content), []).append(request.argument.hex())
        return gevs

    def _serve(
        self, holding: Holding, rows: Iterable[Row], gev: bytes, generation: int, name: bytes
    ) -> Data | None:
        base, layout = holding.base, holding.layout
        if not 0 <= generation < layout.generations:
            return None
        for row in rows:
            if data := self._read(base, row, generation, name):
                if not (generation or row.is_planned or row.number is None):
                    self.policy.on_fetch(base, 1 << row.number, layout.chunk_bytes, None)
                return data
        if len(holding.rows) < layout.chunks or not (sources := self._sources(holding, generation)):
            return None
        if not generation and holding.unplanned():
            number = mds.numbers(layout.chunks).get(gev, 0)
            self.policy.on_fetch(base, 1 << number, layout.chunk_bytes, None)
        return coded_data(name, encode(gev, sources), layout.chunks)

    def _sources(self, holding: Holding, generation: int) -> list[memoryview] | None:
        """With rank m, a cache can make any symbol."""
        key, chunks = (holding.base, generation), holding.layout.chunks
        if key not in self._decoded:
            rows = [row for row in holding.rows.values() if row.has(generation)]
            if len(rows) < chunks:
                return None
            decoder = Decoder(chunks)
            for row in rows:
                if decoder.missing and (data := self._read(holding.base, row, generation)):
                    decoder.add(data.content)
            if decoder.missing:
                return None
            self._decoded[key] = split(decoder.decode(), chunks)
            if len(self._decoded) > _DECODED:
                self._decoded.popitem(last=False)
        return self._decoded[key]

    def _read(self, base: bytes, row: Row, generation: int, name: bytes = b"") -> Data | None:
        data = row.get(generation)
        if data is None:
            if lost := row.drop(generation):  # it has failed its checksum
                self._count(base, row, -lost)
                self.damaged.update({base} & self.watched.keys())
        elif name and data.name != name:  # the next to ask will probably use this name too
            data = coded_data(name, data.content, data.chunks)
            row.rename(generation, data)
        return data

    def _write(self, holding: Holding, row: Row, generation: int, data: Data) -> None:
        gained = row.put(generation, data)
        self._count(holding.base, row, gained)
        if not gained:
            self._decoded.clear()
        elif row.is_whole:
            self.undescribed[holding.base] = None
        if row.is_planned:
            if len(holding.rows) > holding.layout.chunks and row.is_whole:
                whole = list(self.whole_rows(holding.base))
                if len(whole) > holding.layout.chunks and (others := holding.unplanned()):
                    self._discard(holding, others[-1])
            self.policy.fit()
        elif not row.payload:
            self._discard(holding, row)

    def _row(self, base: bytes, stem: bytes) -> Row | None:
        holding = self.holdings.get(base)
        return holding.rows.get(stem) if holding else None

    def _holding(self, base: bytes, layout: Layout) -> Holding:
        return self.holdings.get(base) or self.holdings.setdefault(base, Holding(base, layout))

    def _new_row(self, holding: Holding, stem: bytes) -> Row:
        folder, layout = self._folder, holding.layout
        return holding.add(DiskRow(folder, stem, layout) if folder else MemoryRow(stem, layout))

    def _mark(self, base: bytes, row: Row, *, is_planned: bool) -> None:
        if row.is_planned != is_planned:
            self._count(base, row, -row.payload)
            row.is_planned = is_planned
            self._count(base, row, row.payload)

    def _count(self, base: bytes, row: Row, change: int) -> None:
        if base in self.watched and (change < 0 or row.is_whole):
            self.has_news = True
        if row.is_planned:
            self.policy.planned += change
        elif change:
            self.policy.on_held(base, change)

    def _shed(self, base: bytes) -> None:
        holding = self.holdings[base]
        self._discard(holding, max(holding.unplanned(), key=lambda row: row.number or 0))

    def _discard(self, holding: Holding, row: Row) -> None:
        self._count(holding.base, row, -row.payload)
        holding.remove(row)
        row.erase()
        if not holding.rows:
            del self.holdings[holding.base]
            self.undescribed.pop(holding.base, None)
            self.watched.pop(holding.base, None)
            self._on_gone(holding.base)
