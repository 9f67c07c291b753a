"""Finds which caches hold a content, by asking them."""

from collections import OrderedDict
from typing import NamedTuple

from ndnweave.router.caches.descriptions import MOST_SEGMENTS, Description
from ndnweave.router.errands import Errand, Errands, Need
from ndnweave.router.state import State
from ndnweave.wire import manifest, names
from ndnweave.wire.holders import Holder, Holding
from ndnweave.wire.packets import MAX_PACKET

_ANSWER_SECONDS = 0.7
"""For which a census waits for a cache, after the last answer of another."""
_REMEMBERED = 1_000
_AT_ONCE = 64


class Census(NamedTuple):
    taken: float
    holdings: dict[str, Holding]
    """Nearest first."""


class Holders:
    def __init__(self, tables: State, errands: Errands) -> None:
        self._tables, self._errands = tables, errands
        self._known: OrderedDict[bytes, Census] = OrderedDict()

    def recent(self, subject: bytes, seconds: float, now: float) -> Census | None:
        found = self._known.get(subject)
        return found if found and now - found.taken < seconds else None

    def forget(self, subject: bytes) -> None:
        self._known.pop(subject, None)

    def census(self, subject: bytes, seconds: float = 0.2) -> Errand[Census]:
        """Of a version, or of a content's latest. One that is `seconds` old will do."""
        if found := self.recent(subject, seconds, self._errands.now):
            return found
        caches = list(self._tables.routes.caches)
        asked = [(names.addressed(subject, names.HOLDING, cache.encode()), 0) for cache in caches]
        answers = (yield Need(asked, _ANSWER_SECONDS)) if caches else []
        holdings = {
            cache: holding
            for cache, data in zip(caches, answers, strict=True)
            if data and (holding := Holding.decode(bytes(data.content)))
        }
        self.forget(subject)
        found = self._known[subject] = Census(self._errands.now, holdings)
        if len(self._known) > _REMEMBERED:
            self._known.popitem(last=False)
        return found

    def listed(self, census: Census) -> list[Holder]:
        caches = self._tables.routes.caches
        return [
            Holder(cache.encode(), caches[cache].distance, holding.rows)
            for cache, holding in census.holdings.items()
            if holding.rows and cache in caches
        ]

    def description(self, subject: bytes) -> Errand[Description | None]:
        """Of a version, or the one of a content that was stored last."""
        descriptions = self._tables.descriptions
        if names.request_of(subject).base and (own := descriptions.get(subject)):
            return own
        holdings = (yield from self.census(subject)).holdings
        last = max(holdings.values(), key=lambda holding: holding.stored, default=None)
        if last is None:
            return descriptions.get(subject)
        base = names.versioned(names.content_of(subject), last.version)
        for cache, holding in holdings.items():
            if own := descriptions.get(base):
                return own
            if holding.version == last.version and (
                found := (yield from self._get(base, cache, holding))
            ):
                descriptions.put(found)
                return found
        return None

    def _get(self, base: bytes, cache: str, holding: Holding) -> Errand[Description | None]:
        if holding.described_bytes > MOST_SEGMENTS * MAX_PACKET:
            return None
        stem, wire = names.addressed(base, names.DESCRIPTION, cache.encode()), b""
        count = -(-holding.described_bytes // manifest.SEGMENT_BYTES)
        for first in range(0, count, _AT_ONCE):
            parts = yield Need([(stem, at) for at in range(first, min(count, first + _AT_ONCE))])
            if not all(parts):
                return None
            wire += b"".join(part.content for part in parts if part)
        found = Description.of(wire, holding.stored)
        return found if found and found.base == base else None
