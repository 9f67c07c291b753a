"""Encode, recode and decode one generation.

A coded symbol is its GEV (m bytes) followed by its payload. The two are combined alike, so
recoding is a single linear operation over whole symbols.
"""

from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from itertools import islice

from ndnweave.coding.kernel import absorb, combine

Symbol = bytes | memoryview

_NONZERO = b"\x01" + bytes(range(1, 256))


def nonzero(noise: bytes) -> bytes:
    """Coefficients from random bytes. A zero would leave an input out, so none is zero."""
    return noise.translate(_NONZERO)


@cache
def unit_gev(index: int, chunks: int) -> bytes:
    """The GEV of the source symbol `index` itself."""
    return bytes(index) + b"\x01" + bytes(chunks - index - 1)


def split(generation: bytes, chunks: int) -> list[memoryview]:
    """The source symbols of a generation, padded with zeros to one length."""
    size = -(-len(generation) // chunks)
    view = memoryview(generation.ljust(size * chunks, b"\0"))
    return [view[index * size : (index + 1) * size] for index in range(chunks)]


def encode(gev: bytes, sources: Sequence[Symbol]) -> bytes:
    """The coded symbol that `gev` describes."""
    if gev.count(0) == len(sources) - 1 and 1 in gev:
        return gev + sources[gev.index(1)]
    return gev + combine(gev, sources)


def recode(coefficients: bytes, symbols: Sequence[Symbol]) -> bytes:
    """A new coded symbol from coded symbols, without decoding them."""
    return combine(coefficients, symbols)


class Span:
    """The space that some GEVs span, reduced as each one is added."""

    __slots__ = ("_echelon", "chunks", "rank", "recipe")

    def __init__(self, chunks: int) -> None:
        self.chunks = chunks
        self.rank = 0
        self._echelon = bytearray(chunks * chunks)
        self.recipe = bytearray(chunks * chunks)
        """At full rank, the inverse of the matrix of the GEVs that were independent."""

    def add(self, gev: Symbol) -> bool:
        """Add a GEV, and say whether it raised the rank."""
        if self.rank == self.chunks or not absorb(self._echelon, self.recipe, self.rank, gev):
            return False
        self.rank += 1
        return True

    def contains(self, gev: bytes) -> bool:
        """Whether adding `gev` would leave the rank as it is."""
        if self.rank == self.chunks:
            return True
        return not absorb(self._echelon.copy(), self.recipe.copy(), self.rank, gev)


class Recoder:
    """Makes a symbol with any GEV from m independent symbols, without decoding them."""

    def __init__(self, symbols: list[Symbol], inverse: bytearray) -> None:
        self._symbols, self._inverse = symbols, split(bytes(inverse), len(symbols))

    @classmethod
    def of(cls, symbols: Iterable[Symbol], chunks: int) -> "Recoder | None":
        """From the first m that are independent; None if there are fewer."""
        span = Span(chunks)
        kept = list(islice((symbol for symbol in symbols if span.add(symbol[:chunks])), chunks))
        return cls(kept, span.recipe) if span.rank == chunks else None

    def symbol(self, gev: bytes) -> bytes:
        return recode(combine(gev, self._inverse), self._symbols)


class Decoder:
    """Decodes progressively: each symbol is known to be useful or not as it arrives.

    Elimination runs on the GEVs alone. The payloads are touched once, when the rank is full.
    """

    __slots__ = ("_chunks", "_expected", "_span", "_symbols", "missing")

    def __init__(self, chunks: int, expected: frozenset[bytes] = frozenset()) -> None:
        """`expected` are the `gevs` of a decoder that finished. They need no elimination."""
        self._chunks, self._expected = chunks, expected
        self._span: Span | None = None
        self._symbols: dict[bytes, Symbol] = {}
        self.missing = chunks

    @property
    def gevs(self) -> frozenset[bytes]:
        return frozenset(self._symbols)

    def add(self, symbol: Symbol) -> bool:
        """Keep a coded symbol if it is independent of those before it."""
        gev = bytes(symbol[: self._chunks])
        if gev in self._symbols:
            return False
        if self._span or gev not in self._expected:
            self._span = self._span or _span_of(self._symbols, self._chunks)
            if not self._span.add(gev):
                return False
        self._symbols[gev] = symbol
        self.missing -= 1
        return True

    def decode(self) -> bytes:
        """The source symbols, joined, padding included."""
        if self.missing:
            raise ValueError(f"{self.missing} more independent symbols are needed")
        if self._span:
            return combine(self._span.recipe, list(self._symbols.values()), self._chunks)
        gevs = sorted(self._symbols, reverse=True)
        rows, key = [self._symbols[gev] for gev in gevs], b"".join(gevs)
        if key.count(1) == len(key) - key.count(0) == len(gevs):
            return b"".join([row[self._chunks :] for row in rows])  # the source symbols themselves
        return combine(_inverse(tuple(gevs)), rows, self._chunks)


@lru_cache(maxsize=64)
def _inverse(gevs: tuple[bytes, ...]) -> bytes:
    """Under a deterministic plan, every generation of a content has the same GEVs."""
    return bytes(_span_of(gevs, len(gevs)).recipe)


def _span_of(gevs: Iterable[bytes], chunks: int) -> Span:
    span = Span(chunks)
    for gev in gevs:
        span.add(gev)
    return span
