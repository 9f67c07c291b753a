"""How much a cache can hold while its disk is full or failing, and the alarm for lack of room."""

import logging
from collections.abc import Callable

from ndnweave.backoff import Backoff
from ndnweave.router.store.cache import RowStore
from ndnweave.router.store.folder import CacheFolder

_SHRINKING = 0.9, 0.5, 0.0
"""The share of its bytes that a cache keeps after each further second in which writes fail."""
_GROWING = 5.0, 600.0
"""Seconds between two tries to take room back. Each change of room costs a plan."""
_USABLE, _MARGIN = 0.8, 100_000
"""Of the free bytes, since files take more than their payload."""
_EXCESS_SECONDS = 30
"""For which protected rows may exceed the capacity without an alarm, as they do while some move."""

log = logging.getLogger(__name__)


class Room:
    """Sets the cache's `room`, which its router's presence tells the controller."""

    def __init__(self, cache: RowStore, on_change: Callable[[], None]) -> None:
        self._cache, self._on_change = cache, on_change
        self._failures = self._strikes = self._excess_seconds = 0
        self._growing = Backoff(*_GROWING)

    def each_second(self, now: float) -> None:
        cache = self._cache
        excess = cache.policy.planned - cache.capacity
        self._excess_seconds = (self._excess_seconds + 1) * (excess > 0 < cache.capacity)
        if self._excess_seconds == _EXCESS_SECONDS:
            log.error("protected rows exceed the capacity by %d bytes, and are kept", excess)
        if folder := cache.folder:
            if folder.failures > self._failures:
                self._shrink(now)
            elif cache.room is not None and now >= self._growing.due:
                self._grow(folder, now)
            self._failures = folder.failures
            folder.retry()
            self._failures = folder.failures if self._strikes >= len(_SHRINKING) else self._failures

    def _shrink(self, now: float) -> None:
        """All else goes first. It keeps the protected rows that it has whole."""
        cache, share = self._cache, _SHRINKING[min(self._strikes, len(_SHRINKING) - 1)]
        rows = (row for version in cache.versions.values() for row in version.rows.values())
        least = sum(
            row.payload for row in rows if row.is_protected and row.is_whole and row.is_verified
        )
        held = min(cache.policy.planned + cache.policy.unplanned, cache.policy.capacity)
        self._strikes += 1
        self._growing.due = max(self._growing.due, now + _GROWING[0])
        self._set(max(least, int(held * share)))

    def _grow(self, folder: CacheFolder, now: float) -> None:
        cache, free = self._cache, _USABLE * folder.free_bytes() - _MARGIN
        room = cache.policy.planned + cache.policy.unplanned + int(free)
        self._growing.due = now + _GROWING[0]
        if free > 0 and (room >= cache.capacity or room > 1.25 * (cache.room or 0) + _MARGIN):
            self._growing.on_try(now)
            self._strikes = 0
            if room >= cache.capacity:
                log.info("%s has room again", folder.path)
                folder.error = None
            self._set(None if room >= cache.capacity else room)

    def _set(self, room: int | None) -> None:
        if room != self._cache.room:
            self._cache.room = room
            self._cache.resize(self._cache.capacity)
            self._on_change()
