"""The forwarding pipelines. They hold no policy, no sockets and no clock."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ndnweave.faces.face import Face
from ndnweave.router.errands import DISCOVERY, Errands
from ndnweave.router.links import load
from ndnweave.router.state import State
from ndnweave.router.strategies.base import Entry, ForwardingStrategy
from ndnweave.router.strategies.dispatch import Dispatch, Kind
from ndnweave.router.survival.holders import Holders
from ndnweave.router.tables import nonces
from ndnweave.router.tables.pit import NEVER, NO_NACKS, Listener, Pit
from ndnweave.wire import names
from ndnweave.wire.decoding import edited
from ndnweave.wire.packets import (
    DEFAULT_LIFETIME,
    Data,
    Interest,
    Nack,
    Reason,
    make_interest,
    make_nack,
    on_link,
    reminder,
)


class _OwnFace(Face):
    """Stands for this router where it is the consumer or the producer. Nothing travels on it."""

    def send(self, wire: bytes) -> bool:
        return False

    def close(self) -> None:
        pass


class Forwarder:
    def __init__(self, tables: State, strategies: Iterable[Kind] = ()) -> None:
        self.tables = tables
        self.pit: Pit[ForwardingStrategy] = Pit()
        self.own_face: Face = _OwnFace("internal://", local=True)
        self.errands = Errands(self.express)
        self.holders = Holders(tables, self.errands)
        self.dispatch = Dispatch(self, tables, strategies)
        self.satisfied = self.unsatisfied = self.origin_bytes = self.miss_bytes = 0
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
        if (data := strategy.find_cached(face, interest, now)) is not None:
            return self.send_data(face, interest, data, strategy.hit_purpose(interest))
        if not pit.admit(face, interest, now):
            return self.send_nack(face, interest, Reason.CONGESTION)
        return strategy.on_interest(pit.insert(face, interest, strategy), face, interest, now)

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
                if entry.open and (
                    face in entry.out_records or (is_trusted and entry.strategy.TAKES_UNASKED_DATA)
                ):
                    self.satisfy(entry, face, data, now, served)
        data.marked, data.trail = False, b""  # they were about this trip, not about later copies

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
        self.dispatch.decoding.tick(now)
        self.errands.tick(now)

    def express(self, stem: bytes, segment: int, listener: Listener, now: float) -> Entry | None:
        """Ask for Data on this router's own behalf, past the PIT's limits. None for a hit."""
        face, nonce = self.own_face, self.tables.rng.getrandbits(32).to_bytes(4)
        if segment == DISCOVERY:
            interest = edited(Interest(b"", b"", b""), make_interest(stem, nonce, discover=True))
        else:
            name = stem + names.segment(segment)
            interest = Interest(make_interest(name, nonce), name, stem, segment, nonce)
        interest.time, interest.expiry = now, now + DEFAULT_LIFETIME
        if entry := self.pit.find(interest):
            self.pit.join(entry, face, interest)
            if not (is_retransmission := listener in entry.listeners):
                entry.listeners += (listener,)
            entry.strategy.on_repeat(entry, face, interest, is_retransmission, now)
            return entry
        strategy = self.dispatch.strategy_for(face, interest)
        if (data := strategy.find_cached(face, interest, now)) is not None:
            listener.on_data(data, now)
            return None
        entry = self.pit.insert(face, interest, strategy)
        entry.listeners = (listener,)
        strategy.on_interest(entry, face, interest, now)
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
        if data.chunks and source.neighbour:
            self.miss_bytes += data.end - data.start - data.chunks
        elif data.chunks and source is not self.own_face:
            self.origin_bytes += data.payload
        for face, interest in entry.in_records.items():
            if face is not source and interest.expiry > now and not (served and face in served):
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
        sent = entry.out_records.get(face) if entry.out_records else None
        is_out = sent and sent.expiry > now and face not in entry.nacks
        if sent and is_out and face.is_reliable and entry.strategy.ASKS_ONCE:
            entry.sent = now
            if face.neighbour:  # a link further on may have lost it
                face.counters.out_interests += face.send(reminder(sent.wire))
            return
        if interest.time != now:  # it has waited here, and its lifetime starts again upstream
            interest = replace(interest, time=now, expiry=now + interest.expiry - interest.time)
        entry.out_records[face], entry.sent = interest, now
        if entry.nacks is not NO_NACKS:
            entry.nacks = {other: why for other, why in entry.nacks.items() if other is not face}
        wire = interest.wire
        if interest.marked or interest.trail:
            wire = on_link(wire, marked=interest.marked, trail=interest.trail)
        face.counters.out_interests += face.send(wire)

    def send_data(self, face: Face, interest: Interest, data: Data, purpose: str) -> None:
        wire, marked, trail = data.wire, data.marked, data.trail
        if trail:
            is_offer = not data.chunks
            trail = load.offer(face, data, self._now) if is_offer else trail * bool(face.neighbour)
        if face.seconds_per_byte:
            marked |= load.is_crowded(face, len(wire), self._now)
        if interest.token or marked or data.no_cache or trail:
            wire = on_link(wire, interest.token, marked, data.no_cache, trail)
        if face.send(wire):
            counters = face.counters
            counters.out_data += 1
            if data.chunks:
                counters.out_payload[purpose] += data.end - data.start - data.chunks
                counters.out_coded_bytes += len(wire)
            else:
                counters.out_plain_bytes += len(wire)

    def send_nack(self, face: Face, interest: Interest, reason: int) -> None:
        face.counters.out_nacks += face.send(make_nack(interest.wire, reason, interest.token))
