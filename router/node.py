"""A whole router as a state machine: packets in, ticks in, control messages in."""

import logging
from collections.abc import Callable, Sequence
from random import Random

from ndnweave.faces.face import Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.management.agent import Agent
from ndnweave.router.management.commands import Management
from ndnweave.router.tables.faces import MAX_FACES, FaceTable
from ndnweave.router.tables.fib import STATIC_ORIGIN, Registration
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, Nack, Packet, make_data, on_link, with_nonce

_SCOPED = (names.LOCALHOST, names.HELLO, names.CORRUPT)
log = logging.getLogger(__name__)


class Router:
    def __init__(self, name: str, rng: Random) -> None:
        self.faces = FaceTable()
        self.forwarder = Forwarder(name, rng, lambda: self.agent.on_change())
        self.agent: Agent = Agent(self.forwarder, self.faces)
        self._management = Management(self.forwarder, self.faces)
        self._next_second = 0.0
        self._refused = 0

    def on_face_up(self, face: Face, now: float) -> None:
        if not self.faces.add(face):
            self._refused += 1
            face.close()

    def on_face_down(self, face: Face, now: float) -> None:
        self.faces.remove(face)
        self.forwarder.on_face_down(face)

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        forwarder = self.forwarder
        interests = nacks = 0
        for packet in packets:
            if type(packet) is Interest:
                interests += 1
                if packet.hop_limit_at or not packet.nonce or packet.name.startswith(_SCOPED):
                    self._on_unusual_interest(face, packet, now)
                else:
                    forwarder.on_interest(face, packet, now)
            elif type(packet) is Data:
                if packet.name.startswith(names.HELLO):
                    forwarder.links.on_answer(face, packet)
                else:
                    forwarder.on_data(face, packet, now)
            elif type(packet) is Nack:
                nacks += 1
                forwarder.on_nack(face, packet, now)
        counters = face.counters
        counters.in_interests += interests
        counters.in_nacks += nacks
        counters.in_data += len(packets) - interests - nacks

    def tick(self, now: float) -> None:
        self.forwarder.expire(now)
        self.faces.shed_backlog()
        if now >= self._next_second:
            self._next_second = now + 1
            self.forwarder.links.each_second()
            if self._refused:
                log.warning("refused %d faces past the limit of %d", self._refused, MAX_FACES)
                self._refused = 0
        self.agent.tick(now)

    def _on_unusual_interest(self, face: Face, interest: Interest, now: float) -> None:
        name = interest.name
        if name.startswith(names.HELLO):
            return self.forwarder.links.on_hello(face, interest)
        if name.startswith(names.CORRUPT):
            self.agent.on_complaint(name[len(names.CORRUPT) :], interest.last - len(names.CORRUPT))
            face.counters.out_data += face.send(make_data(name, b""))
            return None
        if name.startswith(names.LOCALHOST) and not face.local:
            return None
        if name.startswith(names.MANAGEMENT):
            reply = self._management.answer(face, interest, now)
            face.counters.out_data += face.send(on_link(reply, interest.token))
            return None
        if at := interest.hop_limit_at:
            if not (hops := interest.wire[at]):
                return None
            interest.wire = b"%b%c%b" % (interest.wire[:at], hops - 1, interest.wire[at + 1 :])
        if not interest.nonce:
            interest.nonce, before = self.forwarder.rng.randbytes(4), len(interest.wire)
            interest.wire = with_nonce(interest.wire, interest.nonce)
            interest.hop_limit_at += (len(interest.wire) - before) * bool(at)
        return self.forwarder.on_interest(face, interest, now)


class Dialled:
    """The endpoint for a face that a router dials."""

    def __init__(self, router: Router, on_up: Callable[[Face], None]) -> None:
        self._router, self._on_up = router, on_up
        self.on_packets, self.on_face_down = router.on_packets, router.on_face_down

    @classmethod
    def to_neighbour(cls, router: Router, neighbour: str) -> "Dialled":
        return cls(router, lambda face: router.forwarder.links.on_dialled(face, neighbour))

    @classmethod
    def for_routes(cls, router: Router, prefixes: Sequence[bytes]) -> "Dialled":
        def register(face: Face) -> None:
            for prefix in prefixes:
                router.forwarder.fib.register(prefix, Registration(face, STATIC_ORIGIN))

        return cls(router, register)

    def on_face_up(self, face: Face, now: float) -> None:
        face.dialled = True
        self._router.on_face_up(face, now)
        self._on_up(face)
