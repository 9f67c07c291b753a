"""Keeps what lets a cache serve without the origin: descriptions, listings and protected rows."""

from collections.abc import Iterator
from itertools import islice

from ndnweave.coding.codec import encode, split
from ndnweave.coding.honest import decode_honest, is_wrong
from ndnweave.router.caches.descriptions import MOST_SEGMENTS, announced, stem_of
from ndnweave.router.errands import DISCOVERY, Errand, Errands, Need
from ndnweave.router.state import State
from ndnweave.router.survival.holders import Holders
from ndnweave.router.tables.flows import FlowEntry, Symbol
from ndnweave.wire import names
from ndnweave.wire.holders import Holder, nearest_rows
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.packets import coded_data
from ndnweave.wire.tlv import Malformed

_ERRANDS, _SYMBOLS = 8, 64
"""At once, and the symbols that each asks for together."""
_DESCRIBED_EACH_TICK = 20
_FIRST_RETRY, _LAST_RETRY = 0.5, 8.0
_LISTINGS_SECONDS, _MOST_LISTINGS = 30.0, 1_000


class Keeper:
    def __init__(self, tables: State, errands: Errands, holders: Holders) -> None:
        self._tables, self._errands, self._holders = tables, errands, holders
        self._rate = 0.0
        self._free_at = 0.0
        """When the rate allows the next request."""
        self._due: dict[FlowEntry, tuple[float, float]] = {}
        """Protected flows that may lack something: when to look, and how long to wait then."""
        self._protected: dict[bytes, FlowEntry] = {}
        self._doubted: dict[bytes, set[int]] = {}
        self._running: set[bytes] = set()
        self._next_listings = 0.0

    def on_plan(self, rate: float) -> None:
        """`rate` bounds the bytes that it fetches in a second."""
        flows = (flow for flow in self._tables.flows.active if flow.spec.protect is not None)
        self._protected, self._rate = {flow.base: flow for flow in flows if flow.rows}, rate
        self._due = dict.fromkeys(self._protected.values(), (0.0, _FIRST_RETRY))
        self._doubted = {b: doubted for b, doubted in self._doubted.items() if b in self._protected}
        self._next_listings = 0.0

    def on_doubt(self, base: bytes, generations: list[int]) -> None:
        """Anyone can complain, so an orphan's protected symbol stays until it is made anew."""
        flow = self._protected.get(base)
        if flow and not self._has_server(flow):
            doubted = self._doubted.setdefault(base, set())
            doubted.update(g for g in generations if g < flow.generations)
        else:
            self._tables.cache.drop(base, generations)
        if flow:
            self._due[flow] = 0.0, _FIRST_RETRY

    def tick(self, now: float) -> None:
        tables = self._tables
        while tables.cache.damaged:
            if flow := self._protected.get(tables.cache.damaged.pop()):
                self._due[flow] = 0.0, _FIRST_RETRY
        for base in list(islice(tables.cache.undescribed, _DESCRIBED_EACH_TICK)):
            if tables.descriptions.keep(base, is_protected=False) or base in self._protected:
                del tables.cache.undescribed[base]
            elif len(self._running) < 3 * _ERRANDS and tables.routes.caches:
                del tables.cache.undescribed[base]
                self._start(base, self._describe(base), now)
        self._start_due(now)
        if self._protected and now >= self._next_listings:
            self._next_listings = now + _LISTINGS_SECONDS
            self._start(names.LISTING, self._list_folders(), now)

    def _start_due(self, now: float) -> None:
        due = (f for f, (at, _) in self._due.items() if at <= now and f.base not in self._running)
        for flow in list(islice(due, max(0, _ERRANDS - len(self._running)))):
            self._start(flow.base, self._protect(flow, self._due.pop(flow)[1]), now)

    def _start(self, key: bytes, errand: Errand[None], now: float) -> None:
        def run() -> Errand[None]:
            self._running.add(key)
            yield from errand
            self._running.remove(key)

        if key not in self._running:
            self._errands.start(run(), now)

    # Descriptions.

    def _describe(self, base: bytes) -> Errand[None]:
        yield from self._fetch_description(names.content_of(base), base)
        if base in self._tables.cache.holdings:
            self._tables.descriptions.keep(base, is_protected=False)

    def _fetch_description(self, content: bytes, base: bytes = b"") -> Errand[None]:
        """Of the latest version, if that is `base`. The packets are stored as they pass."""
        (metadata,) = yield Need([(content + names.METADATA, DISCOVERY)])
        try:
            latest = announced(metadata) if metadata else b""
        except (Malformed, KeyError):
            return
        first, count = 0, 1
        while latest and base in (b"", latest) and not self._tables.descriptions.get(latest):
            indices = range(first, min(count, first + _SYMBOLS))
            parts = (yield Need([(stem_of(latest), at) for at in indices])) if indices else [None]
            for at, part in zip(indices or [0], parts, strict=True):
                if part is None or (count := int.from_bytes(part.final[2:]) + 1) > MOST_SEGMENTS:
                    return
                self._tables.descriptions.on_segment(latest, at, part)  # if a store had it
            first = indices.stop

    def _list_folders(self) -> Errand[None]:
        """Those above protected contents, so that they can be listed without their servers."""
        folders = {
            f: None for flow in self._protected.values() for f in names.prefixes(flow.content)[1:]
        }
        for server, (prefixes, is_up) in list(self._tables.routes.remote_servers.items()):
            own = (
                folder
                for folder in folders
                if folder.startswith(prefixes) or any(p.startswith(folder) for p in prefixes)
            )
            for folder in islice(own, _MOST_LISTINGS * is_up):
                listing = folder + names.LISTING + names.generic(server.encode())
                yield from self._fetch_description(listing)
                yield from self._describe_empty_files(folder, listing)

    def _describe_empty_files(self, folder: bytes, listing: bytes) -> Errand[None]:
        """They have no rows to keep their descriptions by."""
        descriptions = self._tables.descriptions
        found = descriptions.get(listing)
        for entry in found.entries() if found else ():
            content = folder + names.generic(entry.name)
            if (
                entry.is_file
                and not entry.size
                and not descriptions.get(base := names.versioned(content, entry.version))
            ):
                yield from self._fetch_description(content, base)

    # Protected rows.

    def _protect(self, flow: FlowEntry, retry: float) -> Errand[None]:
        tables, base = self._tables, flow.base
        if not tables.descriptions.get(base):
            if self._has_server(flow):
                yield from self._fetch_description(flow.content, base)
            if not tables.descriptions.get(base):
                yield from self._holders.description(base)
        if is_done := tables.descriptions.keep(base, is_protected=True):
            tables.cache.watch(base)
        if self._has_server(flow):
            tables.cache.drop(base, self._doubted.pop(base, ()))
            yield from self._fill(flow)
        description = tables.descriptions.get(base)
        if any(self._lacking(flow)) and description and (described := description.manifest()):
            yield from self._recode(flow, described)
        if self._is_current(flow) and (any(self._lacking(flow)) or not is_done):
            self._due.setdefault(flow, (self._errands.now + retry, min(2 * retry, _LAST_RETRY)))

    def _fill(self, flow: FlowEntry) -> Errand[None]:
        """From a server, until that fails."""
        wanted = ((row, generation) for generation, rows in self._lacking(flow) for row in rows)
        while self._is_current(flow) and (batch := list(islice(wanted, _SYMBOLS))):
            yield from self._pace(sum(flow.layout.coded_bytes(g) for _, g in batch))
            answers = yield Need([(row.stem, generation) for row, generation in batch])
            for (row, generation), data in zip(batch, answers, strict=True):
                gev = names.request_of(row.stem).argument
                if (
                    not data
                    or data.content[: data.chunks] != gev
                    or not flow.layout.fits(generation, len(data.content))
                ):
                    return
                self._tables.cache.put(row, generation, data)
                flow.fill.obtained += 1

    def _recode(self, flow: FlowEntry, described: Manifest) -> Errand[None]:
        """From other caches' rows. A row is made only from a generation that matches its digest."""
        layout, lacking, liars = flow.layout, self._lacking(flow), set[bytes]()
        holders = self._holders.listed((yield from self._holders.census(flow.base)))
        while batch := list(islice(lacking, max(1, _SYMBOLS // layout.chunks))):
            holders.sort(key=lambda holder: holder.name in liars)
            sources = list(nearest_rows(holders).items())[: layout.chunks]
            if len(sources) < layout.chunks or not self._is_current(flow):
                return
            gathered = yield from self._gather(flow, sources, [g for g, _ in batch])
            for (generation, rows), symbols in zip(batch, gathered, strict=True):
                plain = _decoded(described, generation, symbols, liars)
                if plain is None:
                    (symbols,) = yield from self._gather(flow, _all_rows(holders), [generation])
                    if (plain := _decoded(described, generation, symbols, liars)) is None:
                        return
                    for liar in {
                        n for n, symbol in symbols if is_wrong(symbol, plain, layout.chunks)
                    }:
                        liars.add(liar)
                        self._tables.on_corrupt(
                            names.addressed(flow.base, names.HELD, b"\0" + liar), generation
                        )
                for row in rows:
                    made = encode(names.request_of(row.stem).argument, split(plain, layout.chunks))
                    self._tables.cache.put(row, generation, coded_data(b"", made, layout.chunks))
                self._doubted.get(flow.base, set()).discard(generation)

    def _gather(
        self, flow: FlowEntry, sources: list[tuple[int, bytes]], generations: list[int]
    ) -> Errand[list[list[tuple[bytes, memoryview]]]]:
        """For each generation, the symbols that came, with their holders."""
        yield from self._pace(len(sources) * sum(map(flow.layout.coded_bytes, generations)))
        stems = [names.held(flow.base, row, holder) for row, holder in sources]
        answers = iter((yield Need([(stem, g) for g in generations for stem in stems])))
        return [
            [
                (holder, data.content)
                for (_, holder), data in zip(sources, answers, strict=False)
                if data and flow.layout.fits(generation, len(data.content))
            ]
            for generation in generations
        ]

    def _pace(self, size: int) -> Errand[None]:
        now = self._errands.now
        start = max(self._free_at, now - 0.1)
        self._free_at = start + size / self._rate
        if start > now:
            yield Need((), start - now)

    def _lacking(self, flow: FlowEntry) -> Iterator[tuple[int, list[Symbol]]]:
        """Generations, each with its rows that are not here or are in doubt."""
        has, doubted = self._tables.cache.has, self._doubted.get(flow.base, ())
        if doubted or not all(map(self._tables.cache.is_whole, flow.rows)):
            for generation in range(flow.generations):
                if rows := [
                    r for r in flow.rows if generation in doubted or not has(r, generation)
                ]:
                    yield generation, rows

    def _is_current(self, flow: FlowEntry) -> bool:
        return self._protected.get(flow.base) is flow

    def _has_server(self, flow: FlowEntry) -> bool:
        hops = self._tables.routes.lookup(flow.content)
        return not flow.spec.orphan and bool(hops and (hops.in_turn or hops.is_guess))


def _all_rows(holders: list[Holder]) -> list[tuple[int, bytes]]:
    return [(row, holder.name) for holder in holders for row in holder.rows]


def _decoded(
    described: Manifest, generation: int, symbols: list[tuple[bytes, memoryview]], liars: set[bytes]
) -> bytes | None:
    chunks = described.layout.chunks
    return decode_honest(symbols, chunks, lambda plain: described.fits(generation, plain), liars)
