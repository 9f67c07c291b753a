"""Interests that name a cache: what it holds, its signed metadata, or one of its rows."""

from ndnweave.faces.face import Face
from ndnweave.router.cache.cache import Cache
from ndnweave.router.store.base import Found
from ndnweave.router.strategies.base import Entry
from ndnweave.router.strategies.content import ContentStrategy
from ndnweave.wire import names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.holders import Holding
from ndnweave.wire.packets import Interest, Reason, make_data

KINDS = names.HOLDING, names.DESCRIPTION, names.HELD


class Addressed(ContentStrategy):
    """Only the named cache answers, so whoever asked knows where a symbol came from."""

    def hit_purpose(self, interest: Interest) -> str:
        return "lookup" if names.request_of(interest.prefix).kind == names.HOLDING else "repair"

    def count_request(self, face: Face, interest: Interest) -> None:
        pass

    def find_cached(self, face: Face, interest: Interest, now: float) -> Found:
        tables, request = self.tables, names.request_of(interest.prefix)
        if names.addressee(request) != tables.router:
            return None
        if request.kind != names.HOLDING:
            store = tables.cache if request.kind == names.HELD else tables.metadata
            return store.lookup(face, interest, now)

        def look(cache: Cache) -> Holding:
            if request.versioned:
                return cache.inventory.holding(request.content, request.versioned)
            return cache.inventory.latest_holding(request.content)

        found = tables.cache.call(look, is_optional=True)
        return found.map(lambda holding: decode_data(make_data(interest.name, holding.encode())))

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        route = self.tables.routes.caches.get(names.addressee(names.request_of(interest.prefix)))
        hop = self.tables.neighbours.get(route.via) if route else None
        entry.purpose, was_sent = self.hit_purpose(interest), bool(entry.out_records)
        if route and hop and route.ways:
            hop = self.spread(entry, route.ways, hop, now)
        self.forward(entry, None if hop is face or (hop and hop.is_stalled) else hop, interest, now)
        if entry.purpose == "lookup" and hop and entry.out_records and not was_sent:
            hop.counters.out_lookup_bytes += len(interest.wire)

    def on_routes(self, entry: Entry, now: float) -> None:
        if any(face.is_stalled for face in entry.upstreams(now)):
            self.reject(entry, Reason.NO_ROUTE, now)
