"""Where a client's symbols of one version come from."""

from collections.abc import Callable, Iterable, Sequence
from math import inf

from ndnweave.wire import names
from ndnweave.wire.packets import DEFAULT_LIFETIME

Draw = tuple[str, int]
"""A holder, and the number of one of its rows."""


class Draws:
    """The row behind each sequence number of a version, and the rows that may stand in."""

    def __init__(
        self, versioned: bytes, rows: Sequence[Draw | None], spares: Iterable[Draw]
    ) -> None:
        """A sequence number with None is answered by any row of its slot. `spares` are nearest
        first."""
        self.versioned, self.rows = versioned, list(rows)
        self._spares = [spare for spare in spares if rows[spare[1] % len(rows)]]
        self._owners = {draw[1]: (at, inf) for at, draw in enumerate(rows) if draw}
        """For a row: the sequence number that it answers, and until when. No two may get it."""
        self.refusals: dict[str, float] = {}
        """The caches that lacked a spare row, and until when they are left out."""

    def spare(self, sequence: int, is_usable: Callable[[str], bool], now: float) -> Draw | None:
        for cache, row in self._spares:
            owner, until = self._owners.get(row, (sequence, now))
            is_free = owner == sequence or until <= now
            if is_free and self.refusals.get(cache, now) <= now and is_usable(cache):
                self._owners[row] = sequence, max(until, now + DEFAULT_LIFETIME)
                return cache, row
        return None

    def prefix(self, draw: Draw) -> bytes:
        return names.held(self.versioned, draw[1], draw[0].encode())
