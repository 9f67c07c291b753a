"""Long work in short slices, so that forwarding goes on between them."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

_SLICE = 8
"""Steps. The longest removes the files of one content, in about a millisecond."""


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
        try:
            while self.queue:
                if len(list(islice(self.queue[0], _SLICE))) < _SLICE:
                    self.queue.popleft()
                if self.call_soon:
                    break
        finally:
            if self.queue and self.call_soon:
                self.call_soon(self._run)
