"""Where a generation's missing symbols come from, and which of its symbols were wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from ndnweave.coding import mds
from ndnweave.coding.codec import Decoder, Symbol
from ndnweave.coding.honest import decode_honest, is_wrong
from ndnweave.errors import Failure
from ndnweave.wire import names
from ndnweave.wire.holders import Holder, nearest_rows
from ndnweave.wire.manifest import Manifest

SERVER = Holder(b"", 0.0)
_MISMATCHES_ALLOWED = 2
"""Of one generation: one from caches, and one from a server, before the fetch gives up."""
_LIST_SECONDS = 5.0
"""For which a list of holders serves, and a source that failed is left out."""


@dataclass(slots=True)
class Generation:
    """One generation that is being fetched."""

    index: int
    decoder: Decoder
    pending: int
    """Requests that are out, or yet to be sent."""
    symbol_bytes: int
    received: list[tuple[bytes, Symbol]] = field(default_factory=list)
    """Each symbol, with the name that it was asked by."""
    asked: set[bytes] = field(default_factory=set)
    """The names of the rows that were asked of caches."""
    next_sequence: int = 0
    mismatches: int = 0
    is_from_server: bool = False
    """Whether all of its decoder's symbols are."""


class Sources:
    """The holders of a version and its server, nearest first, as the client's router lists them."""

    def __init__(self, versioned: bytes, manifest: Manifest) -> None:
        self._versioned, self._manifest, self._chunks = versioned, manifest, manifest.layout.chunks
        self._holders: list[Holder] = []
        self._listed = -_LIST_SECONDS
        self._faulty: set[bytes] = set()
        self.rows = 0
        """How many different ones the caches had."""

    def are_stale(self, now: float) -> bool:
        return not 0 <= now - self._listed < _LIST_SECONDS

    def on_list(self, holders: list[Holder], now: float) -> None:
        self._holders, self._listed = holders, now
        self.rows = len({row for holder in holders for row in holder.rows})

    def on_failure(self, prefix: bytes) -> None:
        """A source is not asked again until it is listed anew."""
        failed = self._source_of(prefix)
        self._holders = [holder for holder in self._holders if holder.name != failed]

    def has_spare(self, generation: Generation) -> bool:
        """Whether a cache that answers has a row that a generation lacks."""
        caches = (holder for holder in self._holders if holder.name)
        rows = nearest_rows(caches, self._had(generation)).items()
        return any(names.held(self._versioned, *source) not in generation.asked for source in rows)

    def next_for(self, generation: Generation) -> list[bytes]:
        """The prefixes to ask for now. With none, the sources have been used up."""
        holders = sorted(self._holders, key=lambda holder: holder.name in self._faulty)
        has_server = any(not holder.name for holder in holders)
        if generation.mismatches and has_server:  # one wrong symbol spoils them all
            if not (generation.is_from_server and generation.decoder.missing):
                generation.decoder, generation.is_from_server = Decoder(self._chunks), True
            return list(self._from_server(generation, generation.decoder.missing))
        generation.is_from_server = False
        unasked = [self._unasked(holder, generation) for holder in holders]
        if generation.mismatches:
            prefixes = [self._held(row, holder) for holder in unasked for row in holder.rows]
        else:
            missing = generation.decoder.missing
            rows = list(nearest_rows(unasked, self._had(generation)).items())[:missing]
            prefixes = [names.held(self._versioned, row, holder) for row, holder in rows]
            prefixes += self._from_server(generation, (missing - len(prefixes)) * has_server)
        generation.asked.update(prefixes)
        return prefixes

    def on_mismatch(self, generation: Generation) -> None:
        generation.mismatches += generation.is_from_server or not generation.mismatches
        if generation.mismatches > _MISMATCHES_ALLOWED:
            cause = "does not match its digest, even from a server"
            raise Failure(f"generation {generation.index} {cause}")

    def decode_honest(self, generation: Generation) -> bytes | None:
        """From the symbols that caches gave when they were asked by name."""
        given = ((self._source_of(names.split(name)[0]), s) for name, s in generation.received)
        named = [(source, symbol) for source, symbol in given if source]
        fits = partial(self._manifest.fits, generation.index)
        return decode_honest(named, self._chunks, fits, self._faulty)

    def wrong(self, generation: Generation, plain: bytes) -> list[bytes]:
        """The names that were answered with wrong symbols."""
        found = [name for name, s in generation.received if is_wrong(s, plain, self._chunks)]
        self._faulty.update(filter(None, (self._source_of(names.split(name)[0]) for name in found)))
        return found

    def _had(self, generation: Generation) -> Iterator[int]:
        numbers = mds.numbers(self._chunks)
        return (numbers[gev] for gev in generation.decoder.gevs if gev in numbers)

    def _unasked(self, holder: Holder, generation: Generation) -> Holder:
        rows = (row for row in holder.rows if self._held(row, holder) not in generation.asked)
        return holder._replace(rows=bytes(rows))

    def _held(self, row: int, holder: Holder) -> bytes:
        return names.held(self._versioned, row, holder.name)

    def _from_server(self, generation: Generation, count: int) -> Iterator[bytes]:
        for _ in range(count):
            generation.next_sequence = max(generation.next_sequence, self._chunks) + 1
            yield names.coded(self._versioned, generation.next_sequence - 1)

    def _source_of(self, prefix: bytes) -> bytes:
        request = names.request_of(prefix)
        return request.argument[1:] if request.kind == names.HELD else b""
