"""The index of versions and extents. Those in use are in memory, and the others in the database.

So neither a start nor memory grows with what is held. The eviction policy ranks the extents in
memory, and the worst of the others are always brought in before anything is evicted.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from math import inf

from ndnweave.caching.on_path import OnPathPolicy
from ndnweave.caching.scores import Record
from ndnweave.coding.layout import Layout
from ndnweave.router.cache.blocks import Blocks
from ndnweave.router.cache.database import Damaged, Database, unsealed
from ndnweave.router.cache.records import Extent, Kind, Version, blocks_in
from ndnweave.wire import names

RESIDENT = 8_000
"""Versions, and extents. With the policy's history of three for each, a new ranking of them all
takes some 20 ms."""
_RETIRED_AT_ONCE, _RECALLED_AT_ONCE, _REAPED_AT_ONCE = 100, 32, 4
"""Extents, so that each step takes a few milliseconds."""
_MOST_CHANGED = 200
"""Versions and extents that wait for `flush`, so that it takes a few milliseconds too."""
_ITEM_BYTES = 200
"""What a version, an extent or a block takes in the index, until that has been measured."""
_ITEM_BYTES_IN_MEMORY, _SIGNED_BYTES = 500, 400
"""The same with Python's packets; and a small content's signed metadata."""
_ALLOWANCE, _ALLOWANCE_IN_MEMORY, _ALLOWED_SHARE = 250_000, 100_000_000, 0.1
"""The index may take so much beyond the capacity, so that plans, which count payload, fit."""
_WORST = inf, 1 << 62, 0

Key = tuple[bytes, int]
"""Of an extent: its version's name, and its number."""


class Policy(OnPathPolicy[Key]):
    """The policy over extents, with the room that they really take."""

    MOST_SHED = 100

    def __init__(self, index: "Index", shed: Callable[[Key], None]) -> None:
        super().__init__(lambda key, lacking: shed(key))
        self._index = index

    @property
    def used(self) -> int:
        return self._index.used

    @property
    def worst(self) -> float:
        return self._held[-1][0] if self._held else -inf

    def _find_room(self) -> bool:
        return self._index.find_room()

    def _are_kin(self, key: Key, other: Key) -> bool:
        return key[0] == other[0]


class Index:
    """Changes are made to the objects, and reach the database at `flush`."""

    def __init__(self, database: Database, blocks: Blocks, shed: Callable[[Key], None]) -> None:
        self._database, self._blocks = database, blocks
        self._totals, self._run = database.totals, database.run
        self.policy = policy = Policy(self, shed)
        policy.planned, policy.unplanned = self._totals.kept, self._totals.evictable
        policy.ranking.state = database.note("ranking", policy.ranking.state)
        policy.ranking.unlisted = policy.unplanned
        self.versions: dict[bytes, Version] = {}
        self.extents: dict[Key, Extent] = {}
        """In both, the one that was used longest ago comes first."""
        self.resident: dict[bytes, Version] = {}
        """Those with planned or protected rows."""
        self._changed: dict[Version | Extent, None] = {}
        self._rescored: dict[Extent, None] = {}
        self._recalled, self._recalled_by = _WORST, policy.ranking.chosen
        """All evictable extents that are worse than this are in memory."""
        self._bare_item_bytes = _ITEM_BYTES if database.file else _ITEM_BYTES_IN_MEMORY
        self._item_bytes = self._bare_item_bytes
        self._ended = dict(self._run("SELECT id, kind FROM versions WHERE kind > 0 AND kind > 2"))
        self.touched: dict[bytes, None] = {}
        """The versions that the controller or the replicator should hear of."""
        self.time = 0.0
        """Seconds since the epoch."""
        self.measure()

    # Room.

    @property
    def used(self) -> int:
        """Payload, and whatever else the cache takes beyond an allowance."""
        totals = self._totals
        return totals.stored + self._excess(totals.signed + totals.items * self._item_bytes)

    def overhead(self, contents: int, payload: int) -> int:
        """About what the index and the signed metadata of so many contents add. What is measured
        includes the slack in the pages of large blocks, which is never more than their payload."""
        items = 3 * contents
        index = min(items * self._item_bytes, items * self._bare_item_bytes + payload)
        return self._excess(index + contents * _SIGNED_BYTES)

    def _excess(self, size: int) -> int:
        least = _ALLOWANCE if self._database.file else _ALLOWANCE_IN_MEMORY
        return max(0, size - max(least, int(self.policy.capacity * _ALLOWED_SHARE)))

    def measure(self) -> None:
        """For when all has been saved."""
        if self._database.file and (totals := self._totals).items > 100:
            rest = self._database.used_bytes - totals.stored - totals.signed
            self._item_bytes = max(0, -(-rest // totals.items))

    def find_room(self) -> bool:
        """What nobody uses goes first. Otherwise, the worst extent of all is brought in."""
        if self.reap() or (self._totals.unused and self._blocks.free_unused(8, inf)):
            return True
        if (chosen := self.policy.ranking.chosen) != self._recalled_by:
            self._recalled, self._recalled_by = _WORST, chosen
        if self._recalled[0] <= self.policy.worst or not self.policy.ranking.unlisted:
            return False
        query = (
            f"SELECT score{chosen}, version, number, name"
            " FROM extents CROSS JOIN versions ON id = version"
            f" WHERE is_evictable AND (score{chosen}, version, number) < (?, ?, ?)"
            f" ORDER BY score{chosen} DESC, version DESC, number DESC LIMIT {_RECALLED_AT_ONCE}"
        )
        found = self._run(query, self._recalled).fetchall()
        self._recalled = found[-1][:3] if found else (-inf, 0, 0)
        for *_, number, name in found:
            if (name, number) not in self.extents and (version := self.version(name)):
                extent = self.extent(version, number)
                if extent and not extent.evictable():
                    self.on_change(extent)
        return bool(found)

    # Versions.

    def version(self, name: bytes) -> Version | None:
        if found := self.versions.pop(name, None) or self.resident.get(name):
            self.versions[name] = found
            return found
        row = self._run("SELECT id, record FROM versions WHERE name = ?", (name,)).fetchone()
        return self.versions.setdefault(name, Version.decode(row[0], name, row[1])) if row else None

    def versions_of(self, content: bytes) -> list[Version]:
        query = "SELECT name FROM versions WHERE name > ? AND name < ?"
        bounds = content + bytes([names.VERSION]), content + bytes([names.VERSION + 1])
        found = [self.version(name) for (name,) in self._run(query, bounds).fetchall()]
        return [version for version in found if version]

    def after(self, name: bytes, prefix: bytes, most: int) -> list[Version]:
        """The next versions under a prefix, in order. They are for reading, and stay on disk."""
        query = "SELECT id, name, record FROM versions WHERE name > ? AND name < ? ORDER BY name"
        found = self._run(f"{query} LIMIT ?", (max(name, prefix), prefix + b"\xff", most))
        return [self._peek(*row) for row in found.fetchall()]

    def of_kind(self, kind: Kind, most: int = -1) -> list[Version]:
        """The oldest first."""
        self.flush()
        query = "SELECT name FROM versions WHERE kind > 0 AND kind = ? ORDER BY id LIMIT ?"
        found = [self.version(name) for (name,) in self._run(query, (kind, most)).fetchall()]
        return [version for version in found if version]

    def newest(self, most: int) -> list[Version]:
        query = "SELECT id, name, record FROM versions WHERE name NOT NULL ORDER BY id DESC LIMIT ?"
        return [self._peek(*row) for row in self._run(query, (most,)).fetchall()]

    def _peek(self, number: int, name: bytes, record: bytes) -> Version:
        found = self.versions.get(name) or self.resident.get(name)
        return found or Version.decode(number, name, record)

    def add(self, name: bytes, layout: Layout) -> Version:
        version = self.versions[name] = Version(self._database.new_id(), name, layout)
        self._run("INSERT INTO versions VALUES (?, ?, 0, ?)", (version.id, name, version.encode()))
        self._totals.items += 1
        self.on_change(version)
        return version

    def end(self, version: Version, kind: Kind) -> None:
        """It loses its name at once. `reap` releases its blocks, a few at a time."""
        unlisted = sum(row.payload for row in version.rows.values() if not row.is_kept)
        self.policy.unplanned -= unlisted
        self.policy.planned -= version.payload - unlisted
        for extent in list(version.extents.values()):
            self._retire(extent)
        self.policy.ranking.unlisted -= unlisted
        for table in (self.versions, self.resident):
            table.pop(version.name, None)
        self._changed.pop(version, None)
        self.touched[version.name] = None
        self._run("UPDATE versions SET name = NULL, kind = ? WHERE id = ?", (kind, version.id))
        self._ended[version.id] = kind
        self.reap()

    def reap(self) -> bool:
        """One step. Says whether there was anything to do."""
        if not self._ended:
            return False
        version, kind = next(reversed(self._ended.items()))
        query = "SELECT number, record FROM extents WHERE version = ? LIMIT ?"
        found = self._run(query, (version, _REAPED_AT_ONCE)).fetchall()
        for number, record in found:
            for block in filter(None, blocks_in(unsealed(record, version << 24 | number))):
                self._blocks.release(block, self.time if kind == Kind.WITHDRAWN else None)
            self._run("DELETE FROM extents WHERE version = ? AND number = ?", (version, number))
        self._totals.items -= len(found)
        if len(found) < _REAPED_AT_ONCE:
            self._run("DELETE FROM versions WHERE id = ?", (version,))
            self._totals.items -= 1
            del self._ended[version]
        return True

    def on_evictable(self, version: Version) -> None:
        """Some of its rows are no longer kept."""
        query = "UPDATE extents SET is_evictable = 1 WHERE version = ? AND NOT is_evictable"
        self._run(query, (version.id,))
        self._recalled = _WORST

    # Extents.

    def extent(self, version: Version, number: int) -> Extent | None:
        if found := self.extents.pop(key := (version.name, number), None):
            return self.extents.setdefault(key, found)
        if loaded := self._load(version, number):
            self.extents[key] = version.extents[number] = loaded[0]
            self.policy.restore(key, loaded[1], loaded[0].evictable_bytes)
        return loaded and loaded[0]

    def peek_extents(self, version: Version) -> Iterator[Extent]:
        """All of a version's, for reading."""
        query, number = "SELECT min(number) FROM extents WHERE version = ? AND number > ?", -1
        while (number := self._database.one(query, version.id, number)) is not None:
            loaded = None if number in version.extents else self._load(version, number)
            yield loaded[0] if loaded else version.extents[number]

    def _load(self, version: Version, number: int) -> tuple[Extent, Record] | None:
        columns = "record, score0, score1, score2, score3"
        query = f"SELECT {columns} FROM extents WHERE version = ? AND number = ?"
        if not (row := self._run(query, (version.id, number)).fetchone()):
            return None
        extent, record = Extent.decode(version, number, row[0])
        if not extent.masks.keys() <= version.rows.keys():
            raise Damaged("an extent has rows that its version lacks")
        record.scores = [score if isinstance(score, float) else inf for score in row[1:]]
        return extent, record

    def add_extent(self, version: Version, number: int) -> Extent:
        extent = self.extents[version.name, number] = Extent(version, number)
        version.extents[number] = extent
        self._run("INSERT INTO extents (version, number) VALUES (?, ?)", (version.id, number))
        self._totals.items += 1
        self.on_change(extent)
        return extent

    def remove_extent(self, extent: Extent) -> None:
        """One that has nothing left. The policy remembers its fetches."""
        del self.extents[extent.key], extent.version.extents[extent.key[1]]
        self._changed.pop(extent, None)
        self._rescored.pop(extent, None)
        query = "DELETE FROM extents WHERE version = ? AND number = ?"
        self._run(query, (extent.version.id, extent.key[1]))
        self._totals.items -= 1

    # Saving.

    def on_change(self, changed: Version | Extent) -> None:
        self._changed[changed] = None

    def on_rescored(self, extent: Extent) -> None:
        """Scores are saved at leisure, since a crash that loses some costs little."""
        self._rescored[extent] = None

    def flush(self) -> None:
        changed, self._changed = self._changed, {}
        for each in changed:
            if isinstance(each, Extent):
                self._save(each)
            else:
                query = "UPDATE versions SET kind = ?, record = ? WHERE id = ?"
                self._run(query, (each.kind, each.encode(), each.id))
        self._totals.kept, self._totals.evictable = self.policy.planned, self.policy.unplanned

    def save_scores(self, most: int | None) -> bool:
        """Says whether any are left."""
        for extent in list(islice(self._rescored, most)):
            self._save(extent)
        return bool(self._rescored)

    def trim(self) -> None:
        """Between two jobs, since objects that a job holds must stay the only ones."""
        if len(self._changed) >= _MOST_CHANGED:
            self.flush()
        while len(self.extents) > RESIDENT:
            for extent in list(islice(self.extents.values(), _RETIRED_AT_ONCE)):
                self._retire(extent)
        if len(self.versions) > RESIDENT:
            self.flush()
            count = len(self.versions) - RESIDENT + _RETIRED_AT_ONCE
            for version in list(islice(self.versions.values(), count)):
                del self.versions[version.name]
                if version.extents:
                    self.versions[version.name] = version

    def _retire(self, extent: Extent) -> None:
        if extent in self._changed or extent in self._rescored:
            self._save(extent)
        if (record := self.policy.record(extent.key)) and extent.evictable():
            self._recalled = max(self._recalled, (record.scores[self._recalled_by], _WORST[1], 0))
        self.policy.forget(extent.key)
        del self.extents[extent.key], extent.version.extents[extent.key[1]]

    def _save(self, extent: Extent) -> None:
        self._changed.pop(extent, None)
        self._rescored.pop(extent, None)
        record = self.policy.record(extent.key) or Record()
        place = extent.version.id, extent.key[1]
        fields = extent.encode(record), bool(extent.evictable()), *record.scores
        self._run("REPLACE INTO extents VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*place, *fields))
