"""Long work in short slices, so that forwarding goes on between them."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from time import perf_counter
from typing import Any, TypeVar

from ndnweave.router.store.base import Pending

_SLICE_SECONDS = 0.002
"""After which the event loop gets a turn. One step may take a few times as long."""

T = TypeVar("T")
Work = Iterator[Pending[Any] | None]
"""Yields after each small step, or yields what it must wait for."""


def result(pending: Pending[T]) -> Generator[Pending[T], None, T | None]:
    """For `yield from` in some work."""
    yield pending
    return pending.value


class Deferred:
    """A queue of work, which runs in order."""

    def __init__(self) -> None:
        self.queue: deque[Work] = deque()
        self.call_soon: Callable[[Callable[[], None]], object] | None = None
        """The event loop's. Without one, all work is done at once."""

    def add(self, work: Work) -> None:
        self.queue.append(work)
        if len(self.queue) == 1:
            self._run()

    def _run(self) -> None:
        """Work that raises has ended, so the next slice drops it."""
        until, awaited = perf_counter() + _SLICE_SECONDS, None
        try:
            while self.queue and not awaited and (not self.call_soon or perf_counter() < until):
                if (step := next(self.queue[0], True)) is True:
                    self.queue.popleft()
                elif isinstance(step, Pending) and not step.is_over:
                    awaited = step
        finally:
            if awaited:
                awaited.then(lambda value, now: self._run())
            elif self.queue and self.call_soon:
                self.call_soon(self._run)
