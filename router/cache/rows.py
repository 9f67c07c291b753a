"""The rows of all versions: reading, writing and dropping symbols, and counting what is held."""

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import reduce
from operator import and_
from typing import NamedTuple

from ndnweave.coding.layout import Layout
from ndnweave.router.cache.blocks import Blocks, Plain, Shape, Symbols
from ndnweave.router.cache.database import Database
from ndnweave.router.cache.index import Index, Key
from ndnweave.router.cache.metadata import Metadata
from ndnweave.router.cache.records import EXTENT, Extent, Kind, Row, Version
from ndnweave.wire import names
from ndnweave.wire.manifest import Manifest

_SHED_WHOLE = 1 / 16
"""On disk, an extent that is a smaller share of the capacity goes at once, and not row by row,
each of which would rewrite its blocks."""

log = logging.getLogger(__name__)


class PlannedRows(NamedTuple):
    """What the plan places here of one version."""

    layout: Layout
    keys: frozenset[bytes]
    is_assigned: bool
    """Whether they are to protect it."""
    stamp: int


class Held(NamedTuple):
    """What the cache has of one generation."""

    layout: Layout | None
    symbols: Symbols
    absent: Iterable[int]
    """The generations near it of which it has nothing."""


class Rows:
    """A row takes its room only as it fills. Kept rows are never evicted: rather than lose a
    protected one before it is in place elsewhere, the cache exceeds its capacity."""

    def __init__(self, database: Database, plan: Mapping[bytes, PlannedRows]) -> None:
        self._database, self.totals, self._plan = database, database.totals, plan
        self.blocks = Blocks(database)
        self.index = Index(database, self.blocks, self._shed)
        self.metadata, self.policy = Metadata(database, self.index), self.index.policy
        self.takes_unplanned = False
        self.unverified: dict[bytes, None] = {}
        """The versions that wait for a check."""
        self.revision = self.endings = self.damaged = 0
        """The first rises when symbols go or come unwritten, and the second when they go for
        another cause than lack of room. The third counts symbols."""

    # Reading.

    def read(self, versioned: bytes, generation: int) -> Held:
        number, at = divmod(generation, EXTENT)
        extent, near = (
            self.extent(versioned, number),
            range(generation - at, generation - at + EXTENT),
        )
        if extent is None or at >= len(extent.blocks):
            version = self.index.version(versioned)
            return Held(version.layout if version else None, {}, near if extent is None else ())
        layout, symbols = extent.version.layout, self.symbols(extent, at)
        keys = extent.keys_at(at)
        own = symbols if len(keys) == len(symbols) else {key: symbols[key] for key in keys}
        return Held(
            layout, own, [g for g, block in zip(near, extent.blocks, strict=False) if not block]
        )

    def plains(self, versioned: bytes, wanted: range, *, is_plan_only: bool) -> Iterator[Plain]:
        """Whole generations, up to the first whose rows here are too few."""
        for first in range(wanted.start - wanted.start % EXTENT, wanted.stop, EXTENT):
            if not (extent := self.extent(versioned, first // EXTENT)):
                return
            layout, rows = extent.version.layout, extent.version.rows
            masks = [m for k, m in extent.masks.items() if not is_plan_only or rows[k].is_planned]
            in_all = reduce(and_, masks) if len(masks) >= layout.chunks else 0
            for at in range(max(wanted.start - first, 0), min(wanted.stop - first, EXTENT)):
                if not in_all >> at & 1 and sum(mask >> at & 1 for mask in masks) < layout.chunks:
                    return
                size = layout.generation_bytes(first + at)
                if not (plain := self.blocks.plain(extent.blocks[at], layout.chunks, size)):
                    return
                yield plain

    def extent(self, versioned: bytes, number: int) -> Extent | None:
        """With the blocks of other versions that have the same generations."""
        version = self.index.version(versioned)
        extent = self.index.extent(version, number) if version else None
        if extent and (extent.has_looked or (extent.is_named and all(extent.blocks))):
            return extent
        if not self.totals.stored or not (
            self.takes_unplanned or version or versioned in self._plan
        ):
            return extent
        if not (manifest := self.metadata.manifest(versioned)):
            return extent
        layout, first = manifest.layout, number * EXTENT
        if version and version.layout.size != layout.size:
            return extent
        generations = range(first, min(first + EXTENT, layout.generations))
        digests = [self._digest(versioned, manifest, generation) for generation in generations]
        blocks = extent.blocks if extent else [0] * len(digests)
        if extent and not extent.is_named:
            for block, digest in zip(blocks, digests, strict=True):
                self.blocks.name(block, digest) if digest else None
            extent.is_named = True
            self.index.on_change(extent)
        pairs = zip(digests, blocks, strict=True)
        found = self.blocks.find({digest for digest, block in pairs if digest and not block})
        for at, digest in enumerate(digests):
            if digest in found and not blocks[at]:
                extent = self._adopt(versioned, layout, first + at, *found[digest]) or extent
        if extent:
            extent.has_looked = True
        return extent

    def symbols(self, extent: Extent, at: int) -> Symbols:
        """Of a generation's block, which may have more than the extent's rows."""
        if not (block := extent.blocks[at]):
            return {}
        found = self.blocks.symbols(block, extent.version.layout.chunks)
        if found is None or not found.keys() >= set(extent.keys_at(at)):
            self.on_damage(extent, at)
            return {}
        return found

    # Writing.

    def version(self, versioned: bytes, layout: Layout) -> Version:
        """It is made if there is none. `tidy` ends it again if it stays empty."""
        if not (version := self.index.version(versioned)):
            self.metadata.on_added(version := self.index.add(versioned, layout))
            if versioned in self._plan:
                self.follow_plan(version)
        return version

    def put(self, version: Version, generation: int, symbols: Symbols) -> None:
        """In place of those that these rows have."""
        number, at = divmod(generation, EXTENT)
        extent = self._extent_made(version, number)
        block = extent.blocks[at]
        before = self.blocks.symbols(block, version.layout.chunks) if block else {}
        if before is None:
            self.on_damage(extent, at)
            return
        if not block:
            manifest = self.metadata.manifest(version.name)
            is_known = manifest and manifest.layout.size == version.layout.size
            digest = (
                self._digest(version.name, manifest, generation) if manifest and is_known else b""
            )
            block = self.blocks.new(digest or None)
            extent.blocks[at], extent.is_named = block, extent.is_named and bool(digest)
        had = extent.keys_at(at)
        others = {key: data for key, data in before.items() if key not in had}
        self.blocks.put(block, before, {**before, **symbols, **others}, self._shape(extent, at))
        self._hold(extent, symbols, 1 << at, is_held=True)
        excess = len(keys := extent.keys_at(at)) - version.layout.chunks
        if excess > 0 and any(version.rows[key].is_kept for key in symbols):
            self._remove(extent, extent.evictable(keys)[-excess:], 1 << at)
        return

    def mark(self, version: Version, key: bytes, **flags: bool) -> None:
        """Set some flags of a row."""
        row, policy = version.rows.setdefault(key, Row()), self.policy
        if all(getattr(row, flag) == value for flag, value in flags.items()):
            return
        was_kept, was_pinned = row.is_kept, row.is_pinned
        for flag, value in flags.items():
            setattr(row, flag, value)
        self.totals.pinned += (row.is_pinned - was_pinned) * version.layout.chunk_bytes
        if (moved := row.is_kept - was_kept) and (unlisted := row.payload):
            for extent in version.extents.values():
                if size := extent.bytes_of(extent.masks.get(key, 0)):
                    policy.on_held(extent.key, -moved * size)
                    self.index.on_change(extent)
                    unlisted -= size
            policy.planned += moved * row.payload
            policy.unplanned -= moved * unlisted
            policy.ranking.unlisted -= moved * unlisted
            if moved < 0 < unlisted:
                self.index.on_evictable(version)
        self.index.on_change(version)
        if row.is_planned or row.is_protected:
            self.index.resident[version.name] = version
        if row.payload:
            self.index.touched[version.name] = None

    def follow_plan(self, version: Version) -> None:
        """Rows that are here already are adopted. A protected row that the plan lacks stays."""
        planned = self._plan.get(version.name)
        keys, is_assigned = (planned.keys, planned.is_assigned) if planned else (frozenset(), False)
        for key in sorted(keys):
            self.mark(version, key, is_planned=True, is_assigned=is_assigned)
        for key in [key for key in version.rows if key not in keys]:
            self.mark(version, key, is_planned=False, is_assigned=False)

    def tidy(self, version: Version) -> None:
        """Forget the rows that are empty and not awaited, and the version with the last."""
        for key, row in list(version.rows.items()):
            if not (row.payload or row.is_planned or row.is_pinned):
                del version.rows[key]
                self.index.on_change(version)
        if version.layout.size and not version.rows:
            self.metadata.end(version, Kind.PURGED)
        elif version.kind != Kind.RESIDENT and version.name in self.index.resident:
            self.index.versions[version.name] = self.index.resident.pop(version.name)

    # Dropping.

    def withdraw(self, versioned: bytes, kind: Kind = Kind.WITHDRAWN) -> None:
        """A version is deleted or replaced. If the plan has it, its rows may fill again."""
        self.metadata.forget(versioned)
        self.endings += 1
        if version := self.index.version(versioned):
            totals, self.revision = self.totals, self.revision + 1
            totals.whole_rows -= version.whole
            totals.whole_versions -= bool(version.whole)
            pinned = sum(row.is_pinned for row in version.rows.values())
            totals.pinned -= pinned * version.layout.chunk_bytes
            self.metadata.end(version, kind)

    def supersede(self, content: bytes, latest: bytes | None) -> None:
        """A server has this version now, or none. The controller ends the others too, but only
        if it saw the change. Those that are protected or pinned wait for more than that."""
        self.metadata.on_latest(content, latest)
        for other in self.index.versions_of(content) if latest else ():
            is_held = other.is_protected or other.is_pinned
            if other.name != latest and not (
                is_held or any(r.is_assigned for r in other.rows.values())
            ):
                self.withdraw(other.name)

    def drop(self, versioned: bytes, generations: Iterable[int]) -> None:
        """They are in doubt, so no version will take their blocks up again."""
        for generation in generations:
            number, at = divmod(generation, EXTENT)
            version = self.index.version(versioned)
            extent = self.index.extent(version, number) if version else None
            if extent and any(extent.blocks[at : at + 1]):
                self.blocks.name(extent.blocks[at], None)
                self.endings += 1
                self._remove(extent, extent.keys_at(at), 1 << at)

    def on_damage(self, extent: Extent, at: int) -> None:
        name, generation = extent.key[0], extent.first + at
        log.warning("generation %d of %s is damaged", generation, names.uri(name))
        self.damaged += len(extent.keys_at(at))
        if self.blocks.is_shared(extent.blocks[at]):
            self.unverified |= dict.fromkeys(self.index.resident)
        self.drop(name, [generation])

    @property
    def surplus(self) -> int:
        """The least bytes of symbols that no row holds, left in blocks which were shared."""
        held = self.policy.planned + self.policy.unplanned
        return max(0, self.totals.stored - self.totals.unused - held)

    def trim(self, extent: Extent, at: int) -> None:
        """A block that has one user keeps only the symbols of that one's rows."""
        layout, block, keys = extent.version.layout, extent.blocks[at], extent.keys_at(at)
        if block and self.blocks.keys_if_unshared(block) > set(keys):
            before = self.blocks.symbols(block, layout.chunks)
            if before and before.keys() > set(keys):  # if it lacks some, a read finds the damage
                kept = {key: before[key] for key in keys}
                self.blocks.put(block, before, kept, self._shape(extent, at))

    def _digest(self, versioned: bytes, manifest: Manifest, generation: int) -> bytes:
        """As blocks are named; empty if it is not known."""
        digest = self.metadata.digest(versioned, manifest, generation)
        return digest and digest + bytes([manifest.layout.chunks])

    def _extent_made(self, version: Version, number: int) -> Extent:
        if not (extent := self.index.extent(version, number)):
            extent = self.index.add_extent(version, number)
            self.metadata.pages.on_extent(version, number)
        return extent

    def _shape(self, extent: Extent, at: int) -> Shape:
        layout = extent.version.layout
        size = min(EXTENT * layout.stride, layout.size - extent.first * layout.stride)
        home = extent.key if size >= self._database.LEAST_FILED else None
        return Shape(layout.generation_bytes(extent.first + at), layout.chunks, home)

    def _shed(self, key: Key) -> None:
        extent = self.index.extents[key]
        keys, is_small = extent.evictable(), self.policy.capacity * _SHED_WHOLE
        is_whole = self._database.file and extent.evictable_bytes <= is_small
        self._remove(extent, keys if is_whole else keys[-1:], (1 << EXTENT) - 1)

    def _remove(self, extent: Extent, keys: Collection[bytes], mask: int) -> None:
        version, had = extent.version, 0
        for key in keys:
            had |= extent.masks[key] & mask
        self._hold(extent, keys, mask, is_held=False)
        self.revision += bool(had)
        changed = [at for at in range(len(extent.blocks)) if had >> at & 1]
        for at in changed:
            if not extent.keys_at(at):
                self.blocks.release(extent.blocks[at])
                extent.blocks[at] = 0
        for at in changed:
            self.trim(extent, at)
        if not extent.masks:
            self.index.remove_extent(extent)
            self.metadata.pages.on_evicted(version, extent.key[1])
        self.tidy(version)

    def _adopt(
        self, versioned: bytes, layout: Layout, generation: int, block: int, keys: list[bytes]
    ) -> Extent | None:
        version, planned = self.index.version(versioned), self._plan.get(versioned)
        kept = {key for key, row in version.rows.items() if row.is_kept} if version else set()
        kept |= planned.keys if planned else set()
        if not (keys := [key for key in keys if self.takes_unplanned or key in kept]):
            return None
        version, (number, at) = self.version(versioned, layout), divmod(generation, EXTENT)
        extent = self._extent_made(version, number)
        self.blocks.use(block)
        extent.blocks[at], self.revision = block, self.revision + 1
        self._hold(extent, keys, 1 << at, is_held=True)
        return extent

    def _hold(self, extent: Extent, keys: Iterable[bytes], mask: int, *, is_held: bool) -> None:
        """Some rows gain or lose some generations."""
        version, totals, evictable, was_whole = (
            extent.version,
            self.totals,
            0,
            extent.version.whole,
        )
        for key in keys:
            row, before = version.rows.get(key) or Row(), extent.masks.pop(key, 0)
            if after := before | mask if is_held else before & ~mask:
                extent.masks[key] = after
            change = extent.bytes_of(before ^ after) * (1 if is_held else -1)
            version.whole -= version.is_whole(row)
            version.rows[key], row.payload, row.is_verified = row, row.payload + change, False
            version.whole += version.is_whole(row)
            self.policy.planned += change * row.is_kept
            evictable += change * (not row.is_kept)
            if row.payload in (0, change) or (
                row.is_kept and (change < 0 or version.is_whole(row))
            ):
                self.index.touched[version.name] = None
        if evictable:
            self.policy.on_held(extent.key, evictable)
        if version.whole != was_whole:
            totals.whole_rows += version.whole - was_whole
            totals.whole_versions += bool(version.whole) - bool(was_whole)
            self.index.touched[version.name] = None
        version.writes += 1
        self.index.on_change(version)
        self.index.on_change(extent)
