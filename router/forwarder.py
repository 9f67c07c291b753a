"""The forwarding pipelines: steps 4 to 8 of the paper. No sockets and no clock."""

from collections import Counter
from collections.abc import Callable
from random import Random
from typing import cast

from ndnweave.coding.codec import nonzero, recode
from ndnweave.faces.face import Face
from ndnweave.router.cache import CodedCache
from ndnweave.router.fib import Fib
from ndnweave.router.flows import FlowTable, Quota, Symbol
from ndnweave.router.links import Links
from ndnweave.router.pit import MAX_ENTRIES, MAX_LIFETIME, Pending, Pit
from ndnweave.router.routes import RouteTable
from ndnweave.router.share import Held, ShareBuffer
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, Nack, Reason, make_coded, make_interest, make_nack

SUPPRESSION = 0.05
"""A retransmission goes upstream only if the Interest before it left this long ago."""
ROUTE_WAIT = 2.0
"""How long an Interest waits for the controller to install a route."""

_FIRST_CHUNK = names.coded(b"", 0) + names.segment(0)


class Forwarder:
    def __init__(self, router: str, rng: Random, on_change: Callable[[], None]) -> None:
        """`on_change` is called when a link comes or goes, or a route is newly wanted."""
        self.router = router
        self._rng = rng
        self._on_change = on_change
        self._unrouted: dict[Pending, float] = {}
        self.pit = Pit()
        self.flows = FlowTable(router)
        self.cache = CodedCache()
        self.shared = ShareBuffer()
        self.routes = RouteTable()
        self.fib = Fib()
        self.links = Links(router, rng, on_change)
        self.requests: Counter[bytes] = Counter()
        """Fetches by local users, for each content."""

    # Incoming packets.

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        name = interest.name
        if face.congested:
            return self._send_nack(face, interest, Reason.CONGESTION)
        if face.neighbour and (held := self.shared.take(name, face.neighbour)):
            return self._send_data(face, held.wire, held.payload, "planned")
        table = self.pit.prefix if interest.can_be_prefix else self.pit.exact
        entry = table.get(name)
        if entry is None:
            if len(table) >= MAX_ENTRIES:
                return self._send_nack(face, interest, Reason.CONGESTION)
            entry = table[name] = self._new_entry(face, interest)
            forward = True
        elif entry.has_looped(face, interest.nonce):
            return self._send_nack(face, interest, Reason.DUPLICATE)
        else:
            forward = face in entry.faces and now - entry.sent >= SUPPRESSION
        if name.endswith(_FIRST_CHUNK) and not face.neighbour and face not in entry.faces:
            self._count_request(name[: interest.last])
        entry.faces[face] = interest
        entry.expiry = max(entry.expiry, now + min(interest.lifetime, MAX_LIFETIME))
        if forward:
            self._pursue(entry, interest, now)
        return None

    def on_data(self, face: Face, data: Data, now: float) -> None:
        for entry in self.pit.matching(data.name):
            if entry.upstream is face and entry.open:
                if entry.quota and data.chunks:
                    entry.quota.obtained += 1
                self._satisfy(entry, data.content, data.chunks, data.wire, now)

    def on_nack(self, face: Face, nack: Nack) -> None:
        table = self.pit.prefix if nack.interest.can_be_prefix else self.pit.exact
        entry = table.get(nack.interest.name)
        if entry and entry.upstream is face and entry.nonce == nack.interest.nonce:
            self._fail(entry, nack.reason)

    # Other events.

    def on_face_down(self, face: Face) -> None:
        self.links.on_face_down(face)
        if not face.may_pause:
            self.fib.forget(face)
            for entry in self.pit:
                if entry.upstream is face:
                    self._fail(entry, Reason.NO_ROUTE)

    def on_routes(self, now: float) -> None:
        """Try again for the Interests that wait for a route."""
        waiting, self._unrouted = self._unrouted, {}
        for entry, deadline in waiting.items():
            if entry.open:
                self._route(entry, next(iter(entry.faces.values()), None), now)
                if entry in self._unrouted:
                    self._unrouted[entry] = deadline

    def expire(self, now: float) -> None:
        for entry in [entry for entry, deadline in self._unrouted.items() if deadline <= now]:
            del self._unrouted[entry]
            if entry.open and entry.upstream is None:
                self._fail(entry, Reason.NONE)
        self.pit.expire(now)
        self.shared.expire(now)

    # Getting what an entry waits for.

    def _new_entry(self, face: Face, interest: Interest) -> Pending:
        name, last = interest.name, interest.last
        entry = Pending(name, last, interest.can_be_prefix)
        symbol = self.flows.by_stem.get(name[:last])
        if symbol and not (symbol.for_clients and face.neighbour):
            generation = names.segment_of(name, last)
            if 0 <= generation < symbol.flow.layout.generations:
                entry.symbol, entry.generation = symbol, generation
        return entry

    def _pursue(self, entry: Pending, interest: Interest | None, now: float) -> None:
        entry.sent = now
        symbol = entry.symbol
        if symbol is None:
            return self._route(entry, interest, now)
        symbol.flow.used = now
        if symbol.relay:  # step 4
            entry.charge(symbol.relay)
            return self._send_interest(self.links.faces.get(symbol.relay.face), entry, interest)
        if not symbol.inputs:  # step 6
            self._route(entry, interest, now)
            if entry.open:
                entry.charge(symbol.flow.fill if symbol.cached else symbol.flow.served)
                entry.traffic = "fill"
            return None
        if not entry.inputs:
            entry.inputs = [None] * len(symbol.inputs)
        for index, source in enumerate(symbol.inputs):
            if entry.open and entry.inputs[index] is None:
                self._get_input(entry, index, source, now)
        return None

    def _get_input(self, mix: Pending, index: int, source: Symbol, now: float) -> None:
        if source.cached and (row := self.cache.get(source, mix.generation)):  # step 5
            return self._supply(mix, index, row, now)
        name = source.stem + mix.name[mix.last :]
        if held := self.shared.take(name, cast(Symbol, mix.symbol)):
            return self._supply(mix, index, held.content, now)
        entry = self.pit.exact.get(name)
        forward = entry is None
        if entry is None:
            entry = self.pit.exact[name] = Pending(name, len(source.stem))
            entry.symbol, entry.generation = source, mix.generation
        entry.expiry = max(entry.expiry, mix.expiry)
        if (mix, index) in entry.mixes:
            forward = now - entry.sent >= SUPPRESSION
        else:
            entry.mixes.append((mix, index))
        if forward:
            self._pursue(entry, None, now)
        return None

    def _route(self, entry: Pending, interest: Interest | None, now: float) -> None:
        """Send an Interest towards the nearest server."""
        discovery = entry.name.endswith(names.METADATA)
        request = names.request_of(entry.name if discovery else entry.name[: entry.last])
        if request.kind == names.SYMBOL:  # of a plan that this router does not have
            return self._fail(entry, Reason.NO_ROUTE)
        content, routes = request.content, self.routes
        hops = routes.hops.get(content) if request.kind else None
        known = bool(request.kind) and content in routes.catalogue
        if known and (hops is None or any(not face.neighbour for face in entry.faces)):
            is_new = content not in routes.wanted
            routes.wanted[content] = now
            if is_new:
                self._on_change()
        if hops:
            sequence = int.from_bytes(request.argument) if request.kind == names.CODED else -1
            direct = 0 <= sequence < hops.spec.chunks
            entry.traffic = "fill" if sequence < 0 else "direct" if direct else "repair"
            base = names.versioned(content, request.version or hops.spec.version)
            quota, face = self._next_hop(hops.in_turn, max(sequence, 0), base)
            entry.charge(quota if direct else None)
        elif known:
            face = self.fib.exact(content)
            if face is None:
                self._unrouted.setdefault(entry, now + ROUTE_WAIT)
                return None
        else:
            face = self.fib.longest_match(entry.name)
        return self._send_interest(face, entry, interest)

    def _next_hop(
        self, in_turn: list[Quota], turn: int, base: bytes
    ) -> tuple[Quota | None, Face | None]:
        for step in range(len(in_turn)):
            quota = in_turn[(turn + step) % len(in_turn)]
            own = quota.face == self.router
            if face := self.fib.exact(base) if own else self.links.faces.get(quota.face):
                return quota, face
        return None, None

    # Finishing an entry.

    def _supply(self, mix: Pending, index: int, content: bytes | memoryview, now: float) -> None:
        symbol = cast(Symbol, mix.symbol)
        layout = symbol.flow.layout
        if len(content) != layout.coded_bytes(mix.generation):
            return self._fail(mix, Reason.NONE)
        mix.inputs[index] = content
        if None in mix.inputs:
            return None
        coefficients = symbol.coefficients
        if coefficients is None:
            coefficients = nonzero(self._rng.randbytes(len(mix.inputs)))
        if coefficients:
            content = recode(coefficients, cast(list[bytes], mix.inputs))
        return self._satisfy(mix, content, layout.chunks, b"", now)

    def _satisfy(
        self, entry: Pending, content: bytes | memoryview, chunks: int, wire: bytes, now: float
    ) -> None:
        self.pit.remove(entry)
        symbol = entry.symbol
        late: set[str | Symbol] = set()
        if symbol and len(symbol.takers) > 1:
            served = [face.neighbour for face in entry.faces]
            late = symbol.takers.difference(served, (mix.symbol for mix, _ in entry.mixes))
        if not wire and (entry.faces or late):
            wire = make_coded(entry.name, content, chunks)
        payload = len(content) - chunks if chunks else 0
        if late:
            self.shared.hold(entry.name, Held(wire, content, payload, late, now))
        for face in entry.faces:
            self._send_data(face, wire, payload, entry.traffic)
        for mix, index in entry.mixes:
            source = cast(Symbol, mix.symbol).inputs[index]
            if source.cached and len(content) == source.flow.layout.coded_bytes(mix.generation):
                self.cache.put(source, mix.generation, content)  # step 7
            if mix.open:
                self._supply(mix, index, content, now)  # step 8

    def _fail(self, entry: Pending, reason: int) -> None:
        self.pit.remove(entry)
        for face, interest in entry.faces.items():
            self._send_nack(face, interest, reason)
        for mix, _ in entry.mixes:
            if mix.open:
                self._fail(mix, reason)

    def _count_request(self, stem: bytes) -> None:
        content = names.request_of(stem).content
        if content in self.routes.catalogue:
            self.requests[content] += 1

    # Outgoing packets.

    def _send_interest(self, face: Face | None, entry: Pending, interest: Interest | None) -> None:
        if face is None or not face.up:
            return self._fail(entry, Reason.NO_ROUTE)
        if face.congested:
            return self._fail(entry, Reason.CONGESTION)
        if interest:
            entry.nonce, wire = interest.nonce, interest.wire
        else:
            entry.nonce = self._rng.randbytes(4)
            wire = make_interest(entry.name, entry.nonce)
        entry.upstream = face
        face.counters.out_interests += face.send(wire)
        return None

    def _send_data(self, face: Face, wire: bytes, payload: int, traffic: str) -> None:
        if face.send(wire):
            face.counters.out_data += 1
            if payload:
                face.counters.out_payload[traffic] += payload

    def _send_nack(self, face: Face, interest: Interest, reason: int) -> None:
        face.counters.out_nacks += face.send(make_nack(interest.wire, reason))
