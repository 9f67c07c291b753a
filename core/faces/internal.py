"""Two faces in one process, joined: how a router fetches as its own client."""

from ndnweave.faces.face import Endpoint, Face, LinkService, Transport
from ndnweave.wire.decoding import scan


class _Queue(Transport):
    """Holds what is sent, so that neither end is called while it is at work."""

    uri = "internal://"

    def __init__(self, wires: list[bytes]) -> None:
        self._wires = wires

    def send(self, wire: bytes) -> bool:
        self._wires.append(wire)
        return True

    def close(self) -> None:
        pass


class InternalLink:
    """A face of a forwarder, and the face of a consumer that leads to it."""

    def __init__(self, forwarder: Endpoint, consumer: Endpoint) -> None:
        self.interests: list[bytes] = []
        self.answers: list[bytes] = []
        self._inner, self._outer, self._is_busy = Face(forwarder), Face(consumer), False
        self._inner.attach(LinkService(_Queue(self.answers)))
        self._outer.attach(LinkService(_Queue(self.interests)))
        self._inner.is_internal = True
        self._outer.on_up(0.0)

    def deliver(self, now: float) -> None:
        """Until neither end has more to say."""
        while (self.interests or self.answers) and not self._is_busy:
            self._is_busy = True
            try:
                for wires, face in ((self.interests, self._inner), (self.answers, self._outer)):
                    received = [scan(wire, 0, 1)[0][0] for wire in wires]
                    wires.clear()
                    face.on_received(received, now)
            finally:
                self._is_busy = False
