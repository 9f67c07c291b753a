"""A cache's tombstones, and the rule by which a newer fact about a name ends an older one."""

from collections.abc import Container

from xxhash import xxh3_64_digest

from ndnweave.control.fields import TOMBSTONE
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.cache.blocks import number_of
from ndnweave.router.cache.database import Damaged, Database
from ndnweave.router.cache.records import Version
from ndnweave.router.cache.rows import Rows
from ndnweave.wire import names

_EXPIRED_AT_ONCE = 1_000
"""In a few milliseconds."""


def seal_of(content: bytes, stamp: int) -> bytes:
    return xxh3_64_digest(content, stamp)


class Tombstones:
    """For each protected name that was deleted or replaced, the stamp up to which it has ended.

    The controller sends again whichever a crash takes.
    """

    def __init__(self, database: Database, rows: Rows) -> None:
        self._database, self._rows, self._index = database, rows, rows.index
        self._horizon = self._expired = 0

    def stamp(self, content: bytes) -> int:
        """0 if there is none."""
        query = "SELECT name, stamp, seal FROM tombstones WHERE name = ?"
        row = self._database.run(query, (content,)).fetchone()
        return _checked(*row)[1] if row else 0

    def after(self, content: bytes, most: int) -> list[tuple[bytes, int]]:
        query = "SELECT name, stamp, seal FROM tombstones WHERE name > ? ORDER BY name LIMIT ?"
        return [_checked(*row) for row in self._database.run(query, (content, most)).fetchall()]

    def has_ended(self, versioned: bytes, stamp: int) -> bool:
        """Whether a tombstone, or another version that is protected here, is as new."""
        if not stamp:
            return False
        rivals = (rival.stamp for rival in self._rivals(versioned))
        return stamp <= max((self.stamp(names.content_of(versioned)), *rivals))

    def protect(self, signed: SignedMetadata, stamp: int) -> bool:
        """Its rows that are to protect a version now do, under the controller's stamp if there is
        one. That ends the one that was protected before. Says whether it was done."""
        rows, layout = self._rows, signed.layout
        if not layout or self.has_ended(signed.versioned, stamp):
            return False
        if not rows.metadata.keep(version := rows.version(signed.versioned, layout), signed):
            rows.tidy(version)
            return False
        for rival in self._rivals(version.name):
            rows.withdraw(rival.name)
        rows.supersede(names.content_of(version.name), version.name)
        stamp = max(stamp, version.stamp * version.is_protected) or version.stamp
        if (version.is_protected, version.stamp) != (True, stamp):
            version.is_protected, version.stamp = True, stamp
            rows.metadata.on_change(version)
        for key in [key for key, row in version.rows.items() if row.is_assigned]:
            rows.mark(version, key, is_protected=True)
        rows.tidy(version)
        return True

    def release(self, versioned: bytes, numbers: Container[int | None]) -> None:
        """Let these rows be evicted, unless they are assigned."""
        if version := self._index.version(versioned):
            for key, row in version.rows.items():
                if number_of(key) in numbers and not row.is_assigned:
                    self._rows.mark(version, key, is_protected=False)
            if version.is_protected and not any(r.is_protected for r in version.rows.values()):
                version.is_protected = False
                self._rows.metadata.on_change(version)
            self._rows.tidy(version)

    def withdraw(self, versioned: bytes, stamp: int | None) -> None:
        """The order may be late, and the version be back since under a later stamp."""
        version = self._index.version(versioned)
        if not (version and version.is_protected and stamp and version.stamp > stamp):
            self._rows.withdraw(versioned)

    def add(self, content: bytes, stamp: int) -> None:
        recent = self._rows.metadata.latest(content)
        if isinstance(recent, SignedMetadata) and recent.stored <= stamp:
            self._rows.withdraw(recent.versioned)
        for version in self._index.versions_of(content):
            if 0 < version.stamp <= stamp:
                self._rows.withdraw(version.name)
        if stamp > max(self._horizon, self.stamp(content)):
            row = content, stamp, seal_of(content, stamp)
            self._database.run("REPLACE INTO tombstones VALUES (?, ?, ?)", row)
            self._index.touched[names.versioned(content, TOMBSTONE)] = None

    def on_horizon(self, horizon: int) -> None:
        self._horizon = max(self._horizon, horizon)

    def expire(self) -> bool:
        """Some of those behind the horizon. Says whether there may be more."""
        if self._expired < self._horizon:
            query = "SELECT name FROM tombstones WHERE stamp <= ? LIMIT ?"
            found = self._database.run(query, (self._horizon, _EXPIRED_AT_ONCE)).fetchall()
            for (content,) in found:
                self._database.run("DELETE FROM tombstones WHERE name = ?", (content,))
                self._index.touched[names.versioned(content, TOMBSTONE)] = None
            self._expired = self._expired if found else self._horizon
        return self._expired < self._horizon

    def _rivals(self, versioned: bytes) -> list[Version]:
        versions = self._index.versions_of(names.content_of(versioned))
        return [other for other in versions if other.is_protected and other.name != versioned]


def _checked(content: object, stamp: object, seal: object) -> tuple[bytes, int]:
    if isinstance(content, bytes) and isinstance(stamp, int) and seal == seal_of(content, stamp):
        return content, stamp
    raise Damaged("a tombstone fails its checksum")
