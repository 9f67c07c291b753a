"""Errands: what a router fetches on its own behalf, written as generators.

An errand yields what it needs, and is resumed with the Data for each name, or None.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from ndnweave.router.tables.pit import Listener
from ndnweave.wire.packets import Data

DISCOVERY = -1
"""In place of a segment: any fresh Data under the name."""
_ASK_AGAIN = 0.4

T = TypeVar("T")
Express = Callable[[bytes, int, Listener, float], object]


class Need(NamedTuple):
    names: Sequence[tuple[bytes, int]]
    """Each a stem and a segment. With none, the errand just waits."""
    seconds: float = 3.0
    """For which nothing may come."""


Errand = Generator[Need, list[Data | None], T]


class Errands:
    def __init__(self, express: Express) -> None:
        self.express = express
        self.now = 0.0
        self.running: dict[_Run, None] = {}

    def start(self, errand: Errand[None], now: float) -> None:
        self.now, run = now, _Run(self, errand)
        self.running[run] = None
        run.advance(None)

    def tick(self, now: float) -> None:
        self.now = now
        for run in list(self.running):
            run.tick(now)


class _Run:
    def __init__(self, errands: Errands, errand: Errand[None]) -> None:
        self.errands, self._errand = errands, errand
        self._need = Need((), 0)
        self._answers: list[Data | None] = []
        self._waiting: set[_Wait] = set()
        self._heard = self._asked = 0.0
        self._is_asking = False

    def advance(self, answers: list[Data | None] | None) -> None:
        """In a loop, since the router's own caches may answer at once."""
        self._waiting = set()
        while True:
            try:
                self._need = next(self._errand) if answers is None else self._errand.send(answers)
            except StopIteration:
                del self.errands.running[self]
                return
            self._answers = answers = [None] * len(self._need.names)
            self._waiting, self._heard = (
                {_Wait(self, at) for at in range(len(answers))},
                self.errands.now,
            )
            self._ask()
            if self._waiting or not answers:
                return

    def tick(self, now: float) -> None:
        if self not in self.errands.running:
            return
        if self._waiting and now - max(self._asked, self._heard) >= _ASK_AGAIN:
            self._ask()
        if now - self._heard >= self._need.seconds or (self._answers and not self._waiting):
            self.advance(self._answers)

    def on_answer(self, wait: "_Wait", data: Data | None, now: float) -> None:
        if wait in self._waiting:
            self._waiting.remove(wait)
            self._answers[wait.at], self._heard = data, now
            self.errands.now = now
            if not (self._waiting or self._is_asking):
                self.advance(self._answers)

    def _ask(self) -> None:
        self._is_asking, self._asked = True, self.errands.now
        for wait in sorted(self._waiting, key=lambda wait: wait.at):
            self.errands.express(*self._need.names[wait.at], wait, self._asked)
        self._is_asking = False


@dataclass(eq=False, slots=True)
class _Wait:
    run: _Run
    at: int

    def on_data(self, data: Data, now: float) -> None:
        self.run.on_answer(self, data, now)

    def on_nack(self, reason: int, now: float) -> None:
        self.run.on_answer(self, None, now)
