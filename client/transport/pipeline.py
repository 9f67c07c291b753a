"""The Interests that a client has out: sending, matching, and giving up."""

from dataclasses import dataclass, field
from random import Random

from ndnweave.client.transport.congestion import Congestion
from ndnweave.client.transport.loss import LossDetection
from ndnweave.client.transport.timer import MOST, Timer
from ndnweave.faces.face import Face
from ndnweave.wire.packets import (
    DEFAULT_LIFETIME,
    Nack,
    Reason,
    make_interest,
    read_measure,
    reminder,
)

_SYMBOL_ON_WIRE = 8120


@dataclass(slots=True)
class Request:
    name: bytes
    index: int = 0
    """The segment or generation."""
    nonce: bytes = b""
    """Empty while the request waits to be sent."""
    sent: float = 0.0
    first_sent: float = 0.0
    """With this nonce."""
    due: float = 0.0
    began: float = 0.0
    """When it was first missed, less the time that it had been out by then."""
    timeouts: int = 0
    repair: bool = False
    discover: bool = False


@dataclass
class Transport:
    """What the transfers on one connection share."""

    timer: Timer = field(default_factory=Timer)
    loss: LossDetection = field(default_factory=LossDetection)
    congestion: Congestion = field(default_factory=Congestion)


class Pipeline:
    def __init__(self, rng: Random, transport: Transport) -> None:
        self._rng = rng
        self._timer, self._loss, self._congestion = (
            transport.timer,
            transport.loss,
            transport.congestion,
        )
        self._sampled = self._answered = 0.0
        self.face: Face | None = None
        self.pending: dict[bytes, Request] = {}

    def take_room(self, wanted: int, now: float) -> int:
        """How many of so many new Interests may be sent now."""
        count = min(wanted, self._congestion.room(len(self.pending), now)) if wanted > 0 else 0
        self._congestion.on_sent(count := max(count, 0))
        return count

    def start(self, batch: list[bytes], index: int, now: float) -> None:
        """Send new requests, for which there is room."""
        face, due = self.face, now + self._timer.timeout
        nonces = self._rng.randbytes(4 * len(batch))
        for at, name in enumerate(batch):
            nonce = nonces[4 * at : 4 * at + 4] if face else b""
            self.pending[name] = Request(name, index, nonce, now, now, due)
            if face:
                face.send(make_interest(name, nonce))

    def express(self, request: Request, now: float, delay: float = 0) -> None:
        """Over a link that loses nothing, an Interest that is still out is only a reminder."""
        self.pending[request.name] = request
        if delay or self.face is None:
            request.nonce, request.due = b"", now + delay
            return
        timeout, request.sent = self._timer.timeout, now
        request.due = now + (min(MOST, 2 * timeout) if request.timeouts > 1 else timeout)
        if request.nonce and self.face.is_reliable and now < request.first_sent + DEFAULT_LIFETIME:
            wire = reminder(make_interest(request.name, request.nonce, discover=request.discover))
        else:
            request.nonce, request.first_sent = self._rng.getrandbits(32).to_bytes(4), now
            wire = make_interest(request.name, request.nonce, discover=request.discover)
        self.face.send(wire)

    def answered(self, name: bytes, marked: bool, now: float) -> Request | None:
        request = self.pending.pop(name, None)
        if request and request.nonce:
            sent = request.first_sent
            if request.timeouts:
                if 2 * (now - request.sent) < now - request.began:
                    self._loss.on_needless(now - request.began)
            elif sent != self._sampled or now != self._answered:
                self._loss.on_answer(sent, now)
                if sent > self._sampled:  # Interests that left together give one sample
                    self._sampled = sent
                    self._timer.on_round_trip(now - sent)
            self._answered = now
            self._congestion.on_answer(sent, marked, now)
        return request

    def on_offer(self, trail: bytes) -> None:
        if rate := read_measure(trail):
            self._congestion.on_offer(min(rate, 1e12) / _SYMBOL_ON_WIRE)

    def refused(self, nack: Nack, now: float) -> Request | None:
        request = self.pending.get(nack.interest.name)
        if request is None or request.nonce != nack.interest.nonce:
            return None
        if nack.reason == Reason.CONGESTION:
            self._congestion.on_congestion(request.sent, now)
        request.nonce = b""
        return self.pending.pop(request.name)

    def timed_out(self, now: float) -> list[Request]:
        """Send requests whose delay is over, within the window. Returns those that seem lost."""
        lost, before = [], self._loss.lost_before(now)
        requests = self.pending.values()
        due = [r for r in requests if r.due <= now or (r.nonce and r.sent < before)]
        room = self._congestion.allowed - sum(bool(r.nonce) for r in requests) if due else 0
        for request in due:
            if not request.nonce:
                if (room := room - 1) >= 0:
                    self.express(request, now)
                continue
            if self._answered < request.sent and request.timeouts:
                self._congestion.on_congestion(request.sent, now)
            request.began = request.began or request.sent
            request.timeouts += 1
            lost.append(self.pending.pop(request.name))
        return lost

    def back_off(self) -> float:
        """How long a refused Interest waits. At random, so that a crowd does not return at once."""
        return self._timer.timeout * self._rng.uniform(0.2, 1)

    def postpone(self, seconds: float) -> None:
        for request in self.pending.values():
            request.due += seconds
            request.sent += seconds
            request.began += seconds * bool(request.began)

    def use(self, face: Face | None, now: float) -> None:
        """Carry on over another face. What was out on the last one is sent again."""
        self.face = face
        for request in list(self.pending.values()):
            request.nonce = b""
            self.express(request, now)
