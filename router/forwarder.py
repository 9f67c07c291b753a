"""The forwarding pipelines, for coded and plain traffic alike. No sockets and no clock."""

from collections import Counter
from collections.abc import Callable
from random import Random

from ndnweave.faces.face import Face
from ndnweave.router.caches.lru import OnPathCache
from ndnweave.router.caches.planned import CodedCache
from ndnweave.router.caches.share import ShareBuffer
from ndnweave.router.coder import Coder
from ndnweave.router.links.neighbours import Links
from ndnweave.router.tables.fib import Fib
from ndnweave.router.tables.flows import FlowTable
from ndnweave.router.tables.pit import (
    DEAD_NONCE_SECONDS,
    MAX_LIFETIME,
    SUPPRESSION,
    Pending,
    Pit,
)
from ndnweave.router.tables.routes import Hops, RouteTable
from ndnweave.router.tables.store import ContentStore
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, Nack, Reason, make_interest, make_nack, on_link

ROUTE_WAIT = 2.0
"""How long an Interest waits for the controller to install a route."""

_FIRST_CHUNK = names.coded(b"", 0) + names.segment(0)


class Forwarder:
    def __init__(self, router: str, rng: Random, on_change: Callable[[], None]) -> None:
        """`on_change` is called when a link, a prefix or the wish for a route comes or goes."""
        self.router = router
        self.rng = rng
        self._on_change = on_change
        self._unrouted: dict[Pending, float] = {}
        self.pit = Pit()
        self.store = ContentStore()
        self.flows = FlowTable(router)
        self.cache = CodedCache()
        self.shared = ShareBuffer()
        self.routes = RouteTable()
        self.links = Links(router, rng, self._on_link_change)
        self.fib = Fib(self.links.faces, on_change)
        self.coder = Coder(self)
        self.requests: Counter[bytes] = Counter()
        """Fetches by local users, for each content."""
        self.satisfied = self.origin_bytes = 0
        self.on_path: OnPathCache | None = None

    # Incoming packets.

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        if face.congested:
            return self.send_nack(face, interest, Reason.CONGESTION)
        name, last, pit = interest.name, interest.last, self.pit
        if pit.dead and hash(name + interest.nonce) in pit.dead:
            return self.send_nack(face, interest, Reason.DUPLICATE)
        exact = not interest.can_be_prefix and name[last] != names.IMPLICIT_DIGEST
        table = pit.exact if exact else pit.loose
        entry = table.get(name)
        if name.endswith(_FIRST_CHUNK) and not (face.neighbour or (entry and face in entry.faces)):
            self._count_request(name[:last])

        stem = name[:last]
        symbol, generation = self.flows.by_stem.get(stem), -1
        if symbol and not (symbol.for_clients and face.neighbour):
            generation = names.segment_of(name, last)
        if symbol and 0 <= generation < symbol.flow.layout.generations:
            if data := self.coder.at_hand(face, name, symbol, generation, now):
                return self.send_data(face, interest, data, "planned")
        else:
            symbol = None
            if entry is None and (data := self.store.find(interest, now)):
                return self.send_data(face, interest, data, "direct")
            if self.on_path and (data := self.on_path.find(name)):
                return self.send_data(face, interest, data, "direct")

        lifetime = interest.lifetime
        expiry = now + (lifetime if lifetime < MAX_LIFETIME else MAX_LIFETIME)
        if entry:
            return self._on_pending_interest(entry, face, interest, expiry, now)
        if not pit.admit(face, interest):
            return self.send_nack(face, interest, Reason.CONGESTION)
        entry = table[name] = Pending(name, last, {face: interest}, expiry)
        if not exact:
            entry.exact = False
            pit.has_digests |= name[last] == names.IMPLICIT_DIGEST
        if symbol:
            entry.symbol, entry.generation = symbol, generation
            return self.coder.pursue(entry, interest, now)
        return self.route(entry, stem, face, interest, now)

    def _on_pending_interest(
        self, entry: Pending, face: Face, interest: Interest, expiry: float, now: float
    ) -> None:
        if entry.has_looped(face, interest.nonce):
            return self.send_nack(face, interest, Reason.DUPLICATE)
        if not self.pit.admit(face, interest):
            return self.send_nack(face, interest, Reason.CONGESTION)
        if earlier := entry.faces.get(face):
            self.pit.release(face, earlier)
        # Another consumer's Interest is aggregated, unless the one upstream may be long lost.
        again = now - entry.sent >= (SUPPRESSION if face in entry.faces else 20 * SUPPRESSION)
        entry.faces[face] = interest
        entry.expiry = max(entry.expiry, expiry)
        if again and entry.symbol:
            self.coder.pursue(entry, interest, now)
        elif again:
            self.route(entry, entry.name[: entry.last], face, interest, now)
        return None

    def on_data(self, face: Face, data: Data, now: float) -> None:
        pit = self.pit
        if (entry := pit.exact.get(data.name)) and (entry.upstream is face or face in entry.tried):
            self._on_awaited_data(face, entry, data, now)
        if pit.loose:
            for entry in pit.loosely_matching(data):
                if entry.open and (entry.upstream is face or face in entry.tried):
                    pit.bury(entry, now)
                    self._on_awaited_data(face, entry, data, now)

    def _on_awaited_data(self, face: Face, entry: Pending, data: Data, now: float) -> None:
        if data.chunks:
            if entry.quota:
                entry.quota.obtained += 1
            if not face.neighbour:
                self.origin_bytes += data.end - data.start - data.chunks
            elif self.on_path and entry.traffic == "direct":
                self.on_path.on_passing(data)
        elif not data.no_cache and (data.freshness > 1 or not data.ours):
            # Manifests and metadata are not stored, so a forged one cannot linger.
            self.store.insert(data, now)
        self.satisfy(entry, data, now)
        data.marked = False  # it was about this trip, not about later copies

    def on_nack(self, face: Face, nack: Nack, now: float) -> None:
        entry = self.pit.table_for(nack.interest).get(nack.interest.name)
        if entry and entry.upstream is face and entry.nonce == nack.interest.nonce:
            self.pit.bury(entry, now)
            self.fail(entry, nack.reason)

    # Other events.

    def on_face_down(self, face: Face) -> None:
        self.links.on_face_down(face)
        if not face.may_pause:
            self.fib.forget(face)
            for entry in self.pit:
                if entry.upstream is face:
                    self.fail(entry, Reason.NO_ROUTE)

    def on_routes(self, now: float) -> None:
        """Try again for the Interests that wait for a route."""
        waiting, self._unrouted = self._unrouted, {}
        for entry, deadline in waiting.items():
            if entry.open:
                face, interest = next(iter(entry.faces.items()), (None, None))
                self.route(entry, entry.name[: entry.last], face, interest, now)
                if entry in self._unrouted:
                    self._unrouted[entry] = deadline

    def expire(self, now: float) -> None:
        for entry in [e for e, deadline in self._unrouted.items() if deadline <= now or not e.open]:
            del self._unrouted[entry]
            if entry.open and entry.upstream is None:
                self.fail(entry, Reason.NONE)
        self.pit.expire(now)
        self.shared.expire(now)
        self.fib.expire(now)

    def _on_link_change(self) -> None:
        self.fib.invalidate()
        self._on_change()

    def _count_request(self, stem: bytes) -> None:
        content = names.request_of(stem).content if len(stem) < names.MAX_STEM else b""
        if content in self.routes.catalogue:
            self.requests[content] += 1

    # Interests that no flow entry covers.

    def route(
        self,
        entry: Pending,
        stem: bytes,
        source: Face | None,
        interest: Interest | None,
        now: float,
    ) -> None:
        """A content of the catalogue goes to its nearest server, and any other name by the FIB."""
        entry.sent = now
        routes = self.routes
        if routes.catalogue and len(entry.name) < names.MAX_STEM:
            # A discovery Interest ends with the content's name, or with the keyword after it.
            request = names.request_of(stem if entry.exact else entry.name)
            if request.content in routes.catalogue:
                return self._route_content(entry, request, source, interest, now)
        usable = self.fib.next_hops(entry.name, stem)
        for face in usable:
            untried = face is not source and face is not entry.upstream and face not in entry.tried
            if untried and (face.local or _may_leave(entry.name, source, interest)):
                return self.send_interest(face, entry, interest)
        if entry.upstream in usable and entry.upstream is not source:  # all have been tried
            return self.send_interest(entry.upstream, entry, interest)
        return self.fail(entry, Reason.NO_ROUTE)

    def _route_content(
        self,
        entry: Pending,
        request: names.Request,
        source: Face | None,
        interest: Interest | None,
        now: float,
    ) -> None:
        if request.kind == names.SYMBOL:  # of a plan that this router does not have
            return self.fail(entry, Reason.NO_ROUTE)
        if not entry.exact:
            entry.discovers = True
        content, wanted = request.content, self.routes.wanted
        hops = self.routes.hops.get(content)
        if hops is None or (source and not source.neighbour):
            is_new = content not in wanted
            wanted[content] = now
            if is_new:
                self._on_change()
        if hops:
            face = self._next_hop(entry, request, hops)
        elif (face := self.fib.exact(content)) is None:
            self._unrouted.setdefault(entry, now + ROUTE_WAIT)
            return None
        if face and not (face.local or _may_leave(entry.name, source, interest)):
            face = None
        return self.send_interest(face, entry, interest)

    def _next_hop(self, entry: Pending, request: names.Request, hops: Hops) -> Face | None:
        sequence = request.sequence
        direct = 0 <= sequence < hops.spec.chunks
        entry.traffic = "fill" if sequence < 0 else "direct" if direct else "repair"
        count = len(hops.in_turn)
        for step in range(count):
            quota = hops.in_turn[(max(sequence, 0) + step) % count]
            if quota.face != self.router:
                face = self.links.faces.get(quota.face)
            else:
                face = self.fib.exact(
                    request.base or names.versioned(request.content, hops.spec.version)
                )
            if face:
                if direct:
                    entry.charge(quota)
                return face
        return None

    # Finishing an entry.

    def satisfy(self, entry: Pending, data: Data, now: float) -> None:
        self.pit.remove(entry)
        self.satisfied += 1
        for face, interest in entry.faces.items():
            self.send_data(face, interest, data, entry.traffic)
            if interest.must_be_fresh and data.freshness < DEAD_NONCE_SECONDS:
                self.pit.bury(entry, now)
        if entry.mixes or (entry.symbol and entry.symbol.takers):
            self.coder.on_satisfied(entry, data, now)

    def fail(self, entry: Pending, reason: int) -> None:
        self.pit.remove(entry)
        self.pit.unsatisfied += 1
        if entry.discovers and reason == Reason.NO_ROUTE:
            reason = Reason.NONE  # to a client, NoRoute here means that the name is unknown
        for face, interest in entry.faces.items():
            self.send_nack(face, interest, reason)
        for mix, _ in entry.mixes:
            if mix.open:
                self.fail(mix, reason)

    # Outgoing packets.

    def send_interest(self, face: Face | None, entry: Pending, interest: Interest | None) -> None:
        if face is None or not face.up:
            return self.fail(entry, Reason.NO_ROUTE)
        if face.congested:
            return self.fail(entry, Reason.CONGESTION)
        if interest:
            entry.nonce = interest.nonce
            wire = on_link(interest.wire, marked=True) if interest.marked else interest.wire
        else:
            entry.nonce = self.rng.getrandbits(32).to_bytes(4)
            wire = make_interest(entry.name, entry.nonce)
        if entry.upstream and entry.upstream is not face:
            entry.tried = (*entry.tried[-7:], entry.upstream)
        entry.upstream = face
        face.counters.out_interests += face.send(wire)
        return None

    def send_data(self, face: Face, interest: Interest, data: Data, traffic: str) -> None:
        wire = data.wire
        if interest.token or data.marked or data.no_cache:
            wire = on_link(wire, interest.token, data.marked, data.no_cache)
        if face.send(wire):
            counters = face.counters
            counters.out_data += 1
            if data.chunks:
                counters.out_payload[traffic] += data.end - data.start - data.chunks
                counters.out_coded_bytes += len(wire)
            else:
                counters.out_plain_bytes += len(wire)

    def send_nack(self, face: Face, interest: Interest, reason: int) -> None:
        face.counters.out_nacks += face.send(make_nack(interest.wire, reason, interest.token))


def _may_leave(name: bytes, source: Face | None, interest: Interest | None) -> bool:
    """Whether scope and HopLimit let an Interest go to another host."""
    if interest and interest.hop_limit_at and not interest.wire[interest.hop_limit_at]:
        return False
    if name.startswith(names.LOCALHOP):
        return source is None or source.local
    return not name.startswith(names.LOCALHOST)
