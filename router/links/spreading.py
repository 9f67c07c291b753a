"""Spreads symbols over further paths while the first is full, by the links' known bandwidths."""

from collections.abc import Callable, Sequence

from ndnweave.control.messages import NextHop

SYMBOL_BITS = 8 * 8300
"""With its headers."""
_FULL, _LONGEST = 0.005, 0.05
"""In seconds of symbols that were asked for and cannot have come yet."""


class Spreading:
    def __init__(self) -> None:
        self._free_at: dict[tuple[str, float], float] = {}

    def is_full(self, ways: Sequence[NextHop], hop: str, now: float) -> bool:
        way = next((way for way in ways if way.via == hop), None)
        return bool(way and len(ways) > 1 and self._wait(way, now) > _FULL)

    def choose(
        self, ways: Sequence[NextHop], first: str, is_open: Callable[[NextHop], bool], now: float
    ) -> str:
        """`first` unless it is full; else the cheapest that is not, or the soonest free."""
        usable = sorted(filter(is_open, ways), key=lambda way: (way.via != first, way.is_detour))
        if not usable or usable[0].via != first:
            return first
        chosen = next((way for way in usable if self._wait(way, now) <= _FULL), None)
        if chosen is None:
            chosen = min(usable, key=lambda way: self._wait(way, now) + SYMBOL_BITS / way.bandwidth)
            if (excess := min(self._wait(way, now) for way in usable) - _LONGEST) > 0:
                for way in usable:  # only their differences matter now
                    self._free_at[way.via, way.bandwidth] -= excess
        if chosen.bandwidth:
            if len(self._free_at) > 10_000:
                self._free_at.clear()
            start = now + self._wait(chosen, now)
            self._free_at[chosen.via, chosen.bandwidth] = start + SYMBOL_BITS / chosen.bandwidth
        return chosen.via

    def _wait(self, way: NextHop, now: float) -> float:
        return max(0.0, self._free_at.get((way.via, way.bandwidth), 0.0) - now)
