"""The forwarding pipelines. Strategies choose next hops and stores; there is no socket or clock."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from ndnweave.faces.face import Endpoint, Face
from ndnweave.router.links import load
from ndnweave.router.state import State
from ndnweave.router.store.base import Pending
from ndnweave.router.strategies.base import Entry, ForwardingStrategy
from ndnweave.router.strategies.dispatch import Dispatch, Kind
from ndnweave.router.tables import nonces
from ndnweave.router.tables.pit import NEVER, NO_NACKS, Listener, Pit
from ndnweave.wire import names, packets
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data, Interest, Nack, Reason, on_link


class _AwaitingStore(ForwardingStrategy):
    """Stands in for an entry's strategy while a store's lookup is pending."""

    TAKES_UNASKED_DATA = False

    def on_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        pass

    def on_data(self, entry: Entry, face: Face, data: Data, now: float) -> None:
        pass


class Forwarder:
    """Takes each packet through the PIT, and calls its strategy at each step."""

    def __init__(self, router: Endpoint, tables: State, strategies: Iterable[Kind] = ()) -> None:
        self.tables = tables
        self.pit: Pit[ForwardingStrategy] = Pit()
        self.own_face = Face(router)
        """Stands for this router where a strategy asks for or makes Data. It has no transport."""
        self.own_face.local = self.own_face.is_internal = True
        tables.hedging.express = self.express
        self.dispatch = Dispatch(self, tables, strategies)
        self.satisfied = self.unsatisfied = self.origin_bytes = self.miss_bytes = 0
        self._awaiting = _AwaitingStore(self, tables)
        self._dead = nonces.DeadNonces()
        self._now = 0.0

    # Incoming packets.

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        self._now = now
        if face.congested or face.busy_until > now + load.REFUSING_SECONDS:
            return self.send_nack(face, interest, Reason.CONGESTION)
        if self._dead.until and self._dead.has(interest.name, interest.nonce):
            return self.dispatch.strategy_for(face, interest).on_loop(face, interest)
        pit = self.pit
        entry = pit.find(interest) if interest.selectors else pit.entries.get(interest.name)
        if entry is not None:
            return self._on_pending_interest(entry, face, interest, now)
        strategy = self.dispatch.strategy_for(face, interest)
        found = strategy.find_cached(face, interest, now)
        if found is None:
            if pit.admit(face, interest, now):
                entry = pit.insert(face, interest, strategy)
                return strategy.on_interest(entry, face, interest, now)
        elif isinstance(found, Data):
            return self.send_data(face, interest, found, strategy.hit_purpose(interest))
        elif pit.admit(face, interest, now):
            return self._await(pit.insert(face, interest, strategy), found, now)
        return self.send_nack(face, interest, Reason.CONGESTION)

    def _await(self, entry: Entry, lookup: Pending[Data], now: float) -> None:
        """Interests for the name join the entry meanwhile, and none goes upstream."""
        entry.purpose = entry.strategy.hit_purpose(entry.interest)
        entry.strategy, entry.sent = self._awaiting, now
        lookup.then(partial(self._on_looked_up, entry))

    def _on_looked_up(self, entry: Entry, data: Data | None, now: float) -> None:
        if entry.open and data:
            self.satisfy(entry, self.own_face, data, now)
        elif entry.open:  # the tables may have changed meanwhile
            for face, interest in entry.downstreams(now)[:1]:
                entry.strategy, entry.sent = self.dispatch.strategy_for(face, interest), NEVER
                entry.purpose = "direct"
                entry.strategy.on_interest(entry, face, interest, now)

    def on_reminder(self, face: Face, interest: Interest, now: float) -> None:
        entry = self.pit.find(interest)
        if entry and face in entry.in_records:
            self._on_pending_interest(entry, face, interest, now)

    def _on_pending_interest(
        self, entry: Entry, face: Face, interest: Interest, now: float
    ) -> None:
        if entry.has_looped(face, interest.nonce):
            return entry.strategy.on_loop(face, interest)
        if not self.pit.admit(face, interest, now):
            return self.send_nack(face, interest, Reason.CONGESTION)
        earlier = self.pit.join(entry, face, interest)
        if earlier and earlier.nonce != interest.nonce:  # a copy may still be on its way round
            self._dead.add(interest.name, earlier.nonce, now)
        return entry.strategy.on_repeat(entry, face, interest, earlier is not None, now)

    def on_data(self, face: Face, data: Data, now: float) -> None:
        """Data counts if its face was asked for it, or may register any prefix anyway."""
        pit = self.pit
        entry = None if pit.selective else pit.entries.get(data.name)
        if entry is not None and face in entry.out_records:
            self.satisfy(entry, face, data, now)
        else:
            entries, served = pit.matching(data), set[Face]()
            is_trusted = face.local or any(face in entry.out_records for entry in entries)
            for entry in entries:
                is_taken = is_trusted and entry.strategy.TAKES_UNASKED_DATA
                if entry.open and (is_taken or face in entry.out_records):
                    self.satisfy(entry, face, data, now, served)
        data.marked, data.path_header = False, b""  # they were about this trip, not later copies

    def on_nack(self, face: Face, nack: Nack, now: float) -> None:
        entry = self.pit.find(nack.interest)
        if entry and (sent := entry.out_records.get(face)) and sent.nonce == nack.interest.nonce:
            strategy = entry.strategy
            self._on_refusal(entry, face, nack.reason, now)
            if entry.open and entry.strategy is strategy and not entry.upstreams(now):
                self._end_unsatisfied(entry, now)

    def _on_refusal(self, entry: Entry, face: Face, reason: int, now: float) -> None:
        entry.nacks = {**entry.nacks, face: reason}
        entry.strategy.on_nack(entry, face, now)

    # Other events.

    def on_face_down(self, face: Face, now: float) -> None:
        for entry in self.pit:
            if face in entry.out_records and face not in entry.nacks:
                self._on_refusal(entry, face, Reason.NO_ROUTE, now)

    def on_routes(self, now: float) -> None:
        """Routes, flows or strategy choices have changed."""
        self.tables.fib.changed = self.tables.choices.changed = False
        for entry in self.pit:
            before = entry.strategy
            if before.NAME or entry.sent == NEVER:
                face = next(iter(entry.in_records), self.own_face)
                after = self.dispatch.strategy_for(face, entry.interest)
                if after is not before and (after.NAME or entry.sent == NEVER):
                    entry.strategy, entry.state, entry.alarm = after, None, math.inf
            entry.strategy.on_routes(entry, now)

    def tick(self, now: float) -> None:
        if self.tables.fib.changed or self.tables.choices.changed:
            self.on_routes(now)
        for entry in self.pit.due(now):
            if entry.open and entry.alarm <= now:
                entry.alarm = math.inf
                entry.strategy.on_alarm(entry, now)
            if entry.open and entry.expiry <= now:
                self._end_unsatisfied(entry, now)
        self._dead.expire(now)

    def express(self, prefix: bytes, segment: int, listener: Listener, now: float) -> Entry | None:
        """Ask for a symbol on a strategy's behalf, past the PIT's limits. None for a hit."""
        face, nonce = self.own_face, self.tables.rng.getrandbits(32).to_bytes(4)
        name = prefix + names.segment(segment)
        interest = Interest(packets.make_interest(name, nonce), name, prefix, segment, nonce)
        interest.time, interest.expiry = now, now + DEFAULT_LIFETIME
        if entry := self.pit.find(interest):
            self.pit.join(entry, face, interest)
            if not (is_retransmission := listener in entry.listeners):
                entry.listeners += (listener,)
            entry.strategy.on_repeat(entry, face, interest, is_retransmission, now)
            return entry
        strategy = self.dispatch.strategy_for(face, interest)
        if isinstance(found := strategy.find_cached(face, interest, now), Data):
            listener.on_data(found, now)
            return None
        entry = self.pit.insert(face, interest, strategy)
        entry.listeners = (listener,)
        if found is None:
            strategy.on_interest(entry, face, interest, now)
        else:
            self._await(entry, found, now)
        return entry

    # Finishing an entry.

    def satisfy(
        self, entry: Entry, source: Face, data: Data, now: float, served: set[Face] | None = None
    ) -> None:
        """`served` has the faces that this Data has gone to for other entries."""
        self._now = now
        entry.strategy.on_data(entry, source, data, now)
        self.pit.remove(entry)
        self.satisfied += 1
        if data.chunks:
            if source.neighbour:
                self.miss_bytes += data.end - data.start - data.chunks
            elif source is not self.own_face:
                self.origin_bytes += data.payload
        for face, interest in entry.in_records.items():
            if face is source or face is self.own_face:
                continue
            if interest.expiry > now and not (served and face in served):
                self.send_data(face, interest, data, entry.purpose)
                if served is not None:
                    served.add(face)
        # Otherwise, the content store would answer the Interest if it came round again.
        if entry.strategy.FLOODS or (entry.interest.selectors and data.freshness < nonces.SECONDS):
            self._remember_nonces(entry, now)
        if entry.listeners:
            for listener in entry.listeners:
                listener.on_data(data, now)

    def reject(self, entry: Entry, reason: int, now: float) -> None:
        if entry.open:
            self._end_unsatisfied(entry, now)
            for face, interest in entry.in_records.items():
                self.send_nack(face, interest, reason)
            for listener in entry.listeners:
                listener.on_nack(reason, now)

    def dismiss(self, entry: Entry, face: Face, reason: int) -> None:
        """Refuse one face, if it is a downstream. The entry goes on for the others."""
        if interest := self.pit.leave(entry, face):
            self.send_nack(face, interest, reason)

    def _end_unsatisfied(self, entry: Entry, now: float) -> None:
        self.pit.remove(entry)
        self.unsatisfied += 1
        self._remember_nonces(entry, now)

    def _remember_nonces(self, entry: Entry, now: float) -> None:
        for sent in entry.out_records.values():
            self._dead.add(sent.name, sent.nonce, now)

    # Outgoing packets.

    def send_interest(self, entry: Entry, face: Face, interest: Interest, now: float) -> None:
        if face in entry.out_records:
            sent = entry.out_records[face]
            is_out = sent.expiry > now and face not in entry.nacks
            if is_out and face.link.is_reliable and entry.strategy.ASKS_ONCE:
                entry.sent = now
                if face.neighbour:  # a link further on may have lost it
                    face.counters.out_interests += face.send(packets.reminder(sent.wire))
                return
        if interest.time != now:  # it has waited here, and its lifetime starts again upstream
            interest = replace(interest, time=now, expiry=now + interest.expiry - interest.time)
        entry.out_records[face], entry.sent = interest, now
        if entry.nacks is not NO_NACKS:
            entry.nacks = {other: why for other, why in entry.nacks.items() if other is not face}
        if face.clearance and not face.clearance.allows(interest.name):
            entry.out_records[face] = replace(interest, expiry=now)  # so that it is tried again
            return
        wire = interest.wire
        if interest.marked or interest.path_header:
            wire = on_link(wire, marked=interest.marked, path_header=interest.path_header)
        face.counters.out_interests += face.link.send(wire)

    def send_data(self, face: Face, interest: Interest, data: Data, purpose: str) -> None:
        if face.clearance and not face.clearance.allows(data.name):
            return  # it asked by a shorter name, or its token has ended since
        wire, marked, path_header = data.wire, data.marked, data.path_header
        if path_header:
            if data.chunks:
                path_header *= bool(face.neighbour)
            else:
                path_header = load.offer(face, data, self._now)
        if face.seconds_per_byte:
            marked |= load.is_crowded(face, len(wire), self._now)
        if interest.token or marked or data.no_cache or path_header:
            wire = on_link(wire, interest.token, marked, data.no_cache, path_header)
        if face.link.send(wire):
            counters = face.counters
            counters.out_data += 1
            if data.chunks:
                counters.out_payload[purpose] += data.end - data.start - data.chunks
                counters.out_coded_bytes += len(wire)
            elif purpose == "lookup":
                counters.out_lookup_bytes += len(wire)
            else:
                counters.out_plain_bytes += len(wire)

    def send_nack(self, face: Face, interest: Interest, reason: int) -> None:
        if face is not self.own_face:
            nack = packets.make_nack(interest.wire, reason, interest.token)
            face.counters.out_nacks += face.send(nack)
