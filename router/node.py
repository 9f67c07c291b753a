"""A whole router as a state machine: packets in, ticks in, control messages in."""

import logging
from random import Random

from ndnweave.faces.face import Face
from ndnweave.router import management
from ndnweave.router.agent import Agent
from ndnweave.router.forwarder import Forwarder
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Interest, Reason, decode, make_nack
from ndnweave.wire.tlv import Malformed

_SCOPED = (names.LOCALHOST, names.LOCALHOP)
log = logging.getLogger(__name__)


class Router:
    def __init__(self, name: str, rng: Random) -> None:
        self.faces: list[Face] = []
        self.forwarder = Forwarder(name, rng, lambda: self.agent.on_change())
        self.agent: Agent = Agent(self.forwarder, self.faces)
        self._next_second = 0.0

    def on_face_up(self, face: Face, now: float) -> None:
        self.faces.append(face)

    def on_face_down(self, face: Face, now: float) -> None:
        self.faces.remove(face)
        self.forwarder.on_face_down(face)

    def on_packet(self, face: Face, wire: bytes, now: float) -> None:
        try:
            packet = decode(wire)
        except Malformed as error:
            if not face.counters.malformed:
                log.warning("dropping malformed packets from %s: %s", face.uri, error)
            face.counters.malformed += 1
            return
        if type(packet) is Interest:
            face.counters.in_interests += 1
            if packet.name.startswith(_SCOPED):
                self._on_scoped(face, packet)
            else:
                self.forwarder.on_interest(face, packet, now)
        elif type(packet) is Data:
            face.counters.in_data += 1
            if packet.name.startswith(names.HELLO):
                self.forwarder.links.on_answer(face, packet)
            else:
                self.forwarder.on_data(face, packet, now)
        elif packet is not None and not isinstance(packet, Interest | Data):
            face.counters.in_nacks += 1
            self.forwarder.on_nack(face, packet)

    def tick(self, now: float) -> None:
        self.forwarder.expire(now)
        if now >= self._next_second:
            self._next_second = now + 1
            self.forwarder.links.each_second()
        self.agent.tick(now)

    def _on_scoped(self, face: Face, interest: Interest) -> None:
        if interest.name.startswith(names.HELLO):
            self.forwarder.links.on_hello(face, interest)
        elif interest.name.startswith(names.RIB) and face.local and not face.neighbour:
            reply = management.answer(self.forwarder.fib, face, interest)
            face.counters.out_data += face.send(reply)
        else:
            face.counters.out_nacks += face.send(make_nack(interest.wire, Reason.NO_ROUTE))


class Dialled:
    """The endpoint for a face that a router dials to one neighbour."""

    def __init__(self, router: Router, neighbour: str) -> None:
        self._router, self._neighbour = router, neighbour
        self.on_packet, self.on_face_down = router.on_packet, router.on_face_down

    def on_face_up(self, face: Face, now: float) -> None:
        self._router.on_face_up(face, now)
        self._router.forwarder.links.on_dialled(face, self._neighbour)
