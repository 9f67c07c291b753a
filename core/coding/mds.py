"""The 256 numbered rows of a content with m chunks. Any m of them are independent.

Rows 0 to m - 1 are the source chunks themselves, and the others are those of a Cauchy matrix.
Row n has the slot n modulo m, and may answer that sequence number wherever it is held. So the m
answers to a fetch are different rows, though no cache knows what another gave.
"""

from collections.abc import Iterable, Iterator
from functools import cache

from ndnweave.coding.codec import Span, unit_gev

ROWS = 256


@cache
def _inverses() -> bytes:
    found = bytearray(256)
    for value in range(1, 256):
        span = Span(1)
        span.add(bytes([value]))
        found[value] = span.recipe[0]
    return bytes(found)


@cache
def gevs(chunks: int) -> list[bytes]:
    """By the row's number."""
    inverse = _inverses()
    cauchy = (bytes(inverse[x ^ y] for y in range(chunks)) for x in range(chunks, ROWS))
    return [*(unit_gev(index, chunks) for index in range(chunks)), *cauchy]


@cache
def numbers(chunks: int) -> dict[bytes, int]:
    """By the row's GEV. With one chunk, row 1 is row 0 again."""
    return {gev: number for number, gev in reversed([*enumerate(gevs(chunks))])}


def to_hex(rows: Iterable[int | None]) -> str:
    """A set of rows, as messages have it."""
    bits = sum(1 << number for number in rows if number is not None)
    return bits.to_bytes(-(-bits.bit_length() // 8)).hex()


def members(rows: int) -> Iterator[int]:
    """The numbers in a set of rows, which is an integer with a bit for each."""
    while rows:
        yield (lowest := rows & -rows).bit_length() - 1
        rows ^= lowest


def from_hex(rows: str) -> list[int]:
    return list(members(int(rows or "0", 16)))
