"""What an operator's orders do to the cache: pinning versions, purging them, and counting them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from ndnweave.coding.layout import Layout
from ndnweave.retrieval.metadata import SignedMetadata
from ndnweave.router.cache.records import Kind, Version
from ndnweave.router.cache.rows import Rows
from ndnweave.wire import names

_CHANGED_AT_ONCE, _READ_AT_ONCE = 16, 200
"""Versions in one step of a few milliseconds."""
_MOST_LISTED = 1_000
"""Contents that a survey names. Its totals count all."""


@dataclass
class Survey:
    """What a cache holds at or under a name, or what a purge has dropped and kept."""

    contents: int = 0
    bytes: int = 0
    whole: int = 0
    pinned: int = 0
    protected: int = 0
    listed: dict[str, tuple[int, int]] = field(default_factory=dict)


def source_keys(layout: Layout) -> list[bytes]:
    return [bytes([number]) for number in range(layout.chunks)]


def _held(version: Version) -> int:
    """Less padding and spare rows."""
    return min(version.payload, version.layout.size)


class Pins:
    """A pin keeps a version's source rows. The long operations are generators of steps."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._index = rows, rows.index

    def is_in_place(self, versioned: bytes, *, is_pinned: bool) -> bool:
        version = self._index.version(versioned)
        if not (version and self._rows.metadata.is_complete(version)):
            return False
        rows = map(version.rows.get, source_keys(version.layout) if version.layout.size else ())
        return all(row and version.is_whole(row) and row.is_pinned >= is_pinned for row in rows)

    def pin(self, signed: SignedMetadata, layout: Layout, limit: int) -> bool:
        """In place of the content's other versions. False if more than `limit` would be pinned."""
        rows, versions = self._rows, self._index.versions_of(names.content_of(signed.versioned))
        freed = sum(v.layout.chunks * v.layout.chunk_bytes for v in versions if v.is_pinned)
        if rows.totals.pinned - freed + layout.chunks * layout.chunk_bytes > limit:
            return False
        for other in versions:
            self._unpin(other) if other.name != signed.versioned else None
        rows.supersede(names.content_of(signed.versioned), signed.versioned)
        version = rows.version(signed.versioned, layout)
        rows.metadata.keep(version, signed)
        for key in source_keys(layout):
            rows.mark(version, key, is_pinned=True)
        return True

    def unpin(self, prefix: bytes, others: Collection[bytes], survey: Survey) -> Iterator[None]:
        """Not what lies under one of the `others`."""

        def unpin(version: Version) -> None:
            if version.is_pinned and not version.name.startswith(tuple(others)):
                survey.contents, survey.bytes = survey.contents + 1, survey.bytes + _held(version)
                self._unpin(self._index.version(version.name) or version)

        return self._each(prefix, _CHANGED_AT_ONCE, unpin)

    def purge(self, prefix: bytes, survey: Survey) -> Iterator[None]:
        """Pinned and protected contents stay. The bytes that ended files have left go too."""

        def purge(version: Version) -> None:
            is_protected = any(row.is_protected or row.is_assigned for row in version.rows.values())
            survey.pinned += version.is_pinned
            survey.protected += is_protected and not version.is_pinned
            if not (version.is_pinned or is_protected):
                survey.contents += version.payload > 0
                survey.bytes += _held(version)
                self._rows.withdraw(version.name, Kind.PURGED)

        self._rows.metadata.forget_under(prefix)
        self._rows.endings += 1  # the event loop may have what was evicted
        yield from self._each(prefix, _CHANGED_AT_ONCE, purge)
        while self._index.reap() or self._rows.blocks.free_unused(_CHANGED_AT_ONCE, float("inf")):
            yield

    def survey(self, prefix: bytes, survey: Survey) -> Iterator[None]:
        def count(version: Version) -> None:
            if version.payload:
                size = _held(version)
                survey.contents, survey.bytes = survey.contents + 1, survey.bytes + size
                survey.whole += version.whole >= version.layout.chunks
                survey.pinned += version.is_pinned
                survey.protected += any(row.is_protected for row in version.rows.values())
                if len(survey.listed) < _MOST_LISTED:
                    name = names.uri(names.content_of(version.name))
                    if version.is_pinned or version.confirmed or name not in survey.listed:
                        survey.listed[name] = size, version.layout.size

        return self._each(prefix, _READ_AT_ONCE, count)

    def _each(self, prefix: bytes, most: int, act: Callable[[Version], None]) -> Iterator[None]:
        last = b""
        while versions := self._index.after(last, prefix, most):
            last = versions[-1].name
            for version in versions:
                act(version)
            yield

    def _unpin(self, version: Version) -> None:
        if version.is_pinned:
            for key in list(version.rows):
                self._rows.mark(version, key, is_pinned=False)
            self._rows.tidy(version)
