"""The replicator: fetches what lets a cache serve without the origin.

That is the signed metadata of what it holds, its protected rows, and the listings above those.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

from ndnweave.backoff import Backoff
from ndnweave.coding.codec import encode, split
from ndnweave.daemon.lifecycle import TICK
from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.generations import Generations
from ndnweave.retrieval.metadata import Assembly, announced
from ndnweave.retrieval.queries import Discovery
from ndnweave.retrieval.segments import numbered
from ndnweave.retrieval.sink import Sink
from ndnweave.router.consumer import WINDOW_BYTES
from ndnweave.router.state import State
from ndnweave.router.store.metadata import MOST_BYTES
from ndnweave.router.tables.flows import FlowEntry, Symbol
from ndnweave.wire import listing, names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import Data, coded_data
from ndnweave.wire.tlv import Malformed

_PROTECTING, _MOST_JOBS = 8, 24
"""Contents whose rows are fetched at once, and jobs in all. Each has a window of its own."""
_EACH_TICK = 50
"""Versions to look at. Each may write a file, and forwarding waits meanwhile."""
_BATCH = 4096
"""Symbols that one task fills, so that the list of a huge content's stays short."""
_RETRY = 0.5, 8.0
"""From the time that a new plan takes, to a little more than a dead link takes to show."""
_LISTINGS_SECONDS, _MOST_LISTINGS = 30.0, 1_000
"""Listings are renewed so seldom, and so few for each server, that idling stays cheap."""


class Replicator:
    """Compares the cache with the plan's protected rows, and fetches what it lacks."""

    def __init__(self, tables: State) -> None:
        self._tables, self._consumer = tables, tables.consumer
        self._cache, self._metadata = tables.cache, tables.metadata
        self._changed = tables.cache.watch()
        self._protected: dict[bytes, FlowEntry] = {}
        self._due: dict[bytes, Backoff] = {}
        """The protected versions that may lack something."""
        self._doubted: dict[bytes, set[int]] = {}
        self._running: set[bytes] = set()
        self._rate = self._free_at = self._next_listings = 0.0
        """The second is when the rate allows more."""

    def on_plan(self, rate: float) -> None:
        """`rate` bounds the bytes that it fetches in a second."""
        flows = (flow for flow in self._tables.flows.active if flow.spec.protect is not None)
        before, self._rate = self._protected, rate
        self._protected = {flow.versioned: flow for flow in flows if flow.rows}
        changed = (
            v for v, f in self._protected.items() if v in self._due or before.get(v) is not f
        )
        self._due = {versioned: Backoff(*_RETRY) for versioned in changed}
        self._doubted = {v: doubted for v, doubted in self._doubted.items() if v in self._protected}
        self._next_listings = 0.0

    def on_doubt(self, versioned: bytes, generations: list[int]) -> None:
        """Any client can report corruption, so an orphan's protected symbol stays until it is
        made anew."""
        flow = self._protected.get(versioned)
        if flow and not self._has_server(flow):
            doubted = self._doubted.setdefault(versioned, set())
            doubted.update(g for g in generations if g < flow.generations)
            self._due[versioned] = Backoff(*_RETRY)
        else:
            self._cache.drop(versioned, generations)

    def tick(self, now: float) -> None:
        for versioned in list(islice(self._changed, _EACH_TICK)):
            if self._on_change(versioned, now):
                del self._changed[versioned]
        due = (v for v, retry in self._due.items() if retry.due <= now and v not in self._running)
        for versioned in list(islice(due, _EACH_TICK)):
            if len(self._running) < _PROTECTING:
                self._start(versioned, self._protect(self._protected[versioned]), now)
        if self._protected and now >= self._next_listings:
            self._next_listings = now + _LISTINGS_SECONDS
            self._start(names.LISTING, self._list_folders(), now)

    def _on_change(self, versioned: bytes, now: float) -> bool:
        """False if it must wait its turn."""
        version = self._cache.versions.get(versioned)
        if versioned in self._protected:
            self._due.setdefault(versioned, Backoff(*_RETRY))
        elif version and version.whole and not self._keep(versioned):
            if len(self._running) >= _MOST_JOBS or not self._tables.routes.caches:
                return False
            self._start(versioned, self._fetch_and_keep(versioned), now)
        return True

    def _start(self, key: bytes, steps: Steps[None], now: float) -> None:
        if key not in self._running:
            self._running.add(key)
            self._consumer.fetcher.start(steps, now, lambda outcome: self._running.remove(key))

    # Signed metadata.

    def _keep(self, versioned: bytes) -> bool:
        signed, flow = self._metadata.get(versioned), self._protected.get(versioned)
        if signed and versioned in self._cache.versions:
            if flow is None:
                self._metadata.keep(signed)
            elif self._is_current(flow):
                self._tables.tombstones.protect(signed, flow.spec.stamp)
        return bool(signed)

    def _is_current(self, flow: FlowEntry) -> bool:
        """A plan may be older than a tombstone, or than another version that is here."""
        return not self._tables.tombstones.has_ended(flow.versioned, flow.spec.stamp)

    def _fetch_and_keep(self, versioned: bytes) -> Steps[None]:
        yield from self._fetch_metadata(names.content_of(versioned), versioned)
        self._keep(versioned)

    def _fetch_metadata(self, content: bytes, versioned: bytes = b"") -> Steps[None]:
        """Of the latest version, if that is `versioned`. The store takes the packets that pass,
        but not those that the content store had."""
        with suppress(Failure):
            metadata = yield Discovery(self._consumer.options, content, 0)
            if versioned in (b"", latest := announced(metadata)) and not self._metadata.get(latest):
                parts = Assembly(latest, metadata, MOST_BYTES)
                name_of = numbered(parts.prefix)
                yield self._consumer.segments(latest, name_of, self._store_segment, parts.count)

    def _store_segment(self, index: int, segment: Data) -> None:
        self._metadata.insert(segment, self._consumer.fetcher.now)

    def _list_folders(self) -> Steps[None]:
        """Those above protected contents, so that they can be listed without their servers."""
        above = (flow.content for flow in self._protected.values())
        parents = dict.fromkeys(names.split(content)[0] for content in above)
        folders = {folder: None for parent in parents for folder in names.prefixes(parent)}
        for server, (prefixes, is_up) in list(self._tables.routes.remote_servers.items()):
            own = (folder for folder in folders if names.overlaps(folder, prefixes))
            for folder in islice(own, _MOST_LISTINGS * is_up):
                content = folder + names.LISTING + names.generic(server.encode())
                yield from self._fetch_metadata(content)
                for versioned in self._empty_files(folder, content):
                    yield from self._fetch_metadata(names.content_of(versioned), versioned)

    def _empty_files(self, folder: bytes, content: bytes) -> Iterator[bytes]:
        """Those whose metadata is missing. They have no rows to keep it by."""
        if signed := self._metadata.get(content):
            with suppress(Malformed):
                for entry in listing.decode(signed.assembly().body()).entries:
                    if entry.is_file and not entry.size:
                        name = names.versioned(folder + names.generic(entry.name), entry.version)
                        yield from [name] * (not self._metadata.get(name))

    # Protected rows.

    def _protect(self, flow: FlowEntry) -> Steps[None]:
        """From a server while there is one, and otherwise from the other caches."""
        versioned, retry = flow.versioned, self._due[flow.versioned]
        if not self._is_current(flow):
            del self._due[versioned]
            return
        if self._has_server(flow) and not self._metadata.get(versioned):
            yield from self._fetch_metadata(flow.content, versioned)
        signed = yield from self._consumer.metadata_from_caches(versioned)
        self._keep(versioned)
        if self._has_server(flow):
            self._cache.drop(versioned, self._doubted.pop(versioned, ()))
            with suppress(Failure):
                yield from self._fill(flow)
        if signed and (lacking := dict(self._lacking(flow))):
            with suppress(Failure):
                sink = _NewRows(lacking, lambda: self._room(flow), partial(self._recode, flow))
                manifest = signed.assembly().manifest()
                yield Generations(self._consumer.options, versioned, manifest, sink)
        if self._due.get(versioned) is retry:
            retry.on_try(self._consumer.fetcher.now)
            if self._keep(versioned) and not any(self._lacking(flow)):
                del self._due[versioned]

    def _fill(self, flow: FlowEntry) -> Steps[None]:
        """Only this cache's own rows cross the links."""
        lacking = self._lacking(flow)
        wanted = (row.prefix + names.segment(at) for at, rows in lacking for row in rows)

        def take(index: int, data: Data) -> None:
            prefix, segment = names.split(data.name)
            generation = int.from_bytes(segment)
            is_right = data.content[: data.chunks] == names.request_of(prefix).argument
            if not (is_right and flow.layout.fits(generation, len(data.content))):
                raise Failure("a symbol is not the one that was asked for")
            self._cache.fill(prefix, generation, data)
            self._spend(len(data.content))
            flow.fill.obtained += 1

        room = partial(self._room, flow)
        while batch := list(islice(wanted, _BATCH)):
            yield self._consumer.segments(flow.versioned, batch.__getitem__, take, len(batch), room)

    def _recode(self, flow: FlowEntry, generation: int, rows: list[Symbol], plain: bytes) -> None:
        """A row is made only from a generation that matches its digest."""
        chunks = flow.layout.chunks
        self._spend(len(plain))
        for row in rows:
            made = encode(names.request_of(row.prefix).argument, split(plain, chunks))
            name = row.prefix + names.segment(generation)
            self._cache.fill(row.prefix, generation, coded_data(name, made, chunks))
        self._doubted.get(flow.versioned, set()).discard(generation)

    def _room(self, flow: FlowEntry) -> int:
        if self._protected.get(flow.versioned) is not flow or not self._is_current(flow):
            raise Failure("the plan has changed")
        is_free = self._free_at <= self._consumer.fetcher.now
        return max(WINDOW_BYTES, flow.layout.stride) * is_free

    def _spend(self, size: int) -> None:
        """Count bytes against the rate. A tick's unused share carries over."""
        now = self._consumer.fetcher.now
        self._free_at = max(self._free_at, now - TICK) + size / self._rate

    def _lacking(self, flow: FlowEntry) -> Iterator[tuple[int, list[Symbol]]]:
        """Generations, each with its rows that are not here or are in doubt."""
        held = {symbol: self._cache.row(flow.versioned, symbol.prefix) for symbol in flow.rows}
        doubted = self._doubted.get(flow.versioned, ())
        if doubted or not all(row and row.is_whole for row in held.values()):
            for at in range(flow.generations):
                rows = [s for s, row in held.items() if at in doubted or not (row and row.has(at))]
                if rows:
                    yield at, rows

    def _has_server(self, flow: FlowEntry) -> bool:
        hops = self._tables.routes.lookup(flow.content)
        return not flow.spec.orphan and bool(hops and (hops.in_turn or hops.is_guess))


@dataclass
class _NewRows(Sink):
    """Hands each generation on, with the rows that are to be made from it."""

    lacking: dict[int, list[Symbol]]
    allowed: Callable[[], int]
    make: Callable[[int, list[Symbol], bytes], None]

    @property
    def room(self) -> int:
        return self.allowed()

    def start(self, manifest: Manifest | None) -> Sequence[int]:
        self._left = iter(self.lacking.items())
        return list(self.lacking)

    def write(self, plain: bytes) -> None:
        self.make(*next(self._left), plain)
