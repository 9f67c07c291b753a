"""The fetcher: runs any number of jobs over one face. It has no sockets and no clock.

A job is a generator that yields one task after another. It is resumed with the task's result, or
with its `Failure`. Several jobs may wait for one task, as the readers of one manifest do.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from math import inf
from random import Random
from typing import Any, Generic, TypeVar

from ndnweave.errors import Failure
from ndnweave.faces.face import Face
from ndnweave.retrieval.task import RETRY_DELAY, Pipeline, Request, Task
from ndnweave.trust.clearance import REFUSALS
from ndnweave.wire import names
from ndnweave.wire.packets import Data, Nack, Packet, Reason, make_interest

_ASLEEP_SECONDS = 0.3
"""A gap between ticks beyond this was the process's own delay, not the network's."""
_SOONER = 0.002
"""An alarm that is set serves for a time this much earlier too: timers are no finer."""

T = TypeVar("T")
Steps = Generator[Task[Any], Any, T]
CallAt = Callable[[float, Callable[[float], None]], object]
"""Calls back at a time, with the time. It makes pacing finer than ticks."""


class Forbidden(Failure):
    """The name is private. The router's reason follows the message."""

    def __str__(self) -> str:
        return str(self.args[0])


class Job(Generic[T]):
    """Steps that have been started. `on_outcome` gets what they return, or their `Failure`."""

    def __init__(self, steps: Steps[T], on_outcome: Callable[[T | Failure], object]) -> None:
        self.steps, self.on_outcome = steps, on_outcome
        self.task: Task[Any] | None = None


class Fetcher:
    """The endpoint of a client's face to its router, or of a router's face to itself."""

    def __init__(
        self, rng: Random, call_at: CallAt = lambda when, callback: None, token: str | None = None
    ) -> None:
        self.pipeline, self._token = Pipeline(rng), token
        self.tasks: dict[Task[Any], list[Job[Any]]] = {}
        self.now = 0.0
        self._paced: dict[Task[Any], None] = {}
        self._call_at, self._alarm, self._ticked = call_at, inf, inf

    def start(
        self,
        steps: Steps[T],
        now: float,
        on_outcome: Callable[[T | Failure], object] = lambda outcome: None,
    ) -> Job[T]:
        self.now, self._ticked = now, min(now, self._ticked)
        self._advance(job := Job(steps, on_outcome), None)
        return job

    def resume(self, job: Job[Any], now: float) -> None:
        """Its sink has room again."""
        self.now = now
        if job.task:
            self._step(job.task)

    def wake(self, task: Task[Any], now: float) -> None:
        """Something other than a packet has happened to it."""
        self.now = max(self.now, now)
        self._step(task)

    def cancel(self, job: Job[Any]) -> None:
        if task := job.task:
            job.task = None
            job.steps.close()
            self.tasks[task].remove(job)
            if not self.tasks[task]:
                self._end(task, None)

    def on_face_up(self, face: Face, now: float) -> None:
        if self._token and face.local:  # any other face would carry it in the clear
            name = names.TOKEN + names.generic(self._token.encode())
            face.send(make_interest(name, self.pipeline.rng.randbytes(4)))
        self.pipeline.use(face, now)

    def on_face_down(self, face: Face, now: float) -> None:
        if face is self.pipeline.face:
            self.pipeline.use(None, now)

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        self.now, answered = now, self.pipeline.answered
        heard: dict[Task[Any], None] = {}
        for packet in packets:
            if type(packet) is Data:
                requests = answered(packet.name, packet.marked, now)
                for request in requests or answered(_discovery_of(packet), packet.marked, now):
                    heard[task := request.task] = None
                    try:
                        if not task.is_over and task.on_data(request, packet, now):
                            task.progressed, task.refusal = now, None
                    except Failure as error:
                        self._end(task, error)
            elif type(packet) is Nack:
                for request in self.pipeline.refused(packet, now):
                    heard[request.task] = None
                    self._tell(request.task, self._on_nack, request, packet.reason, now)
        for task in heard:
            self._step(task)

    def tick(self, now: float) -> None:
        gap, self._ticked, self.now = now - self._ticked, now, now
        if gap > _ASLEEP_SECONDS:
            self.pipeline.postpone(gap)
            for task in self.tasks:
                task.progressed = min(now, task.progressed + gap - _ASLEEP_SECONDS)
        for task in list(self.tasks):
            if self.pipeline.face and not task.out:  # its sink is full, or it waits its turn
                task.progressed = now
            self._tell(task, task.check, now)
        for request in self.pipeline.timed_out(now) if self.pipeline.pending else ():
            self._tell(request.task, request.task.on_timeout, request, now)
        for task in list(self.tasks):
            self._step(task)

    def _on_nack(self, request: Request, reason: int, now: float) -> None:
        if reason in REFUSALS:
            raise Forbidden(REFUSALS[reason], reason)
        if reason == Reason.WORKING:
            request.task.progressed, request.timeouts, request.began = now, 0, 0.0
            self.pipeline.express(request, now, RETRY_DELAY)
        else:
            request.task.on_nack(request, reason, now)

    def _advance(self, job: Job[Any], outcome: object) -> None:
        try:
            steps = job.steps
            task = steps.throw(outcome) if isinstance(outcome, Failure) else steps.send(outcome)
        except (StopIteration, Failure) as end:
            job.on_outcome(end.value if isinstance(end, StopIteration) else end)
            return
        job.task = task
        if task not in self.tasks:
            task.pipeline, task.progressed = self.pipeline, self.now
            task.path.congestion.users += 1
        self.tasks.setdefault(task, []).append(job)
        self._step(task)

    def _step(self, task: Task[Any]) -> None:
        if task.is_over:
            return
        try:
            task.next_turn = inf
            task.fill(self.now)
            if (when := task.next_turn) < inf:
                self._paced[task] = None
            if when < self._alarm - _SOONER:
                self._alarm = when
                self._call_at(when, partial(self._on_alarm, when))
            if not task.is_complete:
                return
            outcome = task.result()
        except Failure as error:
            outcome = error
        self._end(task, outcome)

    def _tell(self, task: Task[Any], method: Callable[..., None], *arguments: object) -> None:
        try:
            if not task.is_over:
                method(*arguments)
        except Failure as error:
            self._end(task, error)

    def _end(self, task: Task[Any], outcome: object) -> None:
        """Its requests stay in the pipeline until they end, since others may have joined them."""
        if task.is_over:
            return
        task.is_over = True
        task.path.congestion.users -= 1
        for job in (jobs := self.tasks.pop(task)):
            job.task = None
        for job in jobs:
            self._advance(job, outcome)

    def _on_alarm(self, when: float, now: float) -> None:
        """The task that goes first takes a shared window's turn, so it goes last next time."""
        if when == self._alarm:  # or else an earlier one took its place
            waiting, self._paced, self._alarm, self.now = list(self._paced), {}, inf, now
            for task in waiting:
                self._step(task)
            if waiting[0] in self._paced:
                self._paced[waiting[0]] = self._paced.pop(waiting[0])


def _discovery_of(data: Data) -> bytes:
    """The name that metadata was asked for by, or empty."""
    name = names.content_of(data.name) + names.METADATA
    return name if data.name.startswith(name) else b""
