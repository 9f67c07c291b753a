"""A fetch task, and the pipeline of Interests that all the tasks on one face share."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from math import inf
from random import Random
from struct import unpack
from typing import Any, Generic, TypeVar

from ndnweave.errors import Failure
from ndnweave.faces.face import Face
from ndnweave.retrieval.congestion import Congestion, NoWindow
from ndnweave.retrieval.loss import LossDetection
from ndnweave.retrieval.rate_limit import RateLimit
from ndnweave.retrieval.timer import MOST, Timer
from ndnweave.wire.packets import DEFAULT_LIFETIME, Data, Nack, Reason, make_interest, reminder

RETRY_DELAY = 0.1
"""Before a refused Interest is sent again. A new route or file takes about that long."""
_ASIDE_SECONDS = 1.0
"""Before a request that waits for an origin is sent again."""

T = TypeVar("T")


class PathState:
    """What is known of the network between a reader and its sources. A local hit needs none."""

    def __init__(self, congestion: Congestion | None = None) -> None:
        if congestion:
            self.congestion = congestion

    @cached_property
    def congestion(self) -> Congestion:
        return Congestion()

    @cached_property
    def timer(self) -> Timer:
        return Timer()

    @cached_property
    def loss(self) -> LossDetection:
        return LossDetection()


@dataclass(slots=True)
class FetchOptions:
    """How a task goes about its work. Tasks with the same `path` share one congestion window."""

    path: PathState
    timeout: float
    """Seconds without progress, after which it fails."""
    retries: bool = True
    """Whether to wait and ask again for what every source has refused."""
    limit: RateLimit | None = None


@dataclass(slots=True)
class Request:
    """One task's wish for one name."""

    name: bytes
    task: "Task[Any]"
    index: int = 0
    """The task's own number for it: a segment or a generation."""
    nonce: bytes = b""
    """Empty while it waits to be sent, or shares another request's Interest."""
    sent: float = 0.0
    first_sent: float = 0.0
    """With this nonce."""
    due: float = 0.0
    began: float = 0.0
    """When it was first missed, less the time that it had been out by then."""
    timeouts: int = 0
    repair: bool = False
    discover: bool = False
    is_aside: bool = False
    """Whether it waits for an origin, so that it says nothing of the path and takes no window."""
    joined: "tuple[Request, ...]" = ()
    """Later requests for the same name."""


class Task(ABC, Generic[T]):
    """Asks for some Data, and makes one result of it. Any method may raise `Failure`."""

    pipeline: "Pipeline"

    def __init__(self, options: FetchOptions) -> None:
        self.options, self.path = options, options.path
        self.out = self.aside = 0
        """Its requests that have no answer yet, and those of them that are aside."""
        self.is_over = False
        self.progressed = self.sampled = self.answered = 0.0
        """When it last got on, when the last Interest to be timed left, and when Data came."""
        self.next_turn = inf
        """When to fill it again, if pacing holds it back."""
        self.refusal: int | None = None
        """The reason of the last Nack since it got on."""

    @property
    @abstractmethod
    def is_complete(self) -> bool: ...

    @abstractmethod
    def result(self) -> T: ...

    @abstractmethod
    def fill(self, now: float) -> None:
        """Send new Interests while there is room."""

    @abstractmethod
    def on_data(self, request: Request, data: Data, now: float) -> bool:
        """Take the answer to a request, and say whether it was progress."""

    @abstractmethod
    def on_nack(self, request: Request, reason: int, now: float) -> None: ...

    def on_timeout(self, request: Request, now: float) -> None:
        self.pipeline.express(request, now)

    def check(self, now: float) -> None:
        """Raises `Failure` once it has waited for too long."""
        if now - self.progressed > (timeout := self.options.timeout):
            raise Failure(f"no progress for {timeout:g} s: {self.cause_of_stall()}")

    def cause_of_stall(self) -> str:
        if self.pipeline.face is None:
            return "the connection to the router is lost"
        return _CAUSES.get(self.refusal, "Interests go unanswered")

    def take_room(self, wanted: int, now: float, size: int) -> int:
        """How many of so many new Interests the congestion window and any rate limit allow now.
        `size` is that of an answer."""
        congestion, limit = self.path.congestion, self.options.limit
        if wanted <= 0:
            return 0
        count = max(0, min(wanted, congestion.room(self.out - self.aside, now)))
        self.next_turn = congestion.next_turn if count < wanted else inf
        if limit and (allowed := limit.take(count, size, now)) < count:
            count, self.next_turn = allowed, limit.next_turn
        congestion.on_sent(count)
        return count


_CAUSES: dict[int | None, str] = {
    Reason.NO_ROUTE: "no path to a server is left",
    Reason.CONGESTION: "the network is congested",
    Reason.NONE: "no path to a server is left, or the controller is down or lacks this router, "
    "or the server has an outage",
}


class Pipeline:
    """The Interests that are out on one face. Requests for one name share an Interest, since a
    router keeps only the last of a face's Interests for a name."""

    def __init__(self, rng: Random) -> None:
        self.rng = rng
        self.face: Face | None = None
        self.pending: dict[bytes, Request] = {}
        self.has_cache = self.cache_has_answered = False
        """Whether the router may answer the questions of `local.py`, and whether it has."""
        self.places_due = -inf
        """When to ask for places again, after one could not be opened."""
        self.local_options = FetchOptions(PathState(NoWindow()), DEFAULT_LIFETIME)
        """For those, since their round trips say nothing of any path."""

    def start(self, task: Task[Any], batch: list[bytes], index: int, now: float) -> None:
        """As `express`, for many new requests. This is the path that most Interests take."""
        face, pending, due = self.face, self.pending, now + task.path.timer.timeout
        nonces = unpack("4s" * len(batch), self.rng.randbytes(4 * len(batch)))
        for name, nonce in zip(batch, nonces, strict=True):
            if face is None or name in pending:
                self.express(Request(name, task, index), now)
            else:
                pending[name] = Request(name, task, index, nonce, now, now, due)
                task.out += 1
                face.link.send(make_interest(name, nonce))

    def express(self, request: Request, now: float, delay: float = 0) -> None:
        request.task.out += 1
        if (first := self.pending.setdefault(request.name, request)) is request:
            self._send(request, now, delay)
        else:
            first.joined, request.nonce = (*first.joined, request), b""

    def answered(self, name: bytes, marked: bool, now: float) -> tuple[Request, ...]:
        """The requests that Data of this name satisfies."""
        if (request := self.pending.pop(name, None)) is None:
            return ()
        task = request.task
        is_timed = request.nonce and not request.is_aside
        if is_timed and not task.is_over and task.options is not self.local_options:
            sent, path = request.first_sent, task.path
            if request.timeouts:
                if 2 * (now - request.sent) < now - request.began:
                    path.loss.on_needless(now - request.began)
            elif sent != task.sampled or now != task.answered:
                path.loss.on_answer(sent, now)
                if sent > task.sampled:  # Interests that left together give one sample
                    task.sampled = sent
                    path.timer.on_round_trip(now - sent)
            task.answered = now
            path.congestion.on_answer(sent, marked, now)
        if request.joined:
            return _released(request)
        task.out -= 1
        return (request,)

    def refused(self, nack: Nack, now: float) -> tuple[Request, ...]:
        request = self.pending.get(nack.interest.name)
        if request is None or request.nonce != nack.interest.nonce:
            return ()
        if nack.reason == Reason.CONGESTION:
            request.task.path.congestion.on_congestion(request.sent, now)
        request.nonce = b""
        return _released(self.pending.pop(request.name))

    def timed_out(self, now: float) -> list[Request]:
        """Send requests whose delay is over, within the window. Returns those that seem lost."""
        requests, lost = self.pending.values(), list[Request]()
        sent = Counter(r.task for r in requests if r.nonce and not r.is_aside)
        before = {task: task.path.loss.lost_before(now) for task in sent}
        due = [
            r
            for r in requests
            if r.due <= now or (r.nonce and not r.is_aside and r.sent < before[r.task])
        ]
        for request in due:
            task = request.task
            if request.nonce:
                if task.answered < request.sent and request.timeouts and not request.is_aside:
                    task.path.congestion.on_congestion(request.sent, now)
                for each in _released(self.pending.pop(request.name)):
                    each.began, each.timeouts = each.began or request.sent, each.timeouts + 1
                    lost.append(each)
            elif task.is_over and not request.joined:
                del self.pending[request.name]
            elif sent[task] < task.path.congestion.allowed:
                sent[task] += 1
                self._send(request, now)
        return lost

    def postpone(self, seconds: float) -> None:
        for request in self.pending.values():
            request.due += seconds
            request.sent += seconds
            request.began += seconds * bool(request.began)

    def use(self, face: Face | None, now: float) -> None:
        """Carry on over another face. What was out on the last one is sent again."""
        self.face = face
        self.has_cache = bool(face and face.local and face.transport.carries_frames)
        if face and self.has_cache:
            face.transport.takes_frames = True
        for request in self.pending.values():
            request.nonce = b""
            self._send(request, now)

    def _send(self, request: Request, now: float, delay: float = 0) -> None:
        """Over a link that loses nothing, an Interest that is still out is only a reminder."""
        if delay or self.face is None:
            request.nonce, request.due = b"", now + delay
            return
        timeout, request.sent = request.task.path.timer.timeout, now
        timeout = max(timeout, _ASIDE_SECONDS) if request.is_aside else timeout
        request.due = now + (min(MOST, 2 * timeout) if request.timeouts > 1 else timeout)
        is_out = request.nonce and now < request.first_sent + DEFAULT_LIFETIME
        if not (is_reminder := is_out and self.face.link.is_reliable):
            request.nonce, request.first_sent = self.rng.getrandbits(32).to_bytes(4), now
        wire = make_interest(request.name, request.nonce, discover=request.discover)
        self.face.send(reminder(wire) if is_reminder else wire)


def _released(first: Request) -> tuple[Request, ...]:
    requests, first.joined = (first, *first.joined), ()
    for request in requests:
        request.task.out -= 1
    return requests
