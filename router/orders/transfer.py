"""Brings all that is published at or under a name into the cache: lists it, then fetches it."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

from ndnweave.coding.codec import encode, split, unit_gev
from ndnweave.coding.layout import Layout
from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Steps
from ndnweave.retrieval.generations import Generations
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.retrieval.task import FetchOptions, PathState
from ndnweave.router.cache.cache import Cache
from ndnweave.router.cache.intake import PAGE
from ndnweave.router.cache.pins import source_keys
from ndnweave.router.replicator import NewRows
from ndnweave.router.state import State
from ndnweave.wire import listing, names
from ndnweave.wire.listing import Kind
from ndnweave.wire.packets import DEFAULT_LIFETIME, coded_data
from ndnweave.wire.tlv import Malformed

_AT_ONCE, _STARTED_AT_ONCE = 64, 20
"""Files or listings under way, since each takes two round trips; and begun in one go."""
_WINDOW_BYTES = 8 << 20
"""Of one file: 80 MB a second at 100 ms."""

Phase = Literal["listing", "fetching", "over"]


class File(NamedTuple):
    """A version, as a listing has it."""

    modified: int
    version: int
    size: int


class Transfer:
    """One pass. `admit` is asked between the two phases, and gives a cause if it refuses."""

    def __init__(
        self,
        tables: State,
        name: bytes,
        admit: Callable[["Transfer"], str],
        pin_limit: Callable[[], int] | None,
    ) -> None:
        """With no `pin_limit`, it prefetches."""
        self._tables, self._consumer, self.name = tables, tables.consumer, name
        self._admit, self._pin_limit = admit, pin_limit
        self._options = FetchOptions(PathState(), 2 * DEFAULT_LIFETIME, retries=False)
        self._files: dict[bytes, File] = {}
        self._queue = deque[Iterator[Steps[None]]]()
        self._running, self._is_starting, self.is_cancelled = 0, False, False
        self.phase: Phase = "listing"
        self.contents = self.size = self.done_contents = self.done_size = 0
        self.cause = self.refusal = ""
        """Why the pass is incomplete, and why it has fetched nothing."""
        for server, (prefixes, is_up) in tables.routes.remote_servers.items():
            if names.overlaps(name, prefixes) and is_up:
                self._queue.append(iter([self._list(name, server.encode())]))
            elif names.overlaps(name, prefixes):
                self.cause = (
                    f"the server {server!r}, of {names.uri(prefixes[0])}, cannot be reached"
                )

    @property
    def is_idle(self) -> bool:
        return self.phase == "over" and not (self._queue or self._running)

    def add(self, content: bytes) -> None:
        """It is new or has changed."""
        self._queue.append(iter([self._bring(content, None)]))

    def cancel(self) -> None:
        self._queue.clear()
        self.phase, self.cause, self.refusal, self.is_cancelled = (
            "over",
            "",
            "it was unpinned",
            True,
        )

    def advance(self, now: float) -> None:
        if self._is_starting:
            return
        self._is_starting = True
        try:
            for _ in range(_STARTED_AT_ONCE):
                if self._queue and self._running < _AT_ONCE:
                    self._start(now)
                elif not (self._queue or self._running or self.phase == "over"):
                    self._next_phase()
        finally:
            self._is_starting = False

    def _start(self, now: float) -> None:
        def on_outcome(outcome: object) -> None:
            self._running -= 1
            self.cause = str(outcome) if isinstance(outcome, Failure) else self.cause
            self.advance(self._consumer.fetcher.now)

        if steps := next(self._queue[0], None):
            self._running += 1
            self._consumer.fetcher.start(steps, now, on_outcome)
        else:
            self._queue.popleft()

    def _next_phase(self) -> None:
        if self.phase == "listing":
            self.refusal = self._admit(self)
        self.phase = "fetching" if self.phase == "listing" and not self.refusal else "over"
        files, self._files = self._files, {}
        if self.phase == "fetching":
            self._queue.append(self._bring(content, file) for content, file in files.items())

    # Listing.

    def _list(self, folder: bytes, server: bytes) -> Steps[None]:
        consumer = self._consumer
        signed = yield from consumer.fetch_metadata(folder + names.LISTING + names.generic(server))
        pages = listing.pages(signed.assembly().body()) if signed else ()
        kind = None
        with suppress(Malformed):
            for page in pages:
                kind, entries, _, is_last_known = page[:4]
                if page.is_unlistable:
                    self.cause = f"the origin of {names.uri(folder)} cannot list it; name its files"
                if is_last_known or kind in (Kind.PENDING, Kind.SCANNING):
                    self.cause = f"{names.uri(folder)} is not all published yet"
                for entry in entries:
                    self._on_entry(folder + names.generic(entry.name), entry, server)
                yield from consumer.pause()
        if kind is None:
            raise Failure(f"{names.uri(folder)} cannot be listed")
        if kind in (Kind.FILE, Kind.EXECUTABLE):
            signed, layout = yield from self._describe(folder, b"")
            self._on_file(
                folder, File(0, names.request_of(signed.versioned).version or 0, layout.size)
            )

    def _on_entry(self, name: bytes, entry: listing.Listed, server: bytes) -> None:
        if entry.is_file:
            self._on_file(name, File(entry.modified, entry.version, entry.size))
        elif entry.kind is Kind.FOLDER and len(name) <= names.MAX_CONTENT_NAME:
            self._queue.append(iter([self._list(name, server)]))
        elif entry.kind is Kind.PENDING:
            self.cause = f"{names.uri(name)} is not published yet"

    def _on_file(self, content: bytes, file: File) -> None:
        known = self._files.get(content)
        self._files[content] = latest = max(file, known or file)
        self.contents += not known
        self.size += latest.size - (known.size if known else 0)

    # Fetching.

    def _bring(self, content: bytes, file: File | None) -> Steps[None]:
        consumer, is_pinned = self._consumer, bool(self._pin_limit)
        versioned = names.versioned(content, file.version) if file else b""
        is_there = file and (
            yield from consumer.call(lambda c: c.pins.is_in_place(versioned, is_pinned=is_pinned))
        )
        counted = 0
        if not is_there:
            signed, layout = yield from self._describe(content, versioned)
            versioned = signed.versioned
            counted = yield from self._fetch(signed, layout, is_counted=bool(file))
            yield from consumer.fetch_pages(signed)
            if not (
                yield from consumer.call(
                    lambda c: c.pins.is_in_place(versioned, is_pinned=is_pinned)
                )
            ):
                raise Failure(f"{names.uri(content)} has found no room in the cache")
        elif not is_pinned:
            yield from consumer.call(lambda cache: cache.intake.prefetch(versioned))
        if is_pinned and consumer.former and not (yield from self._renew(content, versioned)):
            self.cause = f"{names.uri(content)} is still signed by a former key"
        if file:
            self.done_contents += 1
            self.done_size += file.size - counted

    def _renew(self, content: bytes, versioned: bytes) -> Steps[bool]:
        """Goes by what the cache has afterwards, since a full disk takes no new signature."""
        consumer = self._consumer
        signed, _ = yield from self._describe(content, versioned)
        has_pages = yield from consumer.fetch_pages(signed)
        stored = yield from consumer.call(lambda cache: cache.metadata.get(signed.versioned))
        return has_pages and not consumer.is_former(stored)

    def _describe(self, content: bytes, versioned: bytes) -> Steps[tuple[SignedMetadata, Layout]]:
        """Of that version, or else of the one that has replaced it."""
        fetch = partial(self._consumer.fetch_metadata, content)
        signed = (yield from fetch(versioned)) or (versioned and (yield from fetch()))
        if not (signed and (layout := signed.layout)):
            raise Failure(f"{names.uri(content)}: no server gives its metadata")
        return signed, layout

    def _fetch(self, signed: SignedMetadata, layout: Layout, *, is_counted: bool) -> Steps[int]:
        """Returns the bytes that it has counted as done."""
        consumer, versioned, before = self._consumer, signed.versioned, 0
        limit, keys = self._pin_limit() if self._pin_limit else None, source_keys(layout)

        def keep(generation: int, lacking: list[bytes], plain: bytes) -> None:
            nonlocal before
            sources = split(plain, layout.chunks)
            for key in lacking:
                name = names.coded(versioned, key[0]) + names.segment(generation)
                symbol = encode(unit_gev(key[0], layout.chunks), sources)
                data = coded_data(name, symbol, layout.chunks)
                self._tables.cache.write(versioned, layout, generation, key, data, None)
            before += len(plain) * is_counted
            self.done_size += len(plain) * is_counted

        if self.refusal or not layout.size:
            return 0
        if limit is not None and not (
            yield from consumer.call(lambda c: c.pins.pin(signed, layout, limit))
        ):
            raise Failure(f"{names.uri(names.content_of(versioned))} no longer fits in the cache")
        manifest = signed.assembly().manifest()
        for first in range(0, layout.generations, PAGE):
            page = partial(_lacking, versioned, layout, keys, first)
            if lacking := (yield from consumer.call(page)):
                sink = NewRows(lacking, partial(self._room, layout), keep)
                try:
                    yield Generations(
                        self._options, versioned, manifest, sink, sink.start(manifest)
                    )
                except Failure as error:
                    raise Failure(f"{names.uri(names.content_of(versioned))}: {error}") from None
        return before

    def _room(self, layout: Layout) -> int:
        if self.refusal:
            raise Failure(self.refusal)
        return max(_WINDOW_BYTES, layout.stride) * (not self._tables.cache.is_busy)


def _lacking(
    versioned: bytes, layout: Layout, keys: list[bytes], first: int, cache: Cache
) -> dict[int, list[bytes]] | None:
    """A page, whose extents count as fetched so that they are admitted and stay."""
    lacking = cache.intake.lacking(versioned, layout, keys, first)
    cache.intake.prefetch(versioned, range(first, min(first + PAGE, layout.generations)))
    return lacking
