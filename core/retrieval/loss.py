"""Detects loss from later arrivals, as RACK does.

Symbols come from holders at different distances, and links repair their own losses, so answers
overtake each other. One counts as lost only when it has taken longer than any other lately.
"""

from math import inf

_LEAST, _MARGIN = 0.05, 1.25
"""A loss shows after a tick at the soonest, and a quarter more than the longest RTT, as in RACK."""
_HALF_LIFE = 2.0
"""Seconds in which one slow answer is half forgotten."""


class LossDetection:
    """Says which Interests are lost, from the answers to those that left after them."""

    def __init__(self) -> None:
        self._latest = -inf
        """When the last to be sent of the answered Interests left."""
        self._longest = self._faded = 0.0

    def on_answer(self, sent: float, now: float) -> None:
        if sent > self._latest:
            self._latest = sent
        if now - sent > self._longest:
            self._longest = now - sent

    def on_needless(self, seconds: float) -> None:
        """An answer that counted as lost has come after so long."""
        self._longest = max(self._longest, seconds)

    def lost_before(self, now: float) -> float:
        """Interests that left before then and have no answer are lost."""
        self._longest *= 0.5 ** (min(now - self._faded, 0.1) / _HALF_LIFE)
        self._faded = now
        return min(self._latest, now - max(_LEAST, _MARGIN * self._longest))
