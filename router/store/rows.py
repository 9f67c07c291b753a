"""The store of coded rows: the event loop's side of the cache in `router/cache/`.

It asks the cache for one generation at a time and keeps the last few, since each is wanted m times
in quick succession. Symbols and hits go the other way in batches.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from cachetools import FIFOCache

from ndnweave.coding import mds
from ndnweave.coding.codec import Recoder, unit_gev
from ndnweave.coding.layout import Layout
from ndnweave.faces.face import Face
from ndnweave.router.cache.blocks import gev_key
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.database import Database
from ndnweave.router.cache.intake import Arrival, Hit
from ndnweave.router.cache.rows import Held, PlannedRows
from ndnweave.router.deferred import Deferred, Work, result
from ndnweave.router.store.base import Found, Pending, Store
from ndnweave.router.store.hot import HotAnswers
from ndnweave.router.store.worker import Job, Revision, Worker
from ndnweave.router.tables.flows import FlowEntry, Symbol
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, coded_data

_HELD_BYTES, _ENTRY_BYTES = 24 << 20, 300
"""Of the generations that stay read: more than all readers' windows cut into."""
_BATCH, _AT_ONCE = 64, 8
"""Generations, and changes of versions, in one job of a few milliseconds."""
_BUSY_BYTES, _FULL_BYTES = 16 << 20, 128 << 20
"""That wait for the disk. Past the first the router's own fetches pause, and past the second
symbols are not cached."""
_LAYOUTS_KEPT = 10_000
"""More than the fetches that can be under way through one router."""

T = TypeVar("T")
Place = tuple[bytes, int]
"""A versioned name and a generation."""


class _Generation:
    """The symbols that the cache has of one generation, by their rows' keys."""

    __slots__ = ("chunks", "recoder", "symbols")

    def __init__(self, held: Held) -> None:
        self.chunks = held.layout.chunks if held.layout else 0
        self.symbols: dict[bytes, Data] = held.symbols  # type: ignore[assignment]
        self.recoder: Recoder | None = None

    def named(self, key: bytes, name: bytes) -> Data:
        """The next to ask will probably use this name too."""
        data = self.symbols[key]
        if name and data.name != name:
            data = self.symbols[key] = coded_data(name, data.content, data.chunks)
        return data


_NOTHING = _Generation(Held(None, {}, ()))
_MISS = Pending[_Generation]()
_MISS.end(None, 0.0)


class RowStore(Store):
    """A row is one coded symbol of each generation. `call` is the way to all else in the cache."""

    def __init__(self) -> None:
        self.worker = Worker(Cache(Database()), self._on_change)
        self.on_restart: list[Callable[[], None]] = []
        """Each is called when the cache has gone back to its last commit."""
        self.housekeeping = Deferred()
        self.is_on_path = False
        """Whether it caches on the path, and serves whoever passes."""
        self.capacity = self.hit_bytes = self._held_bytes = self._unwritten_bytes = 0
        self.layouts = FIFOCache[bytes, Layout](_LAYOUTS_KEPT)
        self.clock_offset = 0.0
        """What turns `now` into seconds since the epoch."""
        self._plan: dict[bytes, PlannedRows] = {}
        self.hot = HotAnswers()
        self._held: dict[Place, _Generation] = {}
        self._loading: dict[Place, Pending[_Generation]] = {}
        self._writing: dict[Place, int] = {}
        """How many arrivals of each the cache has yet to take."""
        self._batch: list[Arrival | Hit] = []
        self._has_worked, self._next_second = False, 0.0

    @property
    def cache(self) -> Cache:
        """Its counters may be read at any time. All else needs `call`."""
        return self.worker.cache

    @property
    def is_busy(self) -> bool:
        """Whether the router's own fetches should pause."""
        return self._unwritten_bytes > _BUSY_BYTES or self.is_stalled

    @property
    def is_stalled(self) -> bool:
        """Then all lookups miss, so storing what passes would keep the disk behind for ever."""
        return self.worker.is_stalled

    def keep_in(self, database: Database) -> None:
        self.worker = Worker(Cache(database), self._on_change)

    def call(self, job: Job[T], *, is_optional: bool = False) -> Pending[T]:
        """It sees all that has been written before. An optional one gives up if the disk stalls."""
        if self._batch and (self._writing or not is_optional):
            self.flush()
        self._has_worked = True
        return self.worker.call(job, is_optional=is_optional)

    def for_each(self, job: Callable[..., object], arguments: Iterable[tuple[Any, ...]]) -> Work:
        """A small job many times, a few in each step."""

        def run(some: list[tuple[Any, ...]], cache: Cache) -> None:
            for each in some:
                job(cache, *each)

        left = iter(arguments)
        while some := list(islice(left, _AT_ONCE)):
            yield self.call(partial(run, some))

    def tick(self, now: float) -> None:
        self.worker.tick(now)
        if (
            self._has_worked or self._batch or now >= self._next_second
        ) and not self.housekeeping.queue:
            self._next_second = now + 1
            self.housekeeping.add(self._keep_house())

    # Reading.

    def lookup(self, face: Face, interest: Interest, now: float) -> Found:
        """A numbered row, a GEV, or for a sequence number any row in that slot."""
        request = names.request_of(interest.prefix)
        if not (self.is_on_path or request.kind == names.HELD) or interest.segment < 0:
            return None
        place = request.versioned, interest.segment
        if (held := self._held.get(place)) is None:
            return self._load(place).map(partial(self._serve, place, request, interest.name))
        return None if held is _NOTHING else self._serve(place, request, interest.name, held)

    def find(self, versioned: bytes, gev: bytes, generation: int, name: bytes) -> Found:
        """The symbol with a GEV, in a packet of that name."""
        place = versioned, generation
        if (held := self._held.get(place)) is None:
            return self._load(place).map(partial(self._with_gev, place, gev, name))
        return None if held is _NOTHING else self._with_gev(place, gev, name, held)

    def read(self, row: Symbol, generation: int, name: bytes = b"") -> Found:
        """A symbol of a flow entry's row. With a `name`, in a packet of that name."""
        if (held := self._held.get(place := (row.flow.versioned, generation))) is None:
            return self._load(place).map(partial(self._of_row, row.key, name))
        return self._of_row(row.key, name, held)

    def on_run(self, versioned: bytes, generations: range, chunks: int, payload: int) -> None:
        """Whole generations have been served. That counts as a fetch of their source rows."""
        self.hit_bytes += payload
        self._add(Hit(versioned, generations[0], set(range(chunks)), len(generations)))

    def _on_hit(self, place: Place, number: int) -> None:
        last = self._batch[-1] if self._batch else None
        if (
            type(last) is Hit
            and last[:2] == place
            and number not in last.rows
            and last.generations == 1
        ):
            last.rows.add(number)
        else:
            self._add(Hit(*place, {number}))

    # Writing.

    def fill(self, row: Symbol, generation: int, data: Data) -> None:
        """A symbol of a planned row. Others come by `admission.py`."""
        self.write(row.flow.versioned, row.flow.layout, generation, row.key, data, None)

    def write(
        self,
        versioned: bytes,
        layout: Layout,
        generation: int,
        key: bytes,
        data: Data,
        distance: float | None,
    ) -> None:
        if self._unwritten_bytes > _FULL_BYTES:
            return
        self._unwritten_bytes += len(data.wire)
        last, place = self._batch[-1] if self._batch else None, (versioned, generation)
        if (
            type(last) is Arrival
            and last[:2] == place
            and last.distance == distance
            and key not in last.symbols
        ):
            last.symbols[key] = data
            if len(last.symbols) == layout.chunks:
                self.flush()
        else:
            self._held.pop(place, None)
            self._loading.pop(place, None)
            self._writing[place] = self._writing.get(place, 0) + 1
            self._add(Arrival(versioned, generation, {key: data}, layout, distance))

    def flush(self) -> None:
        def on_taken(_: None, now: float) -> None:
            self._unwritten_bytes -= size
            for place in places:
                if left := self._writing.pop(place) - 1:
                    self._writing[place] = left

        batch, self._batch = self._batch, []
        arrivals = [event for event in batch if type(event) is Arrival]
        places = [(arrival.versioned, arrival.generation) for arrival in arrivals]
        size = sum(len(data.wire) for arrival in arrivals for data in arrival.symbols.values())
        self.call(lambda cache: cache.take(batch), is_optional=not arrivals).then(on_taken)

    # Configuring.

    def configure(self, capacity: int | None, is_on_path: bool) -> None:
        self.capacity, self.is_on_path = self.capacity if capacity is None else capacity, is_on_path
        self.call(lambda cache: cache.configure(capacity, is_on_path))

    def place(self, capacity: int, flows: Iterable[FlowEntry]) -> Work:
        """Plan the rows of these flows, in steps. Those that are here already are adopted."""
        before, self._plan = self._plan, {}
        changes: dict[bytes, PlannedRows | None] = {}
        for flow in (flow for flow in flows if flow.rows):
            keys, spec = frozenset(row.key for row in flow.rows), flow.spec
            rows = PlannedRows(flow.layout, keys, spec.protect is not None, spec.stamp)
            self._plan[flow.versioned], old = rows, before.pop(flow.versioned, None)
            changes |= {flow.versioned: rows} if old is None or old[1:] != rows[1:] else {}
            yield None
        yield from self.for_each(Cache.place, (changes | dict.fromkeys(before)).items())
        self.configure(capacity, self.is_on_path)

    def _keep_house(self) -> Work:
        def step(now: float) -> Job[bool]:
            return lambda cache: cache.keep_house(now, now + self.clock_offset)

        while (yield from result(self.call(step(self.worker.now)))):
            pass
        self._has_worked = bool(self.worker.submit and self.cache.rows.unverified)

    def _add(self, event: Arrival | Hit) -> None:
        if len(self._batch) >= _BATCH:
            self.flush()
        self._batch.append(event)

    def _load(self, place: Place) -> Pending[_Generation]:
        def on_read(found: Held | None, now: float) -> None:
            is_current = self._loading.get(place) is pending
            held = _Generation(found) if found and found.symbols else _NOTHING
            if is_current:
                del self._loading[place]
            if found and found.layout:
                self.layouts[place[0]] = found.layout
            if found and is_current:
                self._keep(place, held, found.absent)
            pending.end(held, now)

        if not (self.capacity or self.cache.database.totals.stored):
            return _MISS
        if place in self._loading:
            return self._loading[place]
        pending = self._loading[place] = Pending()
        self.call(lambda cache: cache.rows.read(*place), is_optional=True).then(on_read)
        return pending

    def _keep(self, place: Place, held: _Generation, absent: Iterable[int]) -> None:
        if self._held_bytes > _HELD_BYTES:
            self._held, self._held_bytes = {}, 0
        found = dict.fromkeys(((place[0], generation) for generation in absent), _NOTHING)
        found[place] = held
        for unwritten in self._writing.keys() & found.keys() if self._writing else ():
            del found[unwritten]
        self._held |= found
        self._held_bytes += len(found) * _ENTRY_BYTES
        self._held_bytes += sum(len(data.wire) for data in held.symbols.values())

    def _on_change(self, before: Revision, after: Revision) -> None:
        self._held, self._held_bytes = {}, 0
        if before[:2] != after[:2]:
            self.hot.doubt(None)
        for callback in self.on_restart if before.starts != after.starts else ():
            callback()

    def _of_row(self, key: bytes, name: bytes, held: _Generation) -> Data | None:
        if key not in held.symbols:
            return None
        self.hit_bytes += (data := held.named(key, name)).end - data.start - data.chunks
        return data

    def _serve(
        self, place: Place, request: names.Request, name: bytes, held: _Generation
    ) -> Data | None:
        chunks, sequence = held.chunks, request.sequence
        if 0 <= sequence < chunks:
            if (key := bytes([sequence])) not in held.symbols:
                in_slot = (k for k in held.symbols if len(k) == 1 and k[0] % chunks == sequence)
                if not (key := next(in_slot, b"")):
                    return self._with_gev(place, unit_gev(sequence, chunks), name, held)
            self._on_hit(place, key[0])
            return self._of_row(key, name, held)
        if request.kind == names.HELD and chunks:
            return self._with_gev(place, mds.gevs(chunks)[request.argument[0]], name, held)
        return self._with_gev(place, request.argument * (request.kind == names.GEV), name, held)

    def _with_gev(self, place: Place, gev: bytes, name: bytes, held: _Generation) -> Data | None:
        """With rank m, a cache can make any symbol."""
        symbols, chunks = held.symbols, held.chunks
        if not symbols or len(gev) != chunks:
            return None
        if (data := self._of_row(key := gev_key(gev), name, held)) is None:
            if held.recoder is None and len(symbols) >= chunks:
                held.recoder = Recoder.of([data.content for data in symbols.values()], chunks)
            if held.recoder is None:
                return None
            self.hit_bytes += (data := coded_data(name, held.recoder.symbol(gev), chunks)).payload
        self._on_hit(place, key[0] if len(key) == 1 else 0)
        return data
