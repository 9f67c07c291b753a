"""The Interests that a client has out: sending, matching, timing out."""

from dataclasses import dataclass
from random import Random

from ndnweave.client.window import MAX_TIMEOUT, Window
from ndnweave.faces.face import Face
from ndnweave.wire.packets import Nack, Reason, make_interest


@dataclass(slots=True)
class Request:
    name: bytes
    index: int = 0
    """The segment or generation."""
    repair: bool = False
    discover: bool = False
    timeouts: int = 0
    nonce: bytes = b""
    """Empty while the request waits to be sent."""
    sent: float = 0.0
    due: float = 0.0


class Pipeline:
    def __init__(self, rng: Random, window: Window) -> None:
        self._rng = rng
        self._sampled = 0.0
        self.face: Face | None = None
        self.window = window
        self.pending: dict[bytes, Request] = {}

    @property
    def room(self) -> int:
        """How many more Interests may be out."""
        return max(1, int(self.window.size) // self.window.users) - len(self.pending)

    def express(self, request: Request, now: float, delay: float = 0) -> None:
        self.pending[request.name] = request
        if delay or self.face is None:
            request.nonce, request.due = b"", now + delay
            return
        request.nonce, request.sent = self._rng.getrandbits(32).to_bytes(4), now
        timeout = self.window.timeout
        request.due = now + (min(MAX_TIMEOUT, 2 * timeout) if request.timeouts else timeout)
        self.face.send(make_interest(request.name, request.nonce, discover=request.discover))

    def answered(self, name: bytes, marked: bool, now: float) -> Request | None:
        request = self.pending.pop(name, None)
        if request:
            if request.sent > self._sampled and request.nonce and not request.timeouts:
                self._sampled = request.sent  # Interests that left together give one sample
                self.window.on_round_trip(now - request.sent)
            if marked:
                self.window.on_congestion(request.sent, now)
            else:
                self.window.on_data()
        return request

    def refused(self, nack: Nack, now: float) -> Request | None:
        request = self.pending.get(nack.interest.name)
        if request is None or request.nonce != nack.interest.nonce:
            return None
        if nack.reason == Reason.CONGESTION:
            self.window.on_congestion(request.sent, now)
        return self.pending.pop(request.name)

    def timed_out(self, now: float) -> list[Request]:
        """Send the requests whose delay is over, and return those that got no answer."""
        lost = []
        for request in [request for request in self.pending.values() if request.due <= now]:
            if request.nonce:
                request.timeouts += 1
                self.window.on_timeout(request.sent, now)
                lost.append(self.pending.pop(request.name))
            else:
                self.express(request, now)
        return lost

    def postpone(self, seconds: float) -> None:
        for request in self.pending.values():
            request.due += seconds

    def use(self, face: Face | None, now: float) -> None:
        """Carry on over another face. What was out on the last one is sent again."""
        self.face = face
        for request in list(self.pending.values()):
            self.express(request, now)
