"""Spreads symbols over further paths while the first is full, by the links' known bandwidths."""

from collections.abc import Callable, Sequence

from cachetools import FIFOCache

from ndnweave.control.messages import NextHop

_REMEMBERED = 10_000
"""Pairs of a neighbour and a bandwidth: more than a router's routes have at once."""
SYMBOL_BITS = 8 * 8300
"""With its headers."""
_FULL, _LONGEST = 0.005, 0.05
"""In seconds of symbols that were asked for and cannot have come yet."""


class Spreading:
    """When each next hop will have delivered the symbols that it was asked for."""

    def __init__(self) -> None:
        self._free_at = FIFOCache[tuple[str, float], float](_REMEMBERED)

    def is_full(self, hops: Sequence[NextHop], via: str, now: float) -> bool:
        hop = next((hop for hop in hops if hop.via == via), None)
        return bool(hop and len(hops) > 1 and self._wait(hop, now) > _FULL)

    def choose(
        self, hops: Sequence[NextHop], first: str, is_open: Callable[[NextHop], bool], now: float
    ) -> str:
        """`first` unless it is full; else the cheapest that is not, or the soonest free."""
        usable = sorted(filter(is_open, hops), key=lambda hop: (hop.via != first, hop.is_detour))
        if not usable or usable[0].via != first:
            return first
        chosen = next((hop for hop in usable if self._wait(hop, now) <= _FULL), None)
        if chosen is None:
            chosen = min(usable, key=lambda hop: self._wait(hop, now) + SYMBOL_BITS / hop.bandwidth)
            if (excess := min(self._wait(hop, now) for hop in usable) - _LONGEST) > 0:
                for hop in usable:  # only their differences matter now
                    self._free_at[hop.via, hop.bandwidth] -= excess
        if chosen.bandwidth:
            start = now + self._wait(chosen, now)
            self._free_at[chosen.via, chosen.bandwidth] = start + SYMBOL_BITS / chosen.bandwidth
        return chosen.via

    def _wait(self, hop: NextHop, now: float) -> float:
        return max(0.0, self._free_at.get((hop.via, hop.bandwidth), 0.0) - now)
