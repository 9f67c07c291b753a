"""When to publish again a retained message that lists every name: `offer` and `catalogue`.

Programs of release 0.1 read those. Nothing newer needs them, so a long one is sent seldom.
"""

import math

MOST_NAMES = 16_000
"""Past this, the message has only so many, and says that it is partial."""
FEW_NAMES = 1_000
_QUIET = 1.0
_NAMES_A_SECOND = 100


class Pacer:
    def __init__(self) -> None:
        self._changes = 0
        self._first = self._last = self.sent = -math.inf
        self._was_partial = False

    def on_changes(self, count: int, now: float) -> None:
        if count:
            self._first = self._first if self._changes else now
            self._changes, self._last = self._changes + count, now

    def is_due(self, names: int, now: float, *, is_needed: bool = False) -> bool:
        """Many changes go out once they stop. A few wait, the longer the more names there are."""
        if not self._changes or names <= FEW_NAMES:
            return bool(self._changes)
        if is_needed:
            return now - self.sent >= _QUIET
        if names > MOST_NAMES:
            return not self._was_partial
        if 20 * self._changes >= names and now - self._last >= _QUIET:
            return True
        return now - self._first >= names / _NAMES_A_SECOND

    def on_sent(self, names: int, now: float) -> None:
        self._changes, self.sent, self._was_partial = 0, now, names > MOST_NAMES
