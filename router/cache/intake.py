"""What the cache takes in: scores for the extents that are fetched, and the symbols that fit."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from cachetools import FIFOCache

from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.router.cache.database import Database
from ndnweave.router.cache.index import Key
from ndnweave.router.cache.records import EXTENT, Lead, Version
from ndnweave.router.cache.rows import PlannedRows, Rows
from ndnweave.router.cache.tombstones import Tombstones
from ndnweave.wire.packets import Data

PAGE = 8 * EXTENT
"""Generations that are looked through in one job, and then fetched in one task."""
_LEADS = 4_000
"""Extents of several generations whose readers are followed: more than are read at once."""


class Arrival(NamedTuple):
    """Symbols of one generation that have reached the router."""

    versioned: bytes
    generation: int
    symbols: dict[bytes, Data]
    layout: Layout
    distance: float | None
    """That they have come, if they are only passing. None if they were fetched for this cache."""


class Hit(NamedTuple):
    """Rows that the cache has served, of one generation or of a run from it."""

    versioned: bytes
    generation: int
    rows: set[int]
    generations: int = 1


class Intake:
    """Kept rows take room from all others. Those others must earn it."""

    def __init__(
        self,
        database: Database,
        rows: Rows,
        tombstones: Tombstones,
        plan: Mapping[bytes, PlannedRows],
    ) -> None:
        self._database, self._rows, self._tombstones, self._plan = database, rows, tombstones, plan
        self._index, self._policy = rows.index, rows.policy
        self._leads = FIFOCache[Key, Lead](_LEADS)

    def on_hit(self, versioned: bytes, first: int, numbers: set[int], count: int) -> None:
        if not (version := self._index.version(versioned)):
            return
        rows = version.rows
        numbers = numbers - {key[0] for key, row in rows.items() if len(key) == 1 and row.is_kept}
        for number in range(first // EXTENT, (first + count - 1) // EXTENT + 1) if numbers else ():
            extent = self._index.extent(version, number)
            record = self._policy.record(extent.key) if extent else None
            if extent and record and any(not rows[key].is_kept for key in extent.masks):
                unknown = None if record.distance else self._policy.ranking.usual_distance or 1.0
                for at in range(
                    max(first, extent.first), min(first + count, extent.first + EXTENT)
                ):
                    self._score(versioned, version.layout, at, numbers, unknown)

    def on_arrival(self, arrival: Arrival) -> None:
        versioned, generation, symbols, layout, distance = arrival
        version, planned = self._index.version(versioned), self._plan.get(versioned)
        layout = version.layout if version else planned.layout if planned else layout
        first = next(iter(symbols.values()))
        if first.chunks != layout.chunks or not layout.fits(generation, first.end - first.start):
            return
        if planned and self._tombstones.has_ended(versioned, planned.stamp):
            return
        kept = {key for key, row in version.rows.items() if row.is_kept} if version else set()
        kept |= planned.keys if planned else set()
        passing = [key for key in symbols if key not in kept]
        if distance is not None:
            self._score(versioned, layout, generation, [key[0] for key in passing], distance)
        had, size, taken = self._had(version, generation), first.payload, dict[bytes, Data]()
        for key in (key for key in symbols if key in kept):
            if key in had:  # a doubted symbol has been made anew
                taken |= {key: symbols[key]} if distance is None else {}
            elif self._fits(size * (len(taken) + 1)) or self._is_vital(versioned, key):
                taken[key] = symbols[key]
        extent = versioned, generation // EXTENT
        is_wanted = distance is not None or self._policy.record(extent)  # as a prefetch is
        for key in passing if is_wanted else ():
            if key not in had and self._policy.admit(extent, size * (len(taken) + 1)):
                taken[key] = symbols[key]
        if taken and self._database.take_room(size * len(taken)):
            self._rows.put(self._rows.version(versioned, layout), generation, taken)

    def lacking(
        self, versioned: bytes, layout: Layout, keys: Collection[bytes], first: int
    ) -> dict[int, list[bytes]] | None:
        """For a page of generations, those of these rows that each lacks. None if all are whole."""
        version, found = self._index.version(versioned), dict[int, list[bytes]]()
        rows = version.rows if version else {}
        if version and all(key in rows and version.is_whole(rows[key]) for key in keys):
            return None
        for start in range(first, min(first + PAGE, layout.generations), EXTENT):
            extent = self._rows.extent(versioned, start // EXTENT)
            masks = extent.masks if extent else {}
            for at in range(min(EXTENT, layout.generations - start)):
                found[start + at] = [key for key in keys if not masks.get(key, 0) >> at & 1]
        return {generation: lacking for generation, lacking in found.items() if lacking}

    def prefetch(self, versioned: bytes, generations: range | None = None) -> None:
        """They count as fetched just now, from as far as is usual."""
        version = self._index.version(versioned)
        generations = generations or range(version.layout.generations if version else 0)
        for number in range(generations.start // EXTENT, -(-generations.stop // EXTENT)):
            extent = self._index.extent(version, number) if version else None
            self._policy.on_prefetch((versioned, number), self._policy.ranking.usual_distance or 1)
            if extent:
                self._index.on_rescored(extent)

    def _had(self, version: Version | None, generation: int) -> list[bytes]:
        extent = self._index.extent(version, generation // EXTENT) if version else None
        return extent.keys_at(generation % EXTENT) if extent else []

    def _fits(self, size: int) -> bool:
        """Symbols that no row holds cannot be evicted, and must not keep a planned row out."""
        policy = self._policy
        return policy.fit(size) or policy.used + size - self._rows.surplus <= policy.capacity

    def _is_vital(self, versioned: bytes, key: bytes) -> bool:
        """Whether a row may exceed the capacity."""
        planned, version = self._plan.get(versioned), self._index.version(versioned)
        row = version.rows.get(key) if version else None
        is_assigned = planned and planned.is_assigned and key in planned.keys
        return bool(is_assigned or (row and (row.is_protected or row.is_pinned)))

    def _score(
        self,
        versioned: bytes,
        layout: Layout,
        generation: int,
        numbers: Collection[int],
        distance: float | None,
    ) -> None:
        key = versioned, (number := generation // EXTENT)
        if not numbers:
            return
        if layout.generations > number * EXTENT + 1:
            lead = self._leads.get(key) or self._leads.setdefault(key, Lead(generation))
            if not lead.is_lead(generation, len(numbers), layout.chunks):
                return
        version = self._index.version(versioned)
        extent = self._index.extent(version, number) if version else None  # with its scores
        row_bytes = min(EXTENT * SYMBOL_BYTES, layout.chunk_bytes - number * EXTENT * SYMBOL_BYTES)
        self._policy.on_fetch(key, sum(1 << n for n in numbers), row_bytes, distance)
        if extent:
            self._index.on_rescored(extent)
