"""A whole router as a state machine: packets in, ticks in, control messages in."""

import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from random import Random

from ndnweave.faces.face import Face, Persistency
from ndnweave.faces.internal import InternalLink
from ndnweave.faces.uri import FaceUri
from ndnweave.retrieval.fetcher import CallAt
from ndnweave.router.cache.database import Database
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.links.outgoing import OutgoingFace
from ndnweave.router.management.agent import Agent
from ndnweave.router.management.directory import Directory
from ndnweave.router.management.events import Event
from ndnweave.router.management.local import LocalCache
from ndnweave.router.management.nfd import Management
from ndnweave.router.state import State
from ndnweave.router.store.worker import Outcome
from ndnweave.router.strategies.dispatch import Kind
from ndnweave.router.tables.faces import MAX_FACES
from ndnweave.router.tables.fib import STATIC_ORIGIN, Registration
from ndnweave.wire import local, names
from ndnweave.wire.decoding import edited
from ndnweave.wire.packets import Data, Interest, Nack, Packet, make_data, with_nonce, without_hints

log = logging.getLogger(__name__)


class Router:
    """Hands each packet to the forwarder or to management, and gives all parts the time."""

    def __init__(self, name: str, rng: Random, strategies: Iterable[Kind] = ()) -> None:
        self.tables = State(name, rng, lambda: self.agent.on_change())
        self.forwarder = Forwarder(self, self.tables, strategies)
        self.agent: Agent = Agent(self.forwarder)
        self._internal = InternalLink(self, self.tables.consumer.fetcher)
        self.dial: Callable[[OutgoingFace], None] = lambda f: f.on_failure(OSError("no network"))
        """The shell's way to give a face connections."""
        self.on_batch: Callable[[int], None] = lambda packets: None
        self._management = Management(self.forwarder, self, lambda face: self.dial(face))
        self.directory, self._local = Directory(self.forwarder), LocalCache(self.forwarder)
        self._next_second = 0.0
        self._refused = 0

    def keep_in(self, database: Database) -> None:
        """Keep the cache on disk, and start with what an earlier run left there."""
        self.tables.cache.keep_in(database)
        self.tables.cache.call(self.agent.inventory.remember)
        self.tables.cache.call(self.agent.desk.pinning.remember)
        self.tables.cache.call(self.agent.policy.remember)

    def defer_by(self, call_soon: Callable[[Callable[[], None]], object]) -> None:
        """The event loop's, so that long work is done in slices."""
        agent, tables = self.agent, self.tables
        for deferred in (agent.deferred, agent.desk.deferred, tables.cache.housekeeping):
            deferred.call_soon = call_soon
        tables.consumer.call_soon = lambda step: call_soon(lambda: self._later(step))

    def time_by(self, call_at: CallAt) -> None:
        """The event loop's, for what cannot wait for a tick."""

        def call(callback: Callable[[float], None], now: float) -> None:
            callback(now)
            self._internal.deliver(now)

        self.tables.hedging.call_at = lambda when, then: call_at(when, partial(call, then))

    def on_outcomes(self, outcomes: Iterable[Outcome], now: float) -> None:
        """From the cache's thread."""
        self.tables.cache.worker.on_outcomes(outcomes, now)
        self._internal.deliver(now)

    def add_static_routes(self, address: FaceUri, prefixes: Sequence[bytes]) -> None:
        def register() -> None:
            for prefix in prefixes:
                self.tables.fib.register(prefix, Registration(face, STATIC_ORIGIN))

        face = OutgoingFace(self, address, Persistency.PERMANENT, register)
        self.dial(face)

    def on_face_up(self, face: Face, now: float) -> None:
        if self.tables.faces.add(face):
            self.tables.guard.assess(face, now)
            self._management.events.post(Event.CREATED, face, now)
        else:
            self._refused += 1
            face.close()

    def on_face_state(self, face: Face, now: float) -> None:
        self._management.events.post(Event.UP if face.up else Event.DOWN, face, now)
        self.tables.fib.refresh(face)
        if not face.up:
            self.tables.links.on_face_down(face)
            self.forwarder.on_face_down(face, now)

    def on_face_down(self, face: Face, now: float) -> None:
        if self.tables.faces.remove(face):
            self._management.events.post(Event.DESTROYED, face, now)
        self.directory.on_face_down(face, now)
        self.tables.guard.on_face_down(face)
        self.tables.links.on_face_down(face)
        if not face.may_pause:  # it has had routes, or is a link
            self.tables.fib.forget(face)
            self.forwarder.on_face_down(face, now)

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        forwarder, self.tables.cache.worker.now = self.forwarder, now
        interests = nacks = 0
        for packet in self.tables.guard.admitted(face, packets) if face.clearance else packets:
            if type(packet) is Interest:
                interests += 1
                if packet.unusual:
                    self._on_unusual_interest(face, packet, now)
                else:
                    forwarder.on_interest(face, packet, now)
            elif type(packet) is Data:
                if packet.scoped and packet.name.startswith(names.HELLO):
                    self.tables.links.on_answer(face, packet, now)
                else:
                    forwarder.on_data(face, packet, now)
            elif type(packet) is Nack:
                nacks += 1
                forwarder.on_nack(face, packet, now)
        counters = face.counters
        counters.in_interests += interests
        counters.in_nacks += nacks
        counters.in_data += len(packets) - interests - nacks
        if self._internal.interests or self._internal.answers:
            self._internal.deliver(now)
        self.on_batch(len(packets))

    def tick(self, now: float) -> None:
        tables = self.tables
        tables.cache.tick(now)
        tables.fib.expire(now)
        tables.shared.expire(now)
        tables.faces.shed_backlog()
        if tables.links.tick(now):
            self.forwarder.on_routes(now)
        self.forwarder.tick(now)
        if now >= self._next_second:
            self._next_second = now + 1
            tables.links.each_second(now)
            tables.guard.each_second(now)
            self._management.expire(now)
            tables.routes.lost.expire(now)
            tables.decoded.held.expire()
            if self._refused:
                log.warning("refused %d faces past the limit of %d", self._refused, MAX_FACES)
                self._refused = 0
        self.directory.tick(now)
        self.agent.tick(now)
        tables.consumer.fetcher.tick(now)
        self._internal.deliver(now)

    def _later(self, step: Callable[[], None]) -> None:
        step()
        self._internal.deliver(self.tables.consumer.fetcher.now)

    def _on_unusual_interest(self, face: Face, interest: Interest, now: float) -> None:
        name, tables = interest.name, self.tables
        if name.startswith(local.PREFIX):
            return self._local.on_interest(face, interest, now)
        if name.startswith(names.HELLO):
            return tables.links.on_hello(face, interest, now)
        if name.startswith(names.CORRUPT):
            self.agent.corruption.add(interest.prefix[len(names.CORRUPT) :], interest.segment, now)
            face.counters.out_data += face.send(make_data(name, b""))
            return None
        if name.startswith(names.LOCALHOST) and not face.local:
            return None
        if name.startswith(names.TOKEN):
            return tables.guard.on_token(face, interest, now)
        if name.startswith((names.SERVER, names.SERVERS)):
            return self.directory.on_interest(face, interest, now)
        if name.startswith(names.MANAGEMENT):
            return self._management.on_interest(face, interest, now)
        if not interest.nonce:
            interest = edited(interest, with_nonce(interest.wire, tables.rng.randbytes(4)))
        if tables.fib.is_in_region(interest.hints):
            interest = edited(interest, without_hints(interest.wire))
        interest.local_only = name.startswith(names.LOCALHOST if face.local else names.SCOPES)
        if at := interest.hop_limit_at:
            if not (hops := interest.wire[at]):
                return None
            interest.wire = b"%b%c%b" % (interest.wire[:at], hops - 1, interest.wire[at + 1 :])
            interest.local_only |= hops == 1
        if interest.is_reminder:
            return self.forwarder.on_reminder(face, interest, now)
        return self.forwarder.on_interest(face, interest, now)


class ToNeighbour:
    """The endpoint for a link that a router dials."""

    def __init__(self, router: Router, neighbour: str) -> None:
        self._router, self._neighbour = router, neighbour
        self.on_packets, self.on_face_down = router.on_packets, router.on_face_down

    def on_face_up(self, face: Face, now: float) -> None:
        face.persistency = Persistency.PERMANENT
        self._router.on_face_up(face, now)
        self._router.tables.links.on_dialled(face, self._neighbour, now)
