"""How much a cache can hold while its disk is full or failing, and the alarm for lack of room."""

import logging

from ndnweave.backoff import Backoff
from ndnweave.router.cache.database import Database
from ndnweave.router.cache.index import Index

_SHRINKING = 0.9, 0.5, 0.0
"""The share of its bytes that a cache keeps after each further second in which writes fail."""
_GROWING = 5.0, 600.0
"""Seconds between two tries to take room back. Each change of room costs a plan."""
_USABLE, _WORTH_A_PLAN = 0.8, 100_000
"""Of the free bytes, since the index takes some; and the least gain."""
_EXCESS_SECONDS = 30
"""For which protected rows may exceed the capacity without an alarm, as they do while some move."""

log = logging.getLogger(__name__)


class Room:
    """Sets `limit`, which the router's presence tells the controller."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.capacity = 0
        self.limit: int | None = None
        """What the disk holds, while that is less than the capacity."""
        self._failures = self._strikes = self._excess_seconds = 0
        self._growing = Backoff(*_GROWING)

    @property
    def usable(self) -> int:
        return self.capacity if self.limit is None else min(self.capacity, self.limit)

    def each_second(self, index: Index, now: float) -> None:
        excess = index.policy.planned - self.capacity
        self._excess_seconds = (self._excess_seconds + 1) * (excess > 0 < self.capacity)
        if self._excess_seconds == _EXCESS_SECONDS:
            log.error("protected rows exceed the capacity by %d bytes, and are kept", excess)
        database = self._database
        if database.failures > self._failures or (database.is_failing and not database.probe()):
            self._shrink(index, now)
        elif self.limit is not None and now >= self._growing.due:
            self._grow(index, now)
        self._failures = database.failures

    def _shrink(self, index: Index, now: float) -> None:
        """All else goes first. It keeps the protected rows that it has verified, and no room
        for others in place of those that end."""
        rows = (row for version in index.resident.values() for row in version.rows.values())
        least = sum(row.payload for row in rows if row.is_protected and row.is_verified)
        held = min(index.policy.planned + index.policy.unplanned, self.usable)
        self.limit = max(least, int(held * _SHRINKING[self._strikes]))
        self._strikes = min(self._strikes + 1, len(_SHRINKING) - 1)
        self._growing.due = max(self._growing.due, now + _GROWING[0])

    def _grow(self, index: Index, now: float) -> None:
        database = self._database
        free = int(_USABLE * (database.free_bytes() - database.margin)) * database.probe()
        room = index.policy.planned + index.policy.unplanned + free
        self._growing.due = now + _GROWING[0]
        if free > 0 and (room >= self.capacity or room > 1.25 * (self.limit or 0) + _WORTH_A_PLAN):
            self._growing.on_try(now)
            self._strikes, self.limit = 0, None if room >= self.capacity else room
            if self.limit is None:
                log.info("%s has room again", database.folder)
                database.error = None
