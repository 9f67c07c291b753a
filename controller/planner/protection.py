"""Protection: a content stays fetchable with all its servers and any f caches gone.

Any m rows restore it, so its rows less those of the f largest holders must be at least m. That
holds if, for some level t, the rows counted up to t at each cache are at least m + f t.
"""

from dataclasses import dataclass

import numpy as np

from ndnweave.controller.planner.arrays import Flags, Integers

UNPROTECTED = -1
_MOST_LEVELS = 256
"""That are tried one by one: all, for any content that packets can carry."""


def losses(rows: Integers, chunks: int) -> int:
    """How many caches a content can lose; -1 if its rows are too few already."""
    return int((np.sort(rows).cumsum() >= chunks).sum()) - 1


def topped_up(
    rows: Integers, chunks: int, protect: int, fitting: Integers, order: Integers
) -> Integers | None:
    """With the fewest more rows that protect a content, if there is a way. `fitting` has how many
    more each cache can take, and `order` the caches to try first."""
    if losses(rows, chunks) >= protect:
        return rows
    levels = np.arange(1, min(chunks, _MOST_LEVELS) + 1)
    if chunks > _MOST_LEVELS:
        levels = np.union1d(levels, np.geomspace(1, chunks, _MOST_LEVELS).round().astype(np.int64))
    counted = np.minimum(rows, levels[:, None])
    addable = np.minimum(rows + np.maximum(fitting, 0), levels[:, None]) - counted
    needed = chunks + protect * levels - counted.sum(axis=1)
    if not (possible := np.flatnonzero(needed <= addable.sum(axis=1))).size:
        return None
    best, more = possible[needed[possible].argmin()], rows.copy()
    more[order] += np.diff(np.minimum(addable[best, order].cumsum(), needed[best]), prepend=0)
    return more


def pruned(rows: Integers, drawn: Integers, chunks: int, protect: int) -> Integers:
    """Of some rows, those that are drawn and those that protection needs."""
    kept = topped_up(drawn, chunks, protect, rows - drawn, np.argsort(-rows, kind="stable"))
    return rows if kept is None else kept


@dataclass(frozen=True)
class Stock:
    """Contents and the caches that they share."""

    chunks: Integers
    chunk_bytes: Integers
    protect: Integers
    capacity: Integers

    def losses(self, placement: Integers) -> Integers:
        """For each content."""
        held: Integers = (np.sort(placement).cumsum(axis=1) >= self.chunks[:, None]).sum(axis=1) - 1
        return held

    def protects(self, placement: Integers) -> bool:
        return bool((self.losses(placement) >= self.protect).all())

    def healed(self, placement: Integers, is_fixed: Flags | None = None) -> Integers:
        """With rows added until each content is protected, as far as there is room. Only rows that
        protect nothing make way, and none of a content that `is_fixed`."""
        is_short = self.losses(placement) < self.protect
        if not is_short.any():
            return placement
        sizes, needed = self.chunk_bytes, placement.copy()
        is_ample = ~is_short if is_fixed is None else ~is_short & ~is_fixed
        for number in np.flatnonzero(is_ample).tolist():
            rows, protect = placement[number], self.protect[number]
            needed[number] = pruned(rows, 0 * rows, self.chunks[number], protect)
        room, free = self.capacity - sizes @ needed, self.capacity - sizes @ placement
        waiting = sorted(np.flatnonzero(is_short).tolist(), key=lambda number: -sizes[number])
        for less in range(min(self.protect.max(), len(room)) + 1):
            for number in waiting:
                rows, protect = needed[number], min(self.protect[number], len(room)) - less
                order = np.argsort(-free, kind="stable")
                more = topped_up(rows, self.chunks[number], protect, room // sizes[number], order)
                if more is not None:
                    room -= (taken := (more - rows) * sizes[number])
                    free -= taken
                    needed[number] = more
        for number, router in np.argwhere(placement > needed).tolist():
            spare = placement[number, router] - needed[number, router]
            needed[number, router] += (kept := min(spare, room[router] // sizes[number]))
            room[router] -= kept * sizes[number]
        return needed

    def shortage(self) -> str:
        """What is missing, where the caches cannot protect everything."""
        caches, most = np.count_nonzero(self.capacity), int(self.protect.max())
        if caches <= most:
            return f"protect = {most} needs at least {most + 1} caches, and there are {caches}"
        nothing = np.zeros((len(self.chunks), len(self.capacity)), np.int64)

        def suffices(scale: float) -> bool:
            capacity = np.minimum(self.capacity * scale, 2.0**62).astype(np.int64)
            larger = Stock(self.chunks, self.chunk_bytes, self.protect, capacity)
            return larger.protects(larger.healed(nothing))

        low, high = 1.0, 2.0
        while not suffices(high):
            low, high = high, 2 * high
        while high > 1.005 * low:
            low, high = (low, mid) if suffices(mid := (low + high) / 2) else (mid, high)
        have = int(self.capacity.sum())
        return (
            f"the caches are too small to protect the contents: they hold {have:,} bytes, and "
            f"{round(have * high):,} are needed, or {np.ceil(100 * high) / 100:g} times each cache"
        )
