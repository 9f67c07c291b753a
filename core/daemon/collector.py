"""Keeps Python's garbage collector from pausing a daemon that holds many objects."""

import gc
import sys
from time import thread_time

_THRESHOLDS = 5_000, 1, 1 << 30
"""Young objects are collected in a few milliseconds, and the old ones only by `tick`."""
_LOOK_SECONDS, _CHEAP_SECONDS = 10.0, 0.01
"""Between two looks, and how long a full collection may take to be made at each."""
_LITTLE_GROWTH = 1.2
"""Past which the last one says nothing of how long the next will take."""


class Collector:
    """A full collection that would be a pause waits until the objects have doubled."""

    def __init__(self) -> None:
        gc.set_threshold(*_THRESHOLDS)
        self._next_look, self._objects = 0.0, sys.getallocatedblocks()
        self._is_cheap = True

    def tick(self, now: float) -> None:
        if now >= self._next_look:
            self._next_look, growth = now + _LOOK_SECONDS, sys.getallocatedblocks() / self._objects
            if growth >= 2 or (self._is_cheap and growth < _LITTLE_GROWTH):
                started = thread_time()
                gc.collect()
                self._is_cheap = thread_time() - started < _CHEAP_SECONDS
                self._objects = sys.getallocatedblocks()
