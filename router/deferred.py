"""Long work in short slices, so that forwarding goes on between them."""

from collections import deque
from collections.abc import Callable, Iterator
from time import perf_counter

_SLICE_SECONDS = 0.002
"""After which the event loop gets a turn. Removing one content's files may take longer."""


class Deferred:
    """A queue of generators, each of which yields after a small step. They run in order."""

    def __init__(self) -> None:
        self.queue: deque[Iterator[None]] = deque()
        self.call_soon: Callable[[Callable[[], None]], object] | None = None
        """The event loop's. Without one, all work is done at once."""

    def add(self, work: Iterator[None]) -> None:
        self.queue.append(work)
        if len(self.queue) == 1:
            self._run()

    def _run(self) -> None:
        """A generator that raises has ended, so the next slice drops it."""
        until = perf_counter() + _SLICE_SECONDS
        try:
            while self.queue and (not self.call_soon or perf_counter() < until):
                if next(self.queue[0], True):
                    self.queue.popleft()
        finally:
            if self.queue and self.call_soon:
                self.call_soon(self._run)
