"""What the cache knows of a version and of each of its extents, and how that is stored."""

import struct
from collections.abc import Iterable
from enum import IntEnum

from ndnweave.caching.scores import Record
from ndnweave.coding.layout import SYMBOL_BYTES, Layout
from ndnweave.router.cache.blocks import join_keys, number_of, split_keys
from ndnweave.router.cache.database import sealed, unsealed

EXTENT = 32
"""Generations that are scored and evicted together: 4 MB at m = 16. Part of the format."""
_CONCURRENT = 8
"""Readers who may go through an extent side by side, and each count once."""
_VERSION, _ROW = struct.Struct("!QBQI?Q"), struct.Struct("!Q???")
_SCORED = struct.Struct("!?B4dfI?")


class Kind(IntEnum):
    """The versions that must be found with no scan."""

    OTHER = 0
    RESIDENT = 1
    """It has planned or protected rows, so it is always in memory."""
    ROWLESS = 2
    """A listing or an empty file."""
    WITHDRAWN = 3
    PURGED = 4
    """These two have lost their names, and wait for their extents to be released."""


class Row:
    """One coded symbol of each generation of a version."""

    __slots__ = ("is_assigned", "is_pinned", "is_planned", "is_protected", "is_verified", "payload")

    def __init__(self) -> None:
        self.payload = 0
        self.is_planned = self.is_assigned = False
        """Whether the plan has it here, and whether that is to protect its content."""
        self.is_protected = False
        """Whether it stays, planned or not, until it is withdrawn or released."""
        self.is_pinned = False
        """By an operator."""
        self.is_verified = False
        """Whether it is known to be on the disk as it should be."""

    @property
    def is_kept(self) -> bool:
        """Whether it is safe from eviction."""
        return self.is_planned or self.is_protected or self.is_pinned


class Version:
    """The rows of one version of a content, and what is known of its signed metadata."""

    __slots__ = (
        "confirmed", "extents", "id", "is_protected", "layout", "name", "rows", "signed_bytes",
        "stamp", "whole", "writes",
    )  # fmt: skip

    def __init__(self, number: int, name: bytes, layout: Layout) -> None:
        self.id, self.name, self.layout = number, name, layout
        self.rows: dict[bytes, Row] = {}
        """By key."""
        self.extents: dict[int, Extent] = {}
        """Those that are in memory."""
        self.signed_bytes = self.stamp = 0
        self.is_protected = False
        """These three are of its signed metadata."""
        self.confirmed = 0
        """The period of hearing the controller in which a server last said that it is current."""
        self.whole = self.writes = 0
        """Rows that have every generation; and changes, so that a check knows if it is outdated."""

    @property
    def kind(self) -> Kind:
        if any(row.is_planned or row.is_protected for row in self.rows.values()):
            return Kind.RESIDENT
        return Kind.OTHER if self.layout.size else Kind.ROWLESS

    @property
    def payload(self) -> int:
        return sum(row.payload for row in self.rows.values())

    @property
    def is_pinned(self) -> bool:
        return any(row.is_pinned for row in self.rows.values())

    @property
    def extent_count(self) -> int:
        return -(-self.layout.generations // EXTENT)

    def is_whole(self, row: Row) -> bool:
        return row.payload == self.layout.chunk_bytes > 0

    def whole_numbers(self) -> list[int]:
        return [key[0] for key, row in self.rows.items() if len(key) == 1 and self.is_whole(row)]

    def encode(self) -> bytes:
        layout, rows = self.layout, self.rows
        signed = self.stamp, self.signed_bytes, self.is_protected, self.confirmed
        fields = (
            _ROW.pack(row.payload, row.is_planned, row.is_protected, row.is_pinned)
            for row in rows.values()
        )
        record = _VERSION.pack(layout.size, layout.chunks, *signed) + join_keys(rows, fields)
        return sealed(record + self.name, self.id)[: 8 + len(record)]

    @classmethod
    def decode(cls, number: int, name: bytes, value: bytes) -> "Version":
        record = unsealed(_joined(value, name), number)[: len(value) - 8]
        size, chunks, *signed = _VERSION.unpack_from(record)
        version = cls(number, name, Layout(size, chunks))
        version.stamp, version.signed_bytes, version.is_protected, version.confirmed = signed
        for key, fields in split_keys(record[_VERSION.size :], _ROW.size):
            row = version.rows[key] = Row()
            row.payload, row.is_planned, row.is_protected, row.is_pinned = _ROW.unpack(fields)
            version.whole += version.is_whole(row)
        return version


def _joined(value: object, name: object) -> bytes | None:
    return value + name if isinstance(value, bytes) and isinstance(name, bytes) else None


class Extent:
    """Some generations of a version: the block of each, and which of its symbols the rows have."""

    __slots__ = ("blocks", "has_looked", "is_named", "key", "masks", "version")

    def __init__(self, version: Version, number: int) -> None:
        self.version, self.key = version, (version.name, number)
        self.blocks = [0] * min(EXTENT, version.layout.generations - number * EXTENT)
        self.masks: dict[bytes, int] = {}
        """For each row, a bit for each generation."""
        self.is_named = True
        """Whether all of its blocks have their digests."""
        self.has_looked = False
        """For other versions' blocks that it could use."""

    @property
    def first(self) -> int:
        return self.key[1] * EXTENT

    @property
    def evictable_bytes(self) -> int:
        return sum(self.bytes_of(self.masks[key]) for key in self.evictable())

    def evictable(self, keys: Iterable[bytes] | None = None) -> list[bytes]:
        """Of some rows or of all. The first to go comes last."""
        rows, keys = self.version.rows, self.masks if keys is None else keys
        found = (key for key in keys if not (key in rows and rows[key].is_kept))
        return sorted(found, key=lambda key: number_of(key) or 0)

    def keys_at(self, at: int) -> list[bytes]:
        return [key for key, mask in self.masks.items() if mask >> at & 1]

    def bytes_of(self, mask: int) -> int:
        """The payload of one row in these generations. Only a version's last is short."""
        layout = self.version.layout
        has_last = mask >> layout.generations - 1 - self.first & 1
        return mask.bit_count() * SYMBOL_BYTES - has_last * (-layout.chunk_bytes % SYMBOL_BYTES)

    def encode(self, scores: Record | None) -> bytes:
        scores = scores or Record()
        fetches = *scores.fetches, scores.distance, min(scores.size, 2**32 - 1), scores.is_new
        record = _SCORED.pack(self.is_named, len(self.blocks), *fetches)
        record += struct.pack(f"!{len(self.blocks)}Q", *self.blocks)
        record += join_keys(self.masks, (mask.to_bytes(4) for mask in self.masks.values()))
        return sealed(record, self.version.id << 24 | self.key[1])

    @classmethod
    def decode(cls, version: Version, number: int, value: bytes) -> tuple["Extent", Record]:
        """The caller gives the record its scores, which have columns of their own."""
        record = unsealed(value, version.id << 24 | number)
        extent, scores = cls(version, number), Record()
        extent.is_named, _, *scores.fetches, scores.distance, scores.size, scores.is_new = (
            _SCORED.unpack_from(record)
        )
        extent.blocks = blocks_in(record)
        rows = split_keys(record[_SCORED.size + 8 * len(extent.blocks) :], 4)
        extent.masks = {key: int.from_bytes(mask) for key, mask in rows}
        return extent, scores


def blocks_in(record: bytes) -> list[int]:
    """Of an extent's record, unsealed."""
    return list(struct.unpack_from(f"!{record[1]}Q", record, _SCORED.size))


class Lead:
    """The generation by which an extent's fetches are counted: the one that is wanted most."""

    __slots__ = ("_counts", "_generation")

    def __init__(self, generation: int) -> None:
        self._generation, self._counts = generation, dict[int, int]()

    def is_lead(self, generation: int, symbols: int, chunks: int) -> bool:
        """Count some symbols. Another generation takes over once it is a whole fetch ahead."""
        counts, led = self._counts, self._counts.get(self._generation, 0)
        counts[generation] = max(counts.get(generation, 0), led - _CONCURRENT * chunks) + symbols
        if counts[generation] > led + chunks:
            self._generation = generation
        return generation == self._generation
