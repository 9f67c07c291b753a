"""The whole cache: its parts, its housekeeping, and what it does when its database fails.

There is one way to recover: drop all that is in memory, and start again from the last commit.
Whatever that loses, the controller or the replicator brings about again.
"""

import errno
import logging
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ndnweave.databases import code_of
from ndnweave.errors import Failure, cause_of
from ndnweave.router.cache import salvage
from ndnweave.router.cache.blocks import UNUSED_SECONDS
from ndnweave.router.cache.database import FILE, Damaged, Database, is_damage
from ndnweave.router.cache.intake import Arrival, Hit, Intake
from ndnweave.router.cache.inventory import Inventory
from ndnweave.router.cache.migration import migrate
from ndnweave.router.cache.pins import Pins
from ndnweave.router.cache.records import Kind
from ndnweave.router.cache.restoring import Restorer
from ndnweave.router.cache.room import Room
from ndnweave.router.cache.rows import PlannedRows, Rows
from ndnweave.router.cache.scrub import Scrubber
from ndnweave.router.cache.tombstones import Tombstones

_CLEAN = "clean"
"""The file that a clean stop leaves, with the database's size and time."""
_SCORES_SECONDS, _SCORES_A_SECOND = 5.0, 100
"""Between two savings of the scores that hits have changed, and their pace, since saving one costs
a third of what its hit does."""
_FREED_AT_ONCE = 32
"""Unused blocks, in a few milliseconds."""
_UNKNOWN_CAPACITY = 20_000_000
"""Sizes the log until the capacity is known."""

T = TypeVar("T")
log = logging.getLogger(__name__)


class Cache:
    """All work goes through `run`, one job at a time. A job keeps no part for a later one."""

    def __init__(self, database: Database) -> None:
        """Raises `BadInput` for a later format, and `Failure` if its files cannot be read."""
        self.database, self.room = database, Room(database)
        self.plan: dict[bytes, PlannedRows] = {}
        self.starts = self._damaged = 0
        """How often it has started; and the symbols found damaged before the last time."""
        self._next_second = self._next_scores = self._last_change = 0.0
        self._is_synced = self._takes_unplanned = self._is_sized = False
        """Nothing is evicted until it has been told its capacity."""
        was_clean = self._take_marker()
        try:
            self._start()
        except (sqlite3.Error, Damaged) as error:
            if not (is_damage(error) or code_of(error) == sqlite3.SQLITE_FULL):
                raise Failure(f"cannot open {database.file}: {error}") from None
            self.recover(error)
            was_clean = False
        if was_clean:
            self._trust({name: set(v.rows) for name, v in self.index.resident.items()})

    @property
    def damaged(self) -> int:
        return self._damaged + self.rows.damaged

    def run(self, job: Callable[["Cache"], T]) -> T | None:
        """None if the database has failed."""
        try:
            result = job(self)
            self._settle()
        except (sqlite3.Error, Damaged, OSError) as error:
            self.recover(error)
            return None
        return result

    def take(self, events: Iterable[Arrival | Hit]) -> None:
        for event in events:
            if isinstance(event, Arrival):
                self.intake.on_arrival(event)
                self._settle()
            else:
                self.intake.on_hit(*event)

    def configure(self, capacity: int | None = None, is_on_path: bool | None = None) -> None:
        if capacity is not None:
            self.room.capacity, self._is_sized = capacity, True
        if is_on_path is not None:
            self._takes_unplanned = is_on_path
        self.rows.takes_unplanned = self._takes_unplanned
        self.rows.policy.capacity = self.room.usable
        self.database.resize(self.room.usable if self._is_sized else _UNKNOWN_CAPACITY)

    def place(self, versioned: bytes, planned: PlannedRows | None) -> None:
        self.plan.pop(versioned, None)
        self.plan |= {versioned: planned} if planned else {}
        if version := self.index.version(versioned):
            self.rows.follow_plan(version)
            self.rows.tidy(version)

    def keep_house(self, now: float, time: float) -> bool:
        """One step of all that is done unasked. Says whether the next should follow at once."""
        index, policy, database = self.index, self.rows.policy, self.database
        index.time, used = time, policy.used
        if now >= self._next_second:
            self._next_second = now + 1
            self._each_second(now)
        has_more = index.reap() | self.tombstones.expire()
        has_more |= self._is_sized and not policy.fit() and policy.used < used
        if database.totals.unused:
            has_more |= self.rows.blocks.free_unused(_FREED_AT_ONCE, time - UNUSED_SECONDS) > 0
        if database.totals.last_file and not has_more:  # or more of the same file may yet go
            has_more = self.rows.blocks.payloads.compact()
        if database.file and now >= self._next_scores:
            is_left = index.save_scores(_SCORES_A_SECOND)
            self._next_scores = now + (1 if is_left else _SCORES_SECONDS)
        if self.commit():
            self._last_change, has_more = now, has_more or database.spare_pages > 0
        return self._scrubber.step() | has_more if database.file else has_more

    def commit(self) -> bool:
        """Says whether there was anything to commit."""
        database = self.database
        self.index.flush()
        self.rows.blocks.save()
        if has_changes := database.has_changes or database.spare_pages > 0:
            database.put_note("ranking", self.rows.policy.ranking.state)
            database.put_note("scrubbed", self._scrubber.place.hex())
            self._is_synced = False
            if database.commit():
                self.index.measure()
        return has_changes

    def sync(self) -> bool:
        self.commit()
        self._is_synced = self._is_synced or self.database.sync()
        return self._is_synced

    def close(self) -> None:
        """The next run may trust the protected rows unchecked, if all of them have passed."""

        def save(_: Cache) -> bool:
            self.index.save_scores(None)
            unverified = map(self.inventory.is_unverified, self.index.resident.values())
            return self.sync() and not any(unverified)

        is_clean = self.run(save)
        self.database.close()
        if is_clean and (file := self.database.file):
            with suppress(OSError):
                file.with_name(_CLEAN).write_text(_identity(file))

    def recover(self, error: Exception) -> None:
        database, folder = self.database, self.database.folder
        if not folder:
            raise error
        resident = self.index.resident.items() if self.starts else ()
        verified = {n: {k for k, row in v.rows.items() if row.is_verified} for n, v in resident}
        self._damaged += self.rows.damaged if self.starts else 0
        for is_last in (False, False, True):
            database.close()
            try:
                if is_damage(error) and not is_last:
                    log.error("the index of %s is damaged (%s); rebuilding it", folder, error)
                    verified = {}
                    salvage.set_aside(folder)
                elif is_last or (database.file and not _is_shortage(error)):
                    database.on_failure(_cause(error))
                self._start(is_in_memory=is_last)
                break
            except (sqlite3.Error, Damaged, OSError, Failure) as another:
                error = another
        self._trust(verified)

    def _settle(self) -> None:
        """Keep memory and the log within their bounds."""
        self.index.trim()
        if self.database.file and self.rows.blocks.unsaved_bytes > self.database.log_bytes / 2:
            self.commit()

    def _each_second(self, now: float) -> None:
        database, limit = self.database, self.room.limit
        self.room.each_second(self.index, now)
        if self.room.limit != limit:
            self.configure()
        if database.file:
            self._scrubber.each_second()
            if now >= self._last_change + 1:
                self.sync()
        elif database.folder and database.probe():
            raise sqlite3.OperationalError("it has no file yet")

    def _start(self, *, is_in_memory: bool = False) -> None:
        database, folder = self.database, None if is_in_memory else self.database.folder
        if folder:
            salvage.resume(folder)
        database.open(is_in_memory=is_in_memory)
        self.rows = rows = Rows(database, self.plan)
        self.index, self.metadata, self.starts = rows.index, rows.metadata, self.starts + 1
        self.tombstones = Tombstones(database, rows)
        self.intake = Intake(database, rows, self.tombstones, self.plan)
        self.pins = Pins(rows)
        self.inventory = Inventory(rows, self.tombstones, is_on_disk=bool(database.folder))
        self._scrubber = Scrubber(database, rows, self.sync)
        self._is_synced = False
        self.configure()
        self.index.resident = {v.name: v for v in self.index.of_kind(Kind.RESIDENT)}
        if folder:
            restorer = Restorer(database, rows, self.tombstones)
            salvage.salvage(folder, restorer, self._must_sync)
            migrate(folder, restorer, self._must_sync)
        for versioned in {**self.index.resident, **self.plan}:
            self.place(versioned, self.plan.get(versioned))
        self.index.touched |= dict.fromkeys(self.index.resident)

    def _must_sync(self) -> None:
        if not self.sync():
            raise OSError(0, self.database.error, str(self.database.folder))

    def _trust(self, verified: dict[bytes, set[bytes]]) -> None:
        for name, version in self.index.resident.items():
            for key in verified.get(name, set()) & version.rows.keys():
                row = version.rows[key]
                row.is_verified = row.is_protected and version.is_whole(row)

    def _take_marker(self) -> bool:
        """One that a power cut brings back no longer matches."""
        with suppress(OSError):
            if folder := self.database.folder:
                said = (folder / _CLEAN).read_text(errors="replace")
                (folder / _CLEAN).unlink()
                return said == _identity(folder / FILE)
        return False


def _identity(file: Path) -> str:
    return f"{(found := file.stat()).st_size} {found.st_mtime_ns}"


def _is_shortage(error: Exception) -> bool:
    """Of descriptors or memory, which says nothing of the disk."""
    return getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError):
        return cause_of(error)
    return "No space left on device" if code_of(error) == sqlite3.SQLITE_FULL else str(error)
