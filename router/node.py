"""A whole router as a state machine: packets in, ticks in, control messages in."""

import logging
from collections.abc import Callable, Iterable, Sequence
from random import Random

from ndnweave.faces.face import Face, Persistency
from ndnweave.faces.internal import InternalLink
from ndnweave.faces.uri import FaceUri
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.links.outgoing import OutgoingFace
from ndnweave.router.management.agent import Agent
from ndnweave.router.management.directory import Directory
from ndnweave.router.management.events import Event
from ndnweave.router.management.nfd import Management
from ndnweave.router.state import State
from ndnweave.router.store.folder import CacheFolder
from ndnweave.router.store.room import Room
from ndnweave.router.store.scrub import Scrubber
from ndnweave.router.strategies.dispatch import Kind
from ndnweave.router.tables.faces import MAX_FACES
from ndnweave.router.tables.fib import STATIC_ORIGIN, Registration
from ndnweave.wire import names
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
        self.dial: Callable[[OutgoingFace], None] = lambda face: face.on_failure("no network")
        """The shell's way to give a face connections."""
        self.on_batch: Callable[[int], None] = lambda packets: None
        self._management = Management(self.forwarder, self, lambda face: self.dial(face))
        self.directory = Directory(self.forwarder)
        self.scrubber: Scrubber | None = None
        self._room = Room(self.tables.cache, self.agent.on_change)
        self._next_second = 0.0
        self._refused = 0

    def keep_in(self, folder: CacheFolder) -> None:
        """Keep the cache in files, and start with what an earlier run left there."""
        cache, metadata = self.tables.cache, self.tables.metadata
        metadata.keep_in(folder)
        cache.keep_in(folder, {s.versioned for s in metadata.kept.values() if s.is_protected})
        self.tables.tombstones.keep_in(folder)
        self.scrubber = Scrubber(cache, metadata, folder)
        for signed in list(metadata.kept.values()):
            if signed.versioned not in cache.versions:
                metadata.forget(signed.versioned)
        self.agent.inventory.keep_in(folder)

    def add_static_routes(self, address: FaceUri, prefixes: Sequence[bytes]) -> None:
        def register() -> None:
            for prefix in prefixes:
                self.tables.fib.register(prefix, Registration(face, STATIC_ORIGIN))

        face = OutgoingFace(self, address, Persistency.PERMANENT, register)
        self.dial(face)

    def on_face_up(self, face: Face, now: float) -> None:
        if self.tables.faces.add(face):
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
        self.tables.links.on_face_down(face)
        if not face.may_pause:  # it has had routes, or is a link
            self.tables.fib.forget(face)
            self.forwarder.on_face_down(face, now)

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        forwarder = self.forwarder
        interests = nacks = 0
        for packet in packets:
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
        tables.fib.expire(now)
        tables.shared.expire(now)
        tables.faces.shed_backlog()
        if tables.links.tick(now):
            self.forwarder.on_routes(now)
        self.forwarder.tick(now)
        if now >= self._next_second:
            self._next_second = now + 1
            tables.links.each_second(now)
            self._management.expire(now)
            tables.routes.lost.expire(now)
            tables.decoded.held.expire()
            self._room.each_second(now)
            if self._refused:
                log.warning("refused %d faces past the limit of %d", self._refused, MAX_FACES)
                self._refused = 0
        if self.scrubber:
            self.scrubber.tick(now)
        self.directory.tick(now)
        self.agent.tick(now)
        tables.consumer.fetcher.tick(now)
        self._internal.deliver(now)

    def _on_unusual_interest(self, face: Face, interest: Interest, now: float) -> None:
        name, tables = interest.name, self.tables
        if name.startswith(names.HELLO):
            return tables.links.on_hello(face, interest)
        if name.startswith(names.CORRUPT):
            self.agent.corruption.add(interest.prefix[len(names.CORRUPT) :], interest.segment)
            face.counters.out_data += face.send(make_data(name, b""))
            return None
        if name.startswith(names.LOCALHOST) and not face.local:
            return None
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
