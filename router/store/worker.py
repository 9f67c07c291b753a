"""Runs the cache's jobs in order: at once if it is in memory, and in a thread if it is on disk."""

import logging
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from ndnweave.router.cache.cache import Cache
from ndnweave.router.store.base import Pending

_STALLED_TICKS = 10
"""A lookup that has waited a second for the disk is a miss. An Interest lives for four."""
_STOPPING_SECONDS = 20
"""For a disk that hangs. Leaving then is as safe as a kill."""
_IDLE_SECONDS = 0.02
"""After the last job, the thread commits, so that a kill takes next to nothing."""
_BATCH_SECONDS = 0.0005
"""Results that come closer together share one wake-up of the event loop."""

T = TypeVar("T")
Job = Callable[[Cache], T | None]

log = logging.getLogger(__name__)


class Revision(NamedTuple):
    """Shows whether the cache's earlier answers still hold."""

    starts: int
    endings: int
    """Of versions and of doubted symbols."""
    changes: int

    @classmethod
    def of(cls, cache: Cache) -> "Revision":
        return cls(cache.starts, cache.rows.endings, cache.rows.revision)


Outcome = tuple[Any, Revision]
"""Of a job."""


def run(cache: Cache, job: Job[Any]) -> Outcome:
    return cache.run(job), Revision.of(cache)


class Worker:
    """The event loop's end."""

    def __init__(self, cache: Cache, on_change: Callable[[Revision, Revision], None]) -> None:
        """`on_change` is called with the revision before, and the new one."""
        self.cache, self._on_change = cache, on_change
        self.submit: Callable[[Job[Any]], object] | None = None
        """Hands a job to whatever will give its outcome to `on_outcomes`."""
        self._waiting: deque[tuple[Pending[Any], int, bool]] = deque()
        self._revision = Revision.of(cache)
        self.is_stalled, self.now, self._ticks = False, 0.0, 0

    def call(self, job: Job[T], *, is_optional: bool = False) -> Pending[T]:
        pending: Pending[T] = Pending()
        if self.submit is None:
            self._end(pending, run(self.cache, job))
        elif is_optional and self.is_stalled:
            pending.end(None, self.now)
        else:
            self._waiting.append((pending, self._ticks, is_optional))
            self.submit(job)
        return pending

    def on_outcomes(self, outcomes: Iterable[Outcome], now: float) -> None:
        self.now = now
        for outcome in outcomes:
            self._end(self._waiting.popleft()[0], outcome)
        self.is_stalled &= bool(self._waiting)

    def tick(self, now: float) -> None:
        self.now, self._ticks, was_stalled = now, self._ticks + 1, self.is_stalled
        self.is_stalled = bool(self._waiting) and self._ticks - self._waiting[0][1] > _STALLED_TICKS
        if self.is_stalled and not was_stalled:
            log.warning("the cache's disk is slow; Interests pass it by meanwhile")
            for pending in [pending for pending, _, is_optional in self._waiting if is_optional]:
                pending.end(None, now)

    def _end(self, pending: Pending[Any], outcome: Outcome) -> None:
        value, revision = outcome
        if revision != self._revision:
            before, self._revision = self._revision, revision
            self._on_change(before, revision)
        pending.end(value, self.now)


class CacheThread(threading.Thread):
    """The only one to touch the disk."""

    def __init__(self, cache: Cache, deliver: Callable[[list[Outcome]], object]) -> None:
        super().__init__(name="cache", daemon=True)
        self._cache, self._deliver = cache, deliver
        self._jobs = queue.SimpleQueue[Job[Any] | None]()
        self.submit = self._jobs.put

    def stop(self) -> None:
        """Waits until all has been done and saved."""
        self._jobs.put(None)
        self.join(_STOPPING_SECONDS)

    def run(self) -> None:
        jobs, outcomes, since = self._jobs, list[Outcome](), 0.0
        while job := self._next():
            since = since if outcomes else perf_counter()
            outcomes.append(self._guarded(job))
            if jobs.empty() or perf_counter() > since + _BATCH_SECONDS:
                self._deliver(outcomes)
                outcomes = []
        self._cache.close()

    def _next(self) -> Job[Any] | None:
        if self._cache.rows.blocks.unsaved_bytes:
            try:
                return self._jobs.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                self._guarded(Cache.commit)
        return self._jobs.get()

    def _guarded(self, job: Job[Any]) -> Outcome:
        try:
            return run(self._cache, job)
        except Exception as error:
            log.exception("the cache has failed, and starts again from its last commit")
            self._cache.recover(error)
            return run(self._cache, lambda cache: None)
