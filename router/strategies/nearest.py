"""The nearest servers, by the controller's routes.

It carries whatever no flow entry covers of a published content: metadata, manifests, listings,
plain segments, cache fills, repair, and content with no plan. Where a prefix does not say which
servers have a content, it asks the controller, as in the paper's Fig. 3.
"""

from collections.abc import Container
from itertools import chain
from math import inf

from ndnweave.faces.face import Face
from ndnweave.router import legacy
from ndnweave.router.store.base import Found
from ndnweave.router.strategies.base import Entry, ForwardingStrategy, Pipelines
from ndnweave.router.strategies.content import ContentStrategy, request_in
from ndnweave.router.strategies.nearby import Nearby
from ndnweave.router.strategies.serve_stale import ServeStale
from ndnweave.router.strategies.view import RouterView
from ndnweave.router.tables.flows import Quota
from ndnweave.router.tables.pit import NEVER
from ndnweave.router.tables.routes import Hops
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, Reason, write_metric

ROUTE_WAIT = 1.0
"""How long an Interest waits for the controller, before each server is tried in turn."""

_UNDER_A_VERSION = b"", names.MANIFEST, names.CODED, names.SYMBOL, names.GEV, names.RANDOM


class Nearest(ContentStrategy):
    """Sends an Interest towards the nearest server. An entry's state is its route."""

    SPREADS = True
    """Whether sequence numbers are shared out among equally near servers."""

    def __init__(self, pipelines: Pipelines, tables: RouterView, serve_stale: ServeStale) -> None:
        super().__init__(pipelines, tables)
        self._serve_stale, self._nearby = serve_stale, Nearby(pipelines, tables, self)

    def covers(self, interest: Interest) -> bool:
        """Whether it has the form of a content's name, under a published prefix, and no
        application has registered a longer one."""
        if len(interest.name) >= names.MAX_NAME:
            return False
        request, fib = request_in(interest), self.tables.fib
        if not (request.versioned or (interest.segment < 0 and interest.can_be_prefix)):
            return False
        if request.kind not in (_UNDER_A_VERSION if request.versioned else (b"", names.METADATA)):
            return False
        hops = self.tables.routes.lookup(request.content) if request.content else None
        if hops is None or (interest.hints and fib.by_hints(interest.hints).faces):
            return False
        is_scoped = interest.name.startswith(names.SCOPES)
        return fib.by_name(interest).claimed <= hops.depth and not is_scoped

    def find_cached(self, face: Face, interest: Interest, now: float) -> Found:
        if not interest.segment:
            self.count_request(face, interest)
        tables, request = self.tables, request_in(interest)
        if request.sequence >= 0 or request.kind == names.GEV:
            return tables.cache.lookup(face, interest, now)
        found = tables.store.lookup(face, interest, now)
        if isinstance(found, Data) and tables.metadata.is_superseded(interest.prefix, found):
            return None
        if found is None and interest.segment >= 0 and interest.prefix == request.versioned:
            return tables.decoded.lookup(face, interest, now)
        return found

    def hit_purpose(self, interest: Interest) -> str:
        return "fill" if request_in(interest).kind == names.GEV else "direct"

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        request, routes = request_in(interest), self.tables.routes
        hops = entry.state = routes.lookup(request.content)
        if hops is None or request.kind == names.SYMBOL:  # of a plan that this router does not have
            return self.reject(entry, Reason.NO_ROUTE, now)
        hops.used = now
        is_stale = request.sequence >= 0 and self._serve_stale.is_serving(request.versioned, now)
        if is_stale and self._serve_stale.takes(entry, Reason.NONE, now):
            return None
        is_user = not (face.neighbour or face.is_internal)
        if hops.is_guess or (is_user and request.content in routes.wanted):
            routes.want(request.content, now)
        if hops.is_guess and not routes.unanswered:
            entry.alarm = min(entry.alarm, now + ROUTE_WAIT)
            return None
        is_first = request.sequence >= 0 and entry.sent == NEVER and not face.neighbour
        if is_first and self._asks_nearby(entry, face, request, hops, now):
            return None
        if hops.found and hops.found.up and _is_untried(entry, hops.found):
            return self._send(entry, hops.found, interest, now)
        tried = {*entry.nacks, *entry.in_records} if entry.nacks else entry.in_records
        if chosen := self._next_hop(request, hops, tried):
            quota, hop = chosen
            if request.sequence >= 0:
                entry.quota = quota
            if hops.spec.ways and request.versioned and interest.segment >= 0:
                hop = self.spread(entry, hops.spec.ways, hop, now)
            return self._send(entry, hop, interest, now)
        if not (entry.nacks or self._next_hop(request, hops, ())):
            return self._send(entry, None, interest, now)
        return self._search(entry, request.content, interest, now)

    def _asks_nearby(
        self, entry: Entry, face: Face, request: names.Request, hops: Hops, now: float
    ) -> bool:
        """Not where cost is to equal a plan, nor for a plan's own symbols."""
        is_free = self.tables.admission.takes_fills and face is not self.pipelines.own_face
        distance = hops.spec.distance * (not hops.is_guess)
        return bool(is_free and distance and self._nearby.takes(entry, request, distance, now))

    def on_nack(self, entry: Entry, face: Face, now: float) -> None:
        is_refused = face.up and entry.nacks[face] != Reason.CONGESTION
        if not face.up and entry.interest.can_be_prefix:
            entry.nacks = {**entry.nacks, face: Reason.NONE}
        if entry.state and (is_refused or entry.state.is_guess) and not entry.upstreams(now):
            for waiting in entry.downstreams(now)[:1]:
                return self.on_interest(entry, *waiting, now)
        return super().on_nack(entry, face, now)

    def on_routes(self, entry: Entry, now: float) -> None:
        """What waits for a stalled neighbour goes by the new route too, once there is one."""
        super().on_routes(entry, now)
        waiting = entry.upstreams(now) if entry.open else []
        if waiting and all(face.is_stalled for face in waiting):
            request = request_in(entry.interest)
            hops = self.tables.routes.lookup(request.content)
            stalled = (face for face in self.tables.neighbours.values() if face.is_stalled)
            tried = {*stalled, *entry.nacks, *entry.in_records}
            if hops and (chosen := self._next_hop(request, hops, tried)):
                for _, interest in entry.downstreams(now)[:1]:
                    self._send(entry, chosen[1], interest, now)

    def reject(self, entry: Entry, reason: int, now: float) -> None:
        if not self._serve_stale.takes(entry, reason, now):
            super().reject(entry, reason, now)

    def _search(self, entry: Entry, content: bytes, interest: Interest, now: float) -> None:
        """Another server of the prefix may have what the controller has not announced."""
        tables, entry.quota = self.tables, None
        if names.LISTING not in content:
            servers = tables.routes.servers.values()
            own = (f for f in servers if content.startswith(tuple(tables.fib.prefixes_of(f))))
            others = map(tables.neighbours.get, tables.routes.towards_others(content))
            for hop in chain(own, others):
                if hop and _is_untried(entry, hop):
                    return self._send(entry, hop, interest, now)
        reasons = set(entry.nacks.values()) - {Reason.DUPLICATE}
        return self.reject(entry, min(reasons, default=Reason.NO_ROUTE), now)

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        if entry.nacks and entry.state and Reason.NO_ROUTE in entry.nacks.values():
            entry.state.found = face
        interest, tables = entry.interest, self.tables
        request = names.request_of(interest.prefix)
        if not data.chunks:
            if request.kind == names.MANIFEST and not interest.segment:
                tables.admission.on_manifest(request.versioned, bytes(data.content))
            elif interest.can_be_prefix:
                tables.admission.on_metadata(data)
                tables.metadata.note_signer(data)
                if face.server:  # each link on the way back lowers it
                    data.path_header = write_metric(inf)
            is_signed = request.kind or interest.can_be_prefix or names.LISTING in request.content
            if tables.routes.caches and is_signed:
                tables.metadata.insert(data, now)
            if interest.can_be_prefix and not (entry.nacks or (entry.state and entry.state.found)):
                tables.currency.on_metadata(interest, data, now)
            return ForwardingStrategy.on_data(self, entry, face, data, now)
        if entry.state and entry.state.chunks != data.chunks:
            entry.state.share_out(data.chunks)
        if request.sequence < 0:
            entry.purpose = "fill"
        elif request.sequence >= data.chunks:
            entry.purpose, entry.quota = "repair", None
        admission, ends = tables.admission, (face.neighbour, entry.in_records)
        if request.sequence < data.chunks and (request.sequence >= 0 or admission.takes_fills):
            admission.on_symbol(request.versioned, None, interest.segment, data, *ends, now)
        return super().on_data(entry, face, data, now)

    def on_alarm(self, entry: Entry, now: float) -> None:
        if entry.out_records:
            return super().on_alarm(entry, now)
        self.tables.routes.on_unanswered()
        return self.on_routes(entry, now)

    def _send(self, entry: Entry, hop: Face | None, interest: Interest, now: float) -> None:
        if hop is None and interest.can_be_prefix and not entry.upstreams(now):
            # To a client's discovery, NoRoute would mean that the name is unknown.
            return self.reject(entry, Reason.NONE, now)
        return self.forward(entry, hop, interest, now)

    def _next_hop(
        self, request: names.Request, hops: Hops, tried: Container[Face]
    ) -> tuple[Quota, Face] | None:
        """The first face of the route that is not among those."""
        tables, quotas = self.tables, hops.in_turn
        if len(quotas) > 1 and request.sequence > 0 and self.SPREADS and not hops.is_guess:
            first = request.sequence % len(quotas)
            quotas = quotas[first:] + quotas[:first]
        for quota in quotas:
            if quota.face != tables.router:
                if (face := tables.neighbours.get(quota.face)) and face not in tried:
                    return quota, face
                continue
            for server in hops.spec.servers:
                if (face := tables.routes.servers.get(server)) and face not in tried:
                    return quota, face
            for face in legacy.server_faces(tables, request, hops.spec):
                if face and face not in tried:
                    return quota, face
        return None


def _is_untried(entry: Entry, hop: Face) -> bool:
    return hop not in entry.nacks and hop not in entry.in_records
