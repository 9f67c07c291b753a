"""Exponential backoff, for state machines."""

from math import inf


class Backoff:
    """Says when to try again. Each wait is twice the one before, from `first` up to `last`."""

    def __init__(self, first: float, last: float) -> None:
        self._wait, self._last, self.due = first, last, -inf

    def on_try(self, now: float) -> None:
        self.due, self._wait = now + self._wait, min(2 * self._wait, self._last)
