"""The replicator: fetches what lets a cache serve without the origin.

That is the signed metadata of what it holds, its protected rows, and the listings above those.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

from cachetools import FIFOCache

from ndnweave.backoff import Backoff
from ndnweave.coding.codec import encode, split
from ndnweave.daemon.lifecycle import TICK
from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.generations import Generations
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.retrieval.sink import Sink
from ndnweave.router.cache.intake import PAGE
from ndnweave.router.cache.inventory import Listed
from ndnweave.router.consumer import WINDOW_BYTES
from ndnweave.router.state import State
from ndnweave.router.tables.flows import FlowEntry
from ndnweave.wire import listing, names
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import Data, coded_data
from ndnweave.wire.tlv import Malformed

_PROTECTING, _MOST_JOBS = 8, 24
"""Contents whose rows are fetched at once, and jobs in all. Each has a window of its own."""
_EACH_TICK = 50
"""Versions to start on. In memory, forwarding waits for those that lack nothing."""
_MOST_UNDESCRIBED = 10_000
"""Versions that wait for their metadata. The others turn up again in the next snapshot."""
_RETRY = 0.5, 8.0
"""From the time that a new plan takes, to a little more than a dead link takes to show."""
_LISTINGS_SECONDS, _MOST_LISTINGS = 30.0, 1_000
"""Listings are renewed so seldom, and so few for each server, that idling stays cheap."""

Lacking = dict[int, list[bytes]]
"""For some generations, in order, the keys of rows."""


class Replicator:
    """Compares the cache with the plan's protected rows, and fetches what it lacks."""

    def __init__(self, tables: State) -> None:
        self._tables, self._consumer = tables, tables.consumer
        self._cache, self._metadata = tables.cache, tables.metadata
        self._protected: dict[bytes, FlowEntry] = {}
        self._due: dict[bytes, Backoff] = {}
        """The protected versions that may lack something."""
        self._ready = deque[bytes]()
        """Those of them that are to start before the next tick, as others end."""
        self._undescribed = FIFOCache[bytes, None](_MOST_UNDESCRIBED)
        self._doubted: dict[bytes, set[int]] = {}
        self._running: set[bytes] = set()
        self._rate = self._free_at = self._next_listings = 0.0
        """The second is when the rate allows more."""
        self._is_starting = False
        tables.cache.on_restart.append(self.check_all)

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

    def on_listed(self, listed: Listed) -> None:
        """A version has changed in the cache."""
        if listed.versioned in self._protected:
            self._due.setdefault(listed.versioned, Backoff(*_RETRY))
        elif listed.lacks_metadata:
            self._undescribed[listed.versioned] = None

    def on_doubt(self, versioned: bytes, generations: list[int]) -> None:
        """Any client can report corruption, so an orphan's protected symbol stays until it is
        made anew."""
        flow = self._protected.get(versioned)
        if flow and not self._has_server(flow):
            doubted = self._doubted.setdefault(versioned, set())
            doubted.update(g for g in generations if g < flow.generations)
            self._due[versioned] = Backoff(*_RETRY)
        else:
            self._drop(versioned, generations)

    def tick(self, now: float) -> None:
        room = (_MOST_JOBS - len(self._running)) * bool(self._tables.routes.caches)
        for versioned in list(islice(self._undescribed, max(0, room))):
            del self._undescribed[versioned]
            self._start(versioned, self._describe(versioned), now)
        due = (v for v, retry in self._due.items() if retry.due <= now and v not in self._running)
        self._ready = deque(islice(due, _EACH_TICK))
        self._start_ready(now)
        if self._protected and now >= self._next_listings:
            self._next_listings = now + _LISTINGS_SECONDS
            self._start(names.LISTING, self._list_folders(), now)

    def check_all(self) -> None:
        self._due = {versioned: Backoff(*_RETRY) for versioned in self._protected}
        self._next_listings = 0.0

    def _drop(self, versioned: bytes, generations: Iterable[int]) -> None:
        self._cache.call(lambda cache: cache.rows.drop(versioned, generations))

    def _start_ready(self, now: float) -> None:
        if not self._is_starting:
            self._is_starting = True
            try:
                while self._ready and len(self._running) < _PROTECTING:
                    if (versioned := self._ready.popleft()) in self._due:
                        self._start(versioned, self._protect(self._protected[versioned]), now)
            finally:
                self._is_starting = False

    def _start(self, key: bytes, steps: Steps[None], now: float) -> None:
        def on_outcome(outcome: object) -> None:
            self._running.remove(key)
            self._start_ready(self._consumer.fetcher.now)

        if key not in self._running:
            self._running.add(key)
            self._consumer.fetcher.start(steps, now, on_outcome)

    # Signed metadata.

    def _describe(self, versioned: bytes) -> Steps[None]:
        if not (yield from self._consumer.call(lambda cache: cache.metadata.is_kept(versioned))):
            yield from self._consumer.fetch_metadata(names.content_of(versioned), versioned)
        if signed := (yield from self._consumer.wait(self._metadata.get(versioned))):
            yield from self._consumer.fetch_pages(signed)

    def _list_folders(self) -> Steps[None]:
        """Those above protected contents, so that they can be listed without their servers."""
        flows, parents = iter(list(self._protected.values())), dict[bytes, None]()
        while some := list(islice(flows, listing.PAGE)):
            parents |= dict.fromkeys(names.split(flow.content)[0] for flow in some)
            yield from self._consumer.pause()
        folders = {folder: None for parent in parents for folder in names.prefixes(parent)}
        for server, (prefixes, is_up) in list(self._tables.routes.remote_servers.items()):
            own = (folder for folder in folders if names.overlaps(folder, prefixes))
            for folder in islice(own, _MOST_LISTINGS * is_up):
                content = folder + names.LISTING + names.generic(server.encode())
                if signed := (yield from self._consumer.fetch_metadata(content)):
                    yield from self._describe_empty_files(folder, signed)

    def _describe_empty_files(self, folder: bytes, signed: SignedMetadata) -> Steps[None]:
        """They have no rows to keep their metadata by."""
        with suppress(Malformed):
            for page in listing.pages(signed.assembly().body()):
                for entry in (e for e in page.entries if e.is_file and not e.size):
                    content = folder + names.generic(entry.name)
                    versioned = names.versioned(content, entry.version)
                    yield from self._consumer.fetch_metadata(content, versioned)
                yield from self._consumer.pause()

    # Protected rows.

    def _protect(self, flow: FlowEntry) -> Steps[None]:
        """From a server while there is one, and otherwise from the other caches."""
        versioned, stamp, consumer = flow.versioned, flow.spec.stamp, self._consumer
        retry, is_kept = self._due[versioned], None
        # A plan may be older than a tombstone, or than another version that is here.
        is_done = yield from consumer.call(lambda c: c.tombstones.has_ended(versioned, stamp))
        if not is_done:
            if self._has_server(flow):
                yield from consumer.fetch_metadata(flow.content, versioned)
            if signed := (yield from consumer.metadata_from_caches(versioned)):
                is_kept = yield from consumer.call(lambda c: c.tombstones.protect(signed, stamp))
            if self._has_server(flow) and versioned in self._doubted:
                self._drop(versioned, self._doubted.pop(versioned))
            with suppress(Failure):
                yield from self._fill_all(flow, signed)
            if signed and signed.is_paged:
                try:
                    is_kept = (yield from consumer.fetch_pages(signed)) and is_kept
                except Failure:
                    is_kept = False
                is_kept = is_kept and (
                    yield from consumer.call(lambda c: c.metadata.has_all(versioned))
                )
            is_done = is_kept and (yield from self._lacking(flow, 0)) is None
            is_done = is_done and not consumer.is_former(signed)
        if self._due.get(versioned) is retry:
            retry.on_try(consumer.fetcher.now)
            if is_done:
                del self._due[versioned]

    def _fill_all(self, flow: FlowEntry, signed: SignedMetadata | None) -> Steps[None]:
        manifest = None
        for first in range(0, flow.generations, PAGE):
            if (lacking := (yield from self._lacking(flow, first))) is None:
                return
            if lacking and self._has_server(flow):
                with suppress(Failure):
                    if signed:  # with the rows, so that one read of the origin serves for both
                        yield from self._consumer.fetch_pages(signed, first)
                    yield from self._fill(flow, lacking)
                    continue
                lacking = yield from self._lacking(flow, first)
            if lacking and not signed:
                return
            if lacking and signed:
                manifest = manifest or signed.assembly().manifest()
                sink = NewRows(lacking, lambda: self._room(flow), partial(self._recode, flow))
                yield Generations(
                    self._consumer.options, flow.versioned, manifest, sink, sink.start(manifest)
                )

    def _fill(self, flow: FlowEntry, lacking: Lacking) -> Steps[None]:
        """Only this cache's own rows cross the links."""
        (room := partial(self._room, flow))()  # which fails if the plan has changed meanwhile
        rows = {row.key: row for row in flow.rows}
        wanted = [(rows[key], generation) for generation, keys in lacking.items() for key in keys]

        def name_of(index: int) -> bytes:
            return wanted[index][0].prefix + names.segment(wanted[index][1])

        def take(index: int, data: Data) -> None:
            row, generation = wanted[index]
            is_right = data.content[: data.chunks] == names.request_of(row.prefix).argument
            if not (is_right and flow.layout.fits(generation, len(data.content))):
                raise Failure("a symbol is not the one that was asked for")
            self._cache.fill(row, generation, data)
            self._spend(len(data.content))
            flow.fill.obtained += 1

        yield self._consumer.segments(flow.versioned, name_of, take, len(wanted), room)

    def _recode(self, flow: FlowEntry, generation: int, keys: list[bytes], plain: bytes) -> None:
        """A row is made only from a generation that matches its digest."""
        chunks = flow.layout.chunks
        self._spend(len(plain))
        for row in (row for row in flow.rows if row.key in keys):
            made = encode(names.request_of(row.prefix).argument, split(plain, chunks))
            name = row.prefix + names.segment(generation)
            self._cache.fill(row, generation, coded_data(name, made, chunks))
        self._doubted.get(flow.versioned, set()).discard(generation)

    def _room(self, flow: FlowEntry) -> int:
        if self._protected.get(flow.versioned) is not flow:
            raise Failure("the plan has changed")
        is_free = self._free_at <= self._consumer.fetcher.now and not self._cache.is_busy
        return max(WINDOW_BYTES, flow.layout.stride) * is_free

    def _spend(self, size: int) -> None:
        """Count bytes against the rate. A tick's unused share carries over."""
        now = self._consumer.fetcher.now
        self._free_at = max(self._free_at, now - TICK) + size / self._rate

    def _lacking(self, flow: FlowEntry, first: int) -> Steps[Lacking | None]:
        """In a page of generations, the rows that are not here or are in doubt. None if no page
        has any."""
        keys, versioned = [row.key for row in flow.rows], flow.versioned
        found = yield from self._consumer.call(
            lambda cache: [cache.intake.lacking(versioned, flow.layout, keys, first)]
        )
        lacking, doubted = found[0] if found else {}, self._doubted.get(versioned)
        if not doubted:
            return lacking
        anew = {generation: keys for generation in doubted if first <= generation < first + PAGE}
        return dict(sorted(((lacking or {}) | anew).items()))

    def _has_server(self, flow: FlowEntry) -> bool:
        hops = self._tables.routes.lookup(flow.content)
        return not flow.spec.orphan and bool(hops and (hops.in_turn or hops.is_guess))


@dataclass
class NewRows(Sink):
    """Hands each generation on, with the rows that are to be made from it."""

    lacking: Lacking
    allowed: Callable[[], int]
    make: Callable[[int, list[bytes], bytes], None]

    @property
    def room(self) -> int:
        return self.allowed()

    def start(self, manifest: Manifest | None) -> Sequence[int]:
        self._left = iter(self.lacking.items())
        return list(self.lacking)

    def write(self, plain: bytes | memoryview) -> None:
        self.make(*next(self._left), bytes(plain))
