"""What caches tell of their rows. docs/protection.md has the formats."""

import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from ndnweave.wire.tlv import Malformed, element, elements

_HOLDING = struct.Struct("!QQI")
_HOLDER, _DISTANCE = 133, struct.Struct("!fB")
_MOST_BYTES = 7_500
"""Leaves room in a packet for the longest name."""


class Holding(NamedTuple):
    """A cache's answer to what it has of a content. Having nothing is an answer too."""

    version: int
    stored: int
    """When it got the version's signed metadata, in microseconds since the epoch."""
    metadata_bytes: int
    """Its length; 0 if the cache lacks it."""
    rows: bytes
    """The number of each row that it has whole."""

    def encode(self) -> bytes:
        return _HOLDING.pack(*self[:3]) + self.rows

    @classmethod
    def decode(cls, wire: bytes) -> "Holding | None":
        if len(wire) < _HOLDING.size:
            return None
        version, stored, length = _HOLDING.unpack_from(wire)
        return cls(version, stored, length, wire[_HOLDING.size :])


class Holder(NamedTuple):
    """A source of symbols, as a router lists it for a client."""

    name: bytes
    """A router's, or empty for the nearest server."""
    distance: float
    rows: bytes = b""


def encode(holders: Iterable[Holder]) -> bytes:
    """As many as fit in a packet."""
    wire = b""
    for name, distance, rows in holders:
        entry = element(_HOLDER, _DISTANCE.pack(min(distance, 1e38), len(name)) + name + rows)
        if len(wire) + len(entry) > _MOST_BYTES:
            break
        wire += entry
    return wire


def decode(wire: bytes) -> list[Holder]:
    """Up to the first that is malformed."""
    holders = []
    with suppress(Malformed, struct.error):
        for _, start, end in elements(wire):
            distance, length = _DISTANCE.unpack_from(wire[start:end])
            rest = wire[start + _DISTANCE.size : end]
            holders.append(Holder(rest[:length], distance, rest[length:]))
    return holders


def nearest_rows(holders: Iterable[Holder], had: Iterable[int] = ()) -> dict[int, bytes]:
    """Each row that is not had, with its first holder, up to a server."""
    found, left_out = {}, set(had)
    for holder in holders:
        if not holder.name:
            break
        for row in holder.rows:
            if row not in left_out and row not in found:
                found[row] = holder.name
    return found
