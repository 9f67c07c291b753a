"""The scrubber: reads a cache's files back, in a thread, and drops what is damaged.

Rows that are new and protected, that failed a read, or that an unclean stop left, are checked at
once. All others are checked in turn, slowly. A protected row counts only once it has passed.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

from ndnweave.router.store.cache import CachedVersion, RowStore
from ndnweave.router.store.folder import CacheFolder
from ndnweave.router.store.metadata import MetadataStore
from ndnweave.router.store.rows import DiskRow

_URGENT_BYTES, _URGENT_VERSIONS = 32 << 20, 64
"""In one turn, which ends before the next tick if the disk is fast."""
_SLOW_BYTES, _SLOW_SECONDS = 2 << 20, 1.0
"""A terabyte in six days."""
_FILE_BYTES = 64 << 10
"""What opening a file counts as, so that tiny ones are checked slowly too."""
_ROUND_SECONDS = 30.0
"""Between two rounds of the slow check, which is soon over in a small cache."""

Offload = Callable[[Callable[[], object], Callable[[], None]], None]
"""Runs the first in a thread, and then the second in the event loop."""

log = logging.getLogger(__name__)


class _Check:
    """The check of one version's files. `steps` touches nothing else, so a thread may run it."""

    def __init__(
        self, version: CachedVersion, described: tuple[Path, bytes] | None, folder: CacheFolder
    ) -> None:
        self.version, self.described = version, described
        rows = (row for row in version.rows.values() if isinstance(row, DiskRow) and row.payload)
        self.rows = [(row, row.writes, row.is_protected, list[int]()) for row in rows]
        """Each as it was at the start, with its damaged generations."""
        self.is_over = self.has_result = self.is_described = False
        self.steps = self._run(folder)

    def _run(self, folder: CacheFolder) -> Iterator[int]:
        must_sync = any(row.is_protected and not row.is_verified for row, *_ in self.rows)
        with suppress(OSError):
            for row, _, _, damaged in self.rows:
                yield _FILE_BYTES
                yield from row.check(damaged)
            self.has_result = True
            if self.described:
                self.is_described = self.described[0].read_bytes() == self.described[1]
                for path in (self.described[0], folder.path) if must_sync else ():
                    folder.sync_path(path)
        self.is_over = True


class Scrubber:
    """Has one turn of checks under way at a time."""

    def __init__(self, cache: RowStore, metadata: MetadataStore, folder: CacheFolder) -> None:
        self._cache, self._metadata, self._folder = cache, metadata, folder
        self.offload: Offload = _at_once
        self._urgent, self._slow = deque[_Check](), deque[_Check]()
        self._round: Iterator[bytes] = iter(())
        self._again: list[bytes] = []
        """The versions whose check gave no result. They wait for the next slow turn."""
        self._is_busy, self._next_slow, self._next_round = False, 0.0, 0.0

    def tick(self, now: float) -> None:
        cache = self._cache
        if self._is_busy:
            return None
        if now >= self._next_slow:
            self._next_slow = now + _SLOW_SECONDS
            cache.unverified |= dict.fromkeys(self._again)
            self._again = []
            self._slow += self._checks(
                islice(self._round, _SLOW_BYTES // _FILE_BYTES * (not self._slow))
            )
            if self._slow and not (self._urgent or cache.unverified):
                return self._start(self._slow, _SLOW_BYTES)
            if not self._slow and now >= self._next_round:
                self._round, self._next_round = iter(list(cache.versions)), now + _ROUND_SECONDS
        if not self._urgent:
            first = list(islice(cache.unverified, _URGENT_VERSIONS))
            for versioned in first:
                del cache.unverified[versioned]
            self._urgent += self._checks(iter(first))
        return self._start(self._urgent, _URGENT_BYTES) if self._urgent else None

    def on_stop(self) -> None:
        """The next run may trust the protected rows unchecked, if all of them have passed."""
        rows = (row for version in self._cache.versions.values() for row in version.rows.values())
        is_clean = all(row.is_verified or not (row.is_protected and row.payload) for row in rows)
        self._folder.close(is_clean=is_clean)

    def _checks(self, names: Iterator[bytes]) -> Iterator[_Check]:
        for version in filter(None, map(self._cache.versions.get, names)):
            yield _Check(version, self._metadata.file_of(version.name), self._folder)

    def _start(self, checks: deque[_Check], budget: int) -> None:
        self._is_busy = True
        self.offload(partial(_advance, list(checks), budget), partial(self._on_turn, checks))

    def _on_turn(self, checks: deque[_Check]) -> None:
        self._is_busy = False
        while checks and checks[0].is_over:
            self._apply(checks.popleft())

    def _apply(self, check: _Check) -> None:
        cache, version = self._cache, check.version
        described = self._metadata.file_of(version.name)
        is_sound = described is None or (check.is_described and described == check.described)
        if described and described == check.described and check.has_result and not is_sound:
            self._folder.save(*described)
        for row, writes, was_protected, damaged in check.rows:
            if cache.row(version.name, row.prefix) is not row:
                continue
            was_verified, is_valid = row.is_verified, check.has_result and row.writes == writes
            if is_valid and damaged:
                log.warning("%s has %d damaged symbols", row.file, len(damaged))
                self._folder.damaged += len(damaged)
                cache.on_damage(version, row, damaged)
            elif is_valid:  # only a protected row has been synced
                row.is_verified = is_sound and (was_protected or was_verified)
            if row.is_verified != was_verified:
                cache.touch(version.name)
            if row.is_protected and row.is_whole and not row.is_verified:
                self._again.append(version.name)


def _advance(checks: list[_Check], budget: int) -> None:
    for check in checks:
        for size in check.steps:
            if (budget := budget - size) <= 0:
                return


def _at_once(work: Callable[[], object], then: Callable[[], None]) -> None:
    work()
    then()
