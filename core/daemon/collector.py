"""Keeps Python's garbage collector from pausing a daemon that holds many objects."""

import gc
import sys
from time import thread_time

_THRESHOLDS = 5_000, 1, 1 << 30
"""Young objects are collected in a few milliseconds, and the old ones only by `tick`."""
_LOOK_SECONDS, _CHEAP_SECONDS = 10.0, 0.01
"""Between two looks, and how long a full collection may take to be made at each."""
_LITTLE_GROWTH = 40_000
"""Allocated blocks, past which the last collection says nothing of how long the next will take."""
_MUCH_GROWTH = 2_000_000
"""Twice what a cache of any size on disk keeps in memory, whose filling is no sign of garbage."""


class Collector:
    """A full collection that would be a pause waits until memory has doubled, and grown much."""

    def __init__(self) -> None:
        gc.set_threshold(*_THRESHOLDS)
        self._next_look, self._blocks = 0.0, sys.getallocatedblocks()
        self._is_cheap = True

    def tick(self, now: float) -> None:
        # Python counts objects made less objects freed. Where new ones replace old ones, as in a
        # full cache, the young would pile up unseen, and then be scanned all at once.
        gc.collect(1)
        if now >= self._next_look:
            self._next_look, growth = now + _LOOK_SECONDS, sys.getallocatedblocks() - self._blocks
            is_due = growth >= max(self._blocks, _MUCH_GROWTH)
            if is_due or (self._is_cheap and growth < _LITTLE_GROWTH):
                started = thread_time()
                gc.collect()
                self._is_cheap = thread_time() - started < _CHEAP_SECONDS
                self._blocks = sys.getallocatedblocks()
