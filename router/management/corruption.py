"""Gathers what local clients say of wrong symbols, for the controller."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from ndnweave.control.messages import CorruptionReport
from ndnweave.router.links.hedging import Hedging
from ndnweave.wire import names

_MOST_GENERATIONS, _MOST_CONTENTS, _MOST_BLAMED = 10_000, 100, 256
"""In one round of reports. Any client can report, so all three are bounded."""
_SECONDS_APART = 0.5
"""Long enough that a fetch's generations go in one report."""


@dataclass
class _Found:
    """What was wrong with one version, and who gave it."""

    generations: set[int] = field(default_factory=set)
    sequences: set[int] = field(default_factory=set)
    holders: set[str] = field(default_factory=set)


class CorruptionReports:
    """One report for each version, at a bounded rate."""

    def __init__(self, router: str, hedging: Hedging) -> None:
        self._router, self._source_of = router, hedging.source_of
        self._found: dict[bytes, _Found] = {}
        self._count, self._next = 0, 0.0

    def add(self, prefix: bytes, generation: int, now: float) -> None:
        if len(prefix) >= names.MAX_NAME or generation < 0 or self._count >= _MOST_GENERATIONS:
            return
        request = names.request_of(prefix)
        has_room = request.versioned in self._found or len(self._found) < _MOST_CONTENTS
        if request.versioned and has_room:
            found = self._found.setdefault(request.versioned, _Found())
            self._count += generation not in found.generations
            found.generations.add(generation)
            source = self._source_of(request.versioned, request.sequence, generation, now)
            source = names.addressee(request) if request.kind == names.HELD else source
            if source and len(found.holders) < _MOST_BLAMED:
                found.holders.add(source)
            elif 0 <= request.sequence < _MOST_BLAMED:
                found.sequences.add(request.sequence)

    def take(self, now: float) -> Iterator[CorruptionReport]:
        if not self._found or now < self._next:
            return
        taken, self._found, self._count, self._next = self._found, {}, 0, now + _SECONDS_APART
        for versioned, found in taken.items():
            with suppress(ValidationError):  # a client may name anything
                request = names.request_of(versioned)
                blamed: dict[str, Any] = {key: sorted(value) for key, value in vars(found).items()}
                blamed |= {"content": names.uri(request.content), "version": request.version or 0}
                yield CorruptionReport(router=self._router, **blamed)
