"""Serving stale: a local user's Interests that no server answers are answered from other caches."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from cachetools import FIFOCache

from ndnweave.faces.face import Face
from ndnweave.retrieval.fetcher import Steps
from ndnweave.router.consumer import Holdings
from ndnweave.router.strategies.base import Entry, Pipelines
from ndnweave.router.strategies.content import ContentStrategy, request_in
from ndnweave.router.strategies.view import RouterView
from ndnweave.router.tables.draws import Draw, Draws
from ndnweave.wire import holders, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.holders import Holder, nearest_rows
from ndnweave.wire.packets import Data, Interest, Reason, coded_data, make_data

_SOURCES_SECONDS = 2.0
"""For which a version's symbols go to the same caches, and no server is tried."""
_STALE_SECONDS = 60.0
"""For which a content that was found in caches is sought there again, whatever the Nack said."""
_MOST_JOBS, _MOST_VERSIONS = 2_000, 1_000
"""Interests that may wait for a holder lookup, and versions whose sources are remembered."""


class _Sources(NamedTuple):
    """The rows that stand in for a version's server."""

    holdings: Holdings
    draws: Draws | None
    """None if there are too few rows."""


class ServeStale(ContentStrategy):
    """Answers from other caches. An entry's state is the reason to give if they cannot help."""

    def __init__(self, pipelines: Pipelines, tables: RouterView) -> None:
        super().__init__(pipelines, tables)
        self._consumer, self._jobs = tables.consumer, 0
        self._sources = FIFOCache[bytes, _Sources](_MOST_VERSIONS)

    def takes(self, entry: Entry, reason: int, now: float) -> bool:
        """Whether it takes over an entry that has found no server."""
        request, routes = request_in(entry.interest), self.tables.routes
        is_segment = names.LISTING in request.content and not request.kind
        is_kept = is_segment or request.kind in (names.METADATA, names.MANIFEST, names.CODED)
        is_for_user = not all(face.neighbour for face in entry.in_records)
        is_orphan = request.content.startswith(routes.orphaned)
        is_orphan |= bool(self._consumer.recent(request.content, _STALE_SECONDS, now))
        is_unreachable = reason == Reason.NONE or (reason == Reason.NO_ROUTE and is_orphan)
        is_unreachable |= self._is_doubted(request, reason)
        can_ask = routes.caches or routes.is_cut_off
        if not (can_ask and is_kept and is_for_user and is_unreachable):
            return False
        entry.strategy, entry.state, entry.alarm, entry.sent = self, reason, inf, now
        self._serve(entry, now)
        return True

    def _is_doubted(self, request: names.Request, reason: int) -> bool:
        """Whether a name that no server has may be an orphan that this router was not told of."""
        routes, content = self.tables.routes, request.content
        is_refused = reason == Reason.NO_ROUTE and request.kind == names.METADATA
        is_told = not routes.may_lag or content.startswith(routes.orphaned)
        return is_refused and not is_told and names.LISTING not in content

    def is_serving(self, versioned: bytes, now: float) -> bool:
        if versioned not in self._sources:
            return False
        holdings, draws = self._sources[versioned]
        return bool(draws) and now - holdings.taken < _SOURCES_SECONDS

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        is_first, entry.sent = entry.state is None, now
        entry.state = Reason.NO_ROUTE if is_first else entry.state
        if is_first or names.request_of(interest.prefix).sequence >= 0:
            self._serve(entry, now)

    def on_nack(self, entry: Entry, face: Face, now: float) -> None:
        pass

    def on_alarm(self, entry: Entry, now: float) -> None:
        pass

    def _serve(self, entry: Entry, now: float) -> None:
        def on_outcome(outcome: object) -> None:
            self._jobs, now = self._jobs - 1, self._consumer.fetcher.now
            if request.sequence >= 0:
                self._relay(entry, request, now)
            else:
                self.finish(entry, outcome if isinstance(outcome, Data) else None, now)

        request = request_in(entry.interest)
        if request.sequence >= 0 and self.is_serving(request.versioned, now):
            self._relay(entry, request, now)
        elif self._jobs >= _MOST_JOBS:
            self.reject(entry, Reason.CONGESTION, now)
        else:
            self._jobs += 1
            job = {names.CODED: self._find_sources, names.HOLDERS: self._list}.get(request.kind)
            self._consumer.fetcher.start((job or self._metadata)(entry, request), now, on_outcome)

    def _list(self, entry: Entry, request: names.Request) -> Steps[Data | None]:
        """For a client that needs a symbol: the holders and the server, nearest first."""
        holdings = yield from self._consumer.look_up_holders(request.versioned)
        found = self._consumer.holders(holdings)
        if (hops := self.tables.routes.lookup(request.content)) and hops.in_turn:
            found.insert(0, Holder(b"", hops.spec.distance))
        listed = holders.encode(sorted(found, key=lambda holder: holder.distance))
        return decode_data(make_data(entry.interest.name, listed))

    def _metadata(self, entry: Entry, request: names.Request) -> Steps[Data | None]:
        subject = request.versioned or request.content
        signed = yield from self._consumer.metadata_from_caches(subject)
        if signed and (page := entry.interest.segment - 1) >= 0 and signed.is_paged:
            data = yield from self._consumer.page_from_caches(signed.versioned, page)
        else:
            data = self.tables.metadata.packet(signed, entry.interest.segment) if signed else None
        if data and self._is_doubted(request, entry.state):  # it may as well have been deleted
            self._consumer.holdings.pop(subject, None)
            data = None
        if not (data or self._is_absent(subject)):
            entry.state = Reason.NONE
        # To a client, metadata that must not be cached is the last known, not the latest.
        return replace(data, no_cache=True) if data else None

    def _is_absent(self, subject: bytes) -> bool:
        """Every cache that may have it says so. Even a tombstone may be older than their news."""
        found, routes = self._consumer.holdings.get(subject), self.tables.routes
        return bool(found and found.is_complete and not routes.is_cut_off)

    def _find_sources(self, entry: Entry, request: names.Request) -> Steps[Data | None]:
        versioned = request.versioned
        holdings = yield from self._consumer.look_up_holders(versioned)
        if versioned not in self._sources or self._sources[versioned].holdings is not holdings:
            signed = yield from self._consumer.metadata_from_caches(versioned)
            layout = signed and signed.layout
            draws = self._assign(versioned, holdings, layout.chunks) if layout else None
            self._sources[versioned] = _Sources(holdings, draws)
        return None

    def _assign(self, versioned: bytes, holdings: Holdings, chunks: int) -> Draws | None:
        """The nearest m rows, each at its slot if that is free, as caches on the way answer."""
        found, slots = self._consumer.holders(holdings), dict[int, Draw]()
        rows = [(holder.decode(), row) for row, holder in nearest_rows(found).items()][:chunks]
        if len(rows) < chunks:
            return None
        others = [draw for draw in rows if slots.setdefault(draw[1] % chunks, draw) != draw]
        spares = ((holder.name.decode(), row) for holder in found for row in holder.rows)
        return Draws(versioned, [slots.get(s) or others.pop() for s in range(chunks)], spares)

    def _relay(self, entry: Entry, request: names.Request, now: float) -> None:
        sources = self._sources.get(request.versioned)
        if sources and sources.draws and request.sequence < len(sources.draws.rows):
            relayed = _Relayed(self, entry)
            self.tables.hedging.read(entry, sources.draws, request.sequence, relayed, now)
        else:
            self.finish(entry, None, now)

    def on_refused(self, entry: Entry, now: float) -> None:
        self._sources.pop(versioned := names.request_of(entry.interest.prefix).versioned, None)
        self._consumer.holdings.pop(versioned, None)
        self.finish(entry, None, now)

    def finish(self, entry: Entry, data: Data | None, now: float) -> None:
        if data is None:
            self.reject(entry, entry.state, now)
        elif entry.open:
            self.pipelines.satisfy(entry, self.pipelines.own_face, data, now)


@dataclass
class _Relayed:
    """Waits for another cache's row, which is to answer a sequence number."""

    strategy: ServeStale
    entry: Entry

    def on_data(self, data: Data, now: float) -> None:
        named = coded_data(self.entry.interest.name, data.content, data.chunks)
        self.strategy.finish(self.entry, named, now)

    def on_nack(self, reason: int, now: float) -> None:
        if reason == Reason.CONGESTION:
            self.strategy.reject(self.entry, reason, now)
        else:
            self.strategy.on_refused(self.entry, now)
