"""Nearby caches: a user's miss takes rows from them, where the server is much farther away."""

from dataclasses import dataclass, field
from functools import partial

from cachetools import FIFOCache

from ndnweave.caching.nearby import REMEMBERED, SMALL, as_duplicate, worth_asking
from ndnweave.coding.layout import Layout
from ndnweave.faces.face import Face
from ndnweave.retrieval.fetcher import Steps
from ndnweave.router.strategies.base import Entry, ForwardingStrategy, Pipelines
from ndnweave.router.strategies.content import ContentStrategy
from ndnweave.router.strategies.view import RouterView
from ndnweave.router.tables.draws import Draw, Draws
from ndnweave.wire import names
from ndnweave.wire.holders import Holding
from ndnweave.wire.packets import Data, Interest, Reason, coded_data

_ANSWER_SECONDS = 0.2
"""For which a miss waits for a cache. One that takes longer is not near."""
_NEW_FETCH_SECONDS, _LOOKUP_SECONDS = 0.1, 30.0
"""For which a lookup serves a first generation, and the others."""


@dataclass(slots=True)
class _Lookup:
    """What the nearby caches have of one version."""

    layout: Layout
    to_server: float
    taken: float
    draws: Draws | None = None
    """None until they have answered."""
    holder: str | None = None
    """The nearest cache that has all of a small content."""
    waiting: list[Entry] = field(default_factory=list)


class Nearby(ContentStrategy):
    """Holds a user's Interest while it asks. What no nearby cache gives goes on to the server."""

    def __init__(
        self, pipelines: Pipelines, tables: RouterView, onward: ForwardingStrategy
    ) -> None:
        super().__init__(pipelines, tables)
        self._onward = onward
        self._lookups = FIFOCache[bytes, _Lookup](REMEMBERED)

    def takes(self, entry: Entry, request: names.Request, to_server: float, now: float) -> bool:
        """Whether it takes over an entry that has not been forwarded."""
        lookup, sequence = self._lookups.get(request.versioned), request.sequence
        seconds = _LOOKUP_SECONDS if entry.interest.segment else _NEW_FETCH_SECONDS
        if lookup is None or (lookup.draws and now - lookup.taken > seconds):
            lookup = self._look_up(request.versioned, to_server, now)
        if lookup is None or sequence >= lookup.layout.chunks:
            return False
        if lookup.draws and not lookup.draws.rows[sequence]:
            return False
        entry.strategy, entry.sent = self, now
        if lookup.draws:
            self._read(entry, lookup, now)
        else:
            lookup.waiting.append(entry)
        return True

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        """The client has waited long enough to ask again."""
        if (lookup := self._lookups.get(names.request_of(interest.prefix).versioned)) is None:
            self.pass_on(entry, now)
        elif lookup.draws:
            self._read(entry, lookup, now)

    def pass_on(self, entry: Entry, now: float) -> None:
        if entry.open and entry.strategy is self:
            entry.strategy = self._onward
            for face, interest in entry.downstreams(now)[:1]:
                self._onward.on_interest(entry, face, interest, now)

    def _look_up(self, versioned: bytes, to_server: float, now: float) -> _Lookup | None:
        tables = self.tables
        if not (layout := tables.admission.layout_of(versioned)):
            return None
        others = ((c, to.distance) for c, to in tables.routes.caches.items() if c != tables.router)
        asked = worth_asking(others, to_server, layout.chunks * layout.chunk_bytes)
        last = self._lookups[versioned].holder if versioned in self._lookups else None
        lookup = self._lookups[versioned] = _Lookup(layout, to_server, now)
        if asked:
            steps = self._ask(versioned, lookup, asked, last)
            tables.consumer.fetcher.start(steps, now, partial(self._on_answers, versioned, lookup))
        else:
            self._on_answers(versioned, lookup, {})
        return lookup

    def _ask(
        self, versioned: bytes, lookup: _Lookup, caches: list[str], last: str | None
    ) -> Steps[dict[str, Holding]]:
        """The last holder alone, and unless it still has all, every cache."""
        layout, said = lookup.layout, dict[str, Holding]()
        for asked in [[last], caches] if last in caches and len(caches) > 1 else [caches]:
            said = yield from self.tables.consumer.ask_caches(versioned, asked, _ANSWER_SECONDS)
            slots = ((c, {row % layout.chunks for row in has.rows}) for c, has in said.items())
            if whole := next((c for c, each in slots if len(each) == layout.chunks), None):
                lookup.holder = whole if layout.size <= SMALL else None
                break
        return said

    def _on_answers(self, versioned: bytes, lookup: _Lookup, answers: object) -> None:
        """Each slot gets the nearest row that is in it, as from caches on the way."""
        said: dict[str, Holding] = answers if isinstance(answers, dict) else {}
        found = [(cache, row) for cache, holding in said.items() for row in holding.rows]
        rows: list[Draw | None] = [None] * lookup.layout.chunks
        for draw in reversed(found):
            rows[draw[1] % len(rows)] = draw
        lookup.draws, waiting, lookup.waiting = Draws(versioned, rows, found), lookup.waiting, []
        lookup.taken = now = max(lookup.taken, self.tables.consumer.fetcher.now)
        for entry in waiting:
            if entry.open:
                self._read(entry, lookup, now)

    def _read(self, entry: Entry, lookup: _Lookup, now: float) -> None:
        sequence, draws = names.request_of(entry.interest.prefix).sequence, lookup.draws
        if draws and sequence < len(draws.rows) and (draw := draws.rows[sequence]):
            row = _Row(self, entry, lookup, draws, sequence, draw[0])
            self.tables.hedging.read(entry, draws, sequence, row, now)
        else:
            self.pass_on(entry, now)


@dataclass(slots=True)
class _Row:
    """Waits for a nearby cache's row, which is to answer a sequence number."""

    strategy: Nearby
    entry: Entry
    lookup: _Lookup
    draws: Draws
    sequence: int
    cache: str

    def on_data(self, data: Data, now: float) -> None:
        tables, pipelines = self.strategy.tables, self.strategy.pipelines
        interest, layout = self.entry.interest, self.lookup.layout
        if data.chunks != layout.chunks:
            return self.on_nack(Reason.NONE, now)
        named = coded_data(interest.name, data.content, data.chunks)
        named.marked = data.marked
        if route := tables.routes.caches.get(self.cache):
            near, size = route.distance, layout.chunks * layout.chunk_bytes
            score = as_duplicate(near, self.lookup.to_server, size) or near
            tables.admission.admit(self.draws.versioned, layout, interest.segment, named, score)
        return pipelines.satisfy(self.entry, pipelines.own_face, named, now)

    def on_nack(self, reason: int, now: float) -> None:
        self.draws.rows[self.sequence] = None
        self.strategy.pass_on(self.entry, now)
