"""Interests that name a cache: what it holds, its description of a version, or one of its rows."""

from ndnweave.coding import mds
from ndnweave.faces.face import Face
from ndnweave.router.strategies.base import Entry
from ndnweave.router.strategies.content import ContentStrategy
from ndnweave.wire import manifest, names
from ndnweave.wire.decoding import decode_data
from ndnweave.wire.holders import Holding
from ndnweave.wire.packets import Data, Interest, Reason, make_data

KINDS = names.HOLDING, names.DESCRIPTION, names.HELD


class Addressed(ContentStrategy):
    """Only the named cache answers, so whoever asked knows where a symbol came from."""

    def hit_purpose(self, interest: Interest) -> str:
        return "repair"

    def count_request(self, face: Face, interest: Interest) -> None:
        pass

    def find_cached(self, face: Face, interest: Interest, now: float) -> Data | None:
        tables, request = self.tables, names.request_of(interest.stem)
        if names.addressee(request) != tables.router:
            return None
        if request.kind == names.HELD:
            return self._row(request, interest)
        description = tables.descriptions.get(request.base or request.content)
        wire, base = (description.wire, description.base) if description else (b"", request.base)
        if request.kind == names.DESCRIPTION:
            answer = manifest.segment(interest.name, wire, interest.segment, 0, ours=False)
            return decode_data(answer) if answer else None
        rows = bytes(row.number for row in tables.cache.whole_rows(base) if row.number is not None)
        if not (rows or description):
            return None
        version, stored = (
            names.request_of(base).version or 0,
            description.stored if description else 0,
        )
        return decode_data(
            make_data(interest.name, Holding(version, stored, len(wire), rows).encode())
        )

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        route = self.tables.routes.caches.get(names.addressee(names.request_of(interest.stem)))
        hop = self.tables.links.faces.get(route.via) if route else None
        entry.purpose = "repair"
        if route and hop and route.ways:
            hop = self.spread(entry, route.ways, hop, now)
        self.forward(entry, None if hop is face or (hop and hop.is_stalled) else hop, interest, now)

    def on_routes(self, entry: Entry, now: float) -> None:
        if any(face.is_stalled for face in entry.upstreams(now)):
            self.reject(entry, Reason.NO_ROUTE, now)

    def _row(self, request: names.Request, interest: Interest) -> Data | None:
        cache = self.tables.cache
        if (holding := cache.holdings.get(request.base)) is None:
            return None
        gev = mds.gevs(holding.layout.chunks)[request.argument[0]]
        data = cache.find(request.base, gev, interest.segment, interest.name)
        self.tables.hit_bytes += data.payload if data else 0
        return data
