"""Nearby caches: which of them a miss asks, and what a second copy among them is worth."""

from collections.abc import Iterable

LOOKUP_BYTES = 200
"""Of a question to one cache and its answer together, with a name of usual length."""
NEAR = 0.5
"""The share of the server's distance within which a cache is worth asking."""
REMEMBERED = 1_000
"""Versions whose last lookup a router remembers: more than its users fetch at once."""
SMALL = 64_000
"""Up to this size, asking every cache adds percents to a hit's cost. So the one that had all of
the content last time is asked first, alone."""
_OVERHEAD = 0.03
"""The share of a miss's cost that its questions may add."""
_MUCH_NEARER, _STEEPNESS = 1 / 3, 5
"""Than the source; and the power by which a duplicate's score falls past that. With less,
duplicates crowd out only copies."""
_FEW_CACHES = 8
"""A content that is too small to ask so many for is not surely found."""


def worth_asking(caches: Iterable[tuple[str, float]], to_server: float, size: int) -> list[str]:
    """`caches` are the other routers', with their distances, nearest first."""
    chosen, left = [], _OVERHEAD * size * to_server
    for cache, distance in caches if to_server else ():
        left -= LOOKUP_BYTES * distance
        if distance > NEAR * to_server or left < 0:
            break
        chosen.append(cache)
    return chosen


def as_duplicate(to_copy: float, to_source: float, size: int) -> float | None:
    """The distance by which to score a copy, if another that lookups find is much nearer.

    It is far below what a hit saves. Hits on a duplicate are lost to the first copy's score, so
    that both would be evicted sooner than one alone.
    """
    is_found = _FEW_CACHES * LOOKUP_BYTES * to_copy <= _OVERHEAD * size * to_source
    if not (is_found and 0 < to_copy < _MUCH_NEARER * to_source):
        return None
    return to_copy * (to_copy / to_source / _MUCH_NEARER) ** _STEEPNESS
