"""A router as its own client: the jobs that it runs, and what it learns from other caches."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from random import Random
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from cachetools import FIFOCache

from ndnweave.control.fields import TOMBSTONE
from ndnweave.errors import Failure
from ndnweave.retrieval.congestion import NoWindow
from ndnweave.retrieval.fetcher import Fetcher, Steps
from ndnweave.retrieval.metadata import Assembly, SignedMetadata, announced, packets_in
from ndnweave.retrieval.queries import Discovery, Query
from ndnweave.retrieval.segments import Segments, numbered
from ndnweave.retrieval.task import FetchOptions, PathState, Request, Task
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.intake import PAGE
from ndnweave.router.store.base import Pending
from ndnweave.router.store.metadata import MOST_BYTES, MetadataStore
from ndnweave.router.store.rows import RowStore
from ndnweave.router.store.worker import Job
from ndnweave.router.tables.routes import RouteTable
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.holders import Holder, Holding
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data, signer_of
from ndnweave.wire.tlv import Malformed

WINDOW_BYTES = 64 * 8800
"""What one of a router's own jobs may have under way. It leaves a link's queue to the users."""
_ANSWER_SECONDS = 0.7
"""For which a holder lookup waits for a cache, after the last answer of another."""
_FRESH_SECONDS = 0.2
"""For which its result serves again, since a fetch's symbols fail together."""
_REMEMBERED = 1_000
"""Lookups: more than a router has users."""
_FIRST = names.segment(0)

T = TypeVar("T")


class Holdings(NamedTuple):
    """The result of a holder lookup."""

    taken: float
    by_cache: dict[str, Holding]
    """Those that have something, nearest first."""
    is_complete: bool
    """Whether every cache has answered."""

    @property
    def latest(self) -> Holding:
        return max(self.by_cache.values(), key=lambda holding: (holding.stored, -holding.version))


class _Waiting(Task[None]):
    """Sends nothing, and ends when a store's lookup does."""

    def __init__(self, options: FetchOptions, pending: Pending[Any]) -> None:
        super().__init__(options)
        self._pending = pending

    @property
    def is_complete(self) -> bool:
        return self._pending.is_over

    def result(self) -> None:
        """The lookup has it."""

    def fill(self, now: float) -> None:
        pass

    def on_data(self, request: Request, data: Data, now: float) -> bool:
        return False

    def on_nack(self, request: Request, reason: int, now: float) -> None:
        pass


class Consumer:
    """The fetcher of `core/retrieval/`, on a face that leads to this router's own forwarder."""

    def __init__(
        self, rng: Random, routes: RouteTable, cache: RowStore, metadata: MetadataStore
    ) -> None:
        self._routes, self._cache, self._metadata = routes, cache, metadata
        self.fetcher = Fetcher(rng)
        self.options = FetchOptions(PathState(NoWindow()), DEFAULT_LIFETIME, retries=False)
        self.call_soon: Callable[[Callable[[], None]], object] = lambda step: step()
        self._lookups = WeakValueDictionary[object, Query]()
        self.holdings = FIFOCache[bytes, Holdings](_REMEMBERED)
        """By versioned name, or by a content's name for its latest version."""
        self.former: set[bytes] = set()
        """The keys that publishers have rotated out."""

    def is_former(self, signed: SignedMetadata | None) -> bool:
        return bool(self.former and signed and signer_of(signed.wire) in self.former)

    def wait(self, pending: Pending[T]) -> Steps[T | None]:
        """For a store, in the middle of a job."""
        if not pending.is_over:
            task = _Waiting(self.options, pending)
            pending.then(lambda value, now: self.fetcher.wake(task, now))
            yield task
        return pending.value

    def pause(self) -> Steps[None]:
        """In a long job, so that packets get a turn."""
        pending = Pending[None]()
        self.call_soon(lambda: pending.end(None, self.fetcher.now))
        return self.wait(pending)

    def call(self, job: Job[T]) -> Steps[T | None]:
        """Of the cache."""
        return self.wait(self._cache.call(job))

    def ask(self, name: bytes, now: float) -> None:
        def steps() -> Steps[None]:
            yield Query(self.options, [name])

        self.fetcher.start(steps(), now)

    def segments(
        self,
        versioned: bytes,
        name_of: Callable[[int], bytes],
        take: Callable[[int, Data], object],
        count: int | None,
        room: Callable[[], int] = lambda: WINDOW_BYTES,
    ) -> Segments:
        return Segments(self.options, versioned, name_of, take, count, room)

    def recent(self, subject: bytes, seconds: float, now: float) -> Holdings | None:
        found = self.holdings.get(subject)
        return found if found and now - found.taken < seconds else None

    def look_up_holders(self, subject: bytes) -> Steps[Holdings]:
        """Asks every cache that this router has a route to."""
        if found := self.recent(subject, _FRESH_SECONDS, self.fetcher.now):
            return found
        asked = list(self._routes.caches)
        said = yield from self.ask_caches(subject, asked, _ANSWER_SECONDS)
        if not self.recent(subject, _FRESH_SECONDS, now := self.fetcher.now):
            by_cache = {cache: holding for cache, holding in said.items() if any(holding[1:])}
            self.holdings[subject] = Holdings(now, by_cache, len(said) == len(asked))
        return self.holdings[subject]

    def ask_caches(
        self, subject: bytes, caches: list[str], seconds: float
    ) -> Steps[dict[str, Holding]]:
        """What those that answer have, in the same order. Equal lookups share one query."""
        asked = [names.addressed(subject, names.HOLDING, c.encode()) + _FIRST for c in caches]
        if (query := self._lookups.get(key := (seconds, *asked))) is None or query.is_over:
            query = self._lookups[key] = Query(replace(self.options, timeout=seconds), asked)
        answers = yield query
        return {
            cache: holding
            for name, cache in zip(asked, caches, strict=True)
            if isinstance(data := answers.get(name), Data)
            and (holding := Holding.decode(bytes(data.content)))
        }

    def holders(self, holdings: Holdings) -> list[Holder]:
        caches = self._routes.caches
        return [
            Holder(cache.encode(), caches[cache].distance, holding.rows)
            for cache, holding in holdings.by_cache.items()
            if holding.rows and cache in caches
        ]

    def fetch_metadata(
        self, content: bytes, versioned: bytes = b""
    ) -> Steps[SignedMetadata | None]:
        """Of the latest version, from a server. With `versioned`, None unless it is that."""
        store = self._metadata
        known = (yield from self.wait(store.get(versioned))) if versioned else None
        if known and not self.is_former(known):
            return known
        with suppress(Failure):
            metadata = yield Discovery(self.options, content, 0)
            if versioned not in (b"", latest := announced(metadata)):
                return known
            own = yield from self.wait(store.get(latest))
            if metadata.no_cache or (own and not own.yields_to(metadata.wire)):
                return own
            parts = Assembly(latest, metadata, MOST_BYTES)
            yield self.segments(latest, numbered(parts.prefix), parts.add, parts.count)
            stored = round((self.fetcher.now + self._cache.clock_offset) * 1e6)
            store.put(signed := parts.signed(stored))
            return signed
        return known

    def metadata_from_caches(self, subject: bytes) -> Steps[SignedMetadata | None]:
        """Of a version, or of a content's latest unless a tombstone is later."""
        store = self._metadata
        if names.request_of(subject).versioned and (
            own := (yield from self.wait(store.get(subject)))
        ):
            return own
        found = yield from self.look_up_holders(subject)
        if not (by_cache := found.by_cache):
            return (yield from self.wait(store.get(subject)))
        latest = found.latest
        content, version = names.content_of(subject), latest.version
        ended = yield from self.wait(
            self._cache.call(lambda cache: cache.tombstones.stamp(subject), is_optional=True)
        )
        if version == TOMBSTONE or (ended and latest.stored <= ended):
            return None
        versioned = names.versioned(content, version)
        signed = yield from self.wait(store.get(versioned))
        for cache, holding in by_cache.items():
            is_usable = holding.version == version and 0 < holding.metadata_bytes < 2 * MOST_BYTES
            if is_usable and not signed:
                signed = yield from self._copy_metadata(versioned, cache, holding)
        return signed

    def fetch_pages(self, signed: SignedMetadata, only: int | None = None) -> Steps[bool]:
        """Those of a paged manifest that the cache lacks, which are stored as they pass. With
        `only`, just for the generations that are fetched together from that one on. Says whether
        the cache has taken them."""
        has_all = True
        if signed.is_paged and (layout := signed.layout):
            for first in range(0, layout.generations, PAGE) if only is None else [only]:
                generations = range(first, first + PAGE)
                has_all &= yield from self._fetch_pages(signed.versioned, generations)
        return has_all

    def _fetch_pages(self, versioned: bytes, generations: range) -> Steps[bool]:
        def look(cache: Cache) -> list[int]:
            return cache.metadata.lacking_pages(versioned, generations, self.former)

        def name_of(index: int) -> bytes:
            return manifest.page_name(versioned, lacking[index])

        if not (lacking := (yield from self.call(look)) or []):
            return True
        yield self.segments(versioned, name_of, lambda *_: None, len(lacking))
        return not (yield from self.call(look))

    def page_from_caches(self, versioned: bytes, number: int) -> Steps[Data | None]:
        if own := (yield from self.wait(self._metadata.page(versioned, number))):
            page = decode_data(own)
            self._metadata.put_page(versioned, number, page)  # it may only have been waiting
            return page
        options = replace(self.options, timeout=_ANSWER_SECONDS)
        for cache in (yield from self.look_up_holders(versioned)).by_cache:
            name = names.addressed(versioned, names.DESCRIPTION, cache.encode())
            answer = (yield Query(options, [name := name + names.segment(number + 1)])).get(name)
            with suppress(Malformed, IndexError):
                given = packets_in(bytes(answer.content)) if isinstance(answer, Data) else []
                for page in (p for p in given if p.name == manifest.page_name(versioned, number)):
                    self._metadata.put_page(versioned, number, page)
                    return page
        return None

    def _copy_metadata(
        self, versioned: bytes, cache: str, holding: Holding
    ) -> Steps[SignedMetadata | None]:
        name_of = numbered(names.addressed(versioned, names.DESCRIPTION, cache.encode()))
        count, parts = -(-holding.metadata_bytes // manifest.SEGMENT_BYTES), list[memoryview]()
        with suppress(Failure):
            yield self.segments(versioned, name_of, lambda _, got: parts.append(got.content), count)
            signed = SignedMetadata.parse(b"".join(parts), holding.stored)
            if signed.versioned == versioned:
                self._metadata.put(signed)
                return signed
        return None
