"""Where to cache each kind, at given prices: facility location, by local search on all at once.

Costs are for one megabyte of a kind. A requester's holders are known by their rank, which is their
place in its list of all routers, nearest first.
"""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ndnweave.controller.planner.arrays import Flags, Floats, Integers, batches, spans
from ndnweave.controller.planner.independent.kinds import Kinds
from ndnweave.controller.planner.problem import Problem

_CLOSED = np.int16(2**15 - 1)
_LEAST_GAIN = 1e-11
"""Of a kind's cost. Less may be a rounding error, and moves could go round in circles."""


@dataclass(frozen=True)
class Served:
    """The demands of some kinds, with their two nearest holders. None is past the server."""

    starts: Integers
    owners: Integers
    """The kind of each, by its place among these kinds."""
    askers: Integers
    rates: Floats
    home: NDArray[np.int16]
    """The rank of the nearest server."""
    first: NDArray[np.int16]
    second: NDArray[np.int16]


class Sites:
    """The caches that are open for each kind, and what its demands then cost."""

    def __init__(self, problem: Problem, kinds: Kinds) -> None:
        self.kinds = kinds
        reachable = np.isfinite(problem.distance)
        self.distance = np.where(reachable, problem.distance, 2 * problem.distance[reachable].max())
        self.by_rank = problem.by_rank
        self.ranked = np.take_along_axis(self.distance, self.by_rank, axis=1)
        """Router by rank: the distance."""
        self._rank = np.argsort(self.by_rank, axis=1).astype(np.int16)
        self._home = self._rank[kinds.askers, kinds.servers]
        far = self.distance[kinds.askers, kinds.servers]
        self.uncached = np.add.reduceat(kinds.rates * far, kinds.starts[:-1])
        self.open: Flags = np.zeros(kinds.fits.shape, bool)
        """Kind by router: where it is cached."""
        self.costs = self.uncached.copy()
        """Of each kind on links, when cached there."""
        self._prices = np.zeros(len(self.distance))
        self._margins = np.full(len(kinds), -np.inf)
        """By how much each kind's best move falls short. Smaller changes of price move nothing."""
        self.deadline = np.inf
        """After which no search goes on."""
        self.is_settled = False
        """Whether the last `improve` came to its end."""

    def served(self, numbers: Integers) -> Served:
        demands, starts = spans(self.kinds.starts, numbers)
        owners = np.repeat(np.arange(len(numbers)), np.diff(starts))
        askers, home = self.kinds.askers[demands], self._home[demands]
        ranks = self._rank.take(askers, axis=0)
        ranks |= (~self.open[numbers] * _CLOSED).take(owners, axis=0)
        ranks = np.ascontiguousarray(ranks.T)
        first = np.minimum(ranks.min(axis=0), home)
        ranks |= (ranks == first) * _CLOSED
        second = np.minimum(ranks.min(axis=0), home)
        return Served(starts, owners, askers, self.kinds.rates[demands], home, first, second)

    def best_savings(self) -> Floats:
        """For each kind, the most that one more cache would save."""
        best = np.zeros(len(self.kinds))
        for batch in batches(self.kinds.starts, np.arange(len(best)), len(self.distance)):
            served = self.served(batch)
            nearer, rows = self._nearer(served.askers * len(self.distance) + served.first)
            savings = _sums(served.owners, rows, served.rates, len(batch), nearer)
            best[batch] = (savings * self.kinds.fits[batch]).max(axis=1)
        return best

    def improve(self, prices: Floats) -> None:
        """From where each kind is cached now, add, drop or swap caches while that pays."""
        change, self._prices = prices - self._prices, prices
        self._margins -= change.max(initial=0) - change.min(initial=0)
        self.is_settled = self._descend(np.flatnonzero(self._margins < 0))

    def retry(self, numbers: Integers, opened: Flags) -> None:
        """Search again for some kinds, from these caches, and keep whichever result is better."""
        before = self.open[numbers], self.costs[numbers], self._margins[numbers]
        self.open[numbers], self.costs[numbers] = opened, np.inf
        self._descend(numbers)
        worse = self.priced()[numbers] > before[1] + before[0] @ self._prices
        for now, old in zip((self.open, self.costs, self._margins), before, strict=True):
            now[numbers[worse]] = old[worse]

    def priced(self) -> Floats:
        """The cost of each kind with its cache space."""
        return self.costs + self.open @ self._prices

    def _descend(self, moving: Integers) -> bool:
        """False if time ran out. A kind on its way keeps a negative margin, and goes on later."""
        while len(moving):
            moved = []
            for batch in batches(self.kinds.starts, moving, len(self._prices)):
                if time.monotonic() >= self.deadline:
                    return False
                moved.append(self._move(batch, self._prices))
            moving = np.concatenate(moved)
        return True

    def _move(self, numbers: Integers, prices: Floats) -> Integers:
        """Make each kind's best move. Returns the kinds that had one."""
        served, routers, opened = self.served(numbers), len(prices), self.open[numbers]
        keys = served.askers * routers + np.stack([served.first, served.second])
        near, next_near = self.ranked.ravel()[keys]
        self.costs[numbers] = costs = np.add.reduceat(served.rates * near, served.starts[:-1])
        nearer, (first, second) = self._nearer(keys)
        adding = _sums(served.owners, first, served.rates, len(numbers), nearer) - prices
        adding[opened | ~self.kinds.fits[numbers]] = -np.inf

        # A site is an open cache of a kind. If it closes, its requesters go to their second.
        owner, cache = np.nonzero(opened)
        moved = np.flatnonzero(served.first < served.home)
        nearest = self.by_rank.ravel()[keys[0, moved]]
        site = (np.cumsum(opened) - 1)[served.owners[moved] * routers + nearest]
        rates = served.rates[moved]
        dropping = prices[cache] - np.bincount(site, rates * (next_near - near)[moved], len(cache))
        rows, weights = np.append(second[moved], first[moved]), np.append(rates, -rates)
        swapping = adding[owner] + _sums(np.tile(site, 2), rows, weights, len(cache), nearer)
        added, instead = adding.argmax(axis=1), swapping.argmax(axis=1)
        gains = adding[np.arange(len(numbers)), added]
        by_swap = swapping[np.arange(len(cache)), instead]
        closing = dropping + np.maximum(by_swap, 0)
        np.maximum.at(gains, owner, closing)
        best = np.flatnonzero(closing == gains[owner])
        dropped = np.full(len(numbers), -1)
        dropped[owner[best]] = best
        closes = dropped >= 0
        added[closes] = np.where(by_swap > 0, instead, -1)[dropped[closes]]

        self._margins[numbers] = -gains
        moves = gains > _LEAST_GAIN * (costs + opened @ prices)
        self.open[numbers[moves & closes], cache[dropped[moves & closes]]] = False
        self.open[numbers[moves & (added >= 0)], added[moves & (added >= 0)]] = True
        self.costs[numbers] -= np.where(
            moves, gains + self.open[numbers] @ prices - opened @ prices, 0
        )
        return numbers.compress(moves)

    def _nearer(self, keys: Integers) -> tuple[Floats, NDArray[np.int32]]:
        """Keys are requester times routers plus rank. A table of how much nearer each router is
        than the holder of that rank, and each key's row in it."""
        routers = len(self.distance)
        occurs = np.zeros(routers * routers, bool)
        occurs[keys] = True
        pairs = np.flatnonzero(occurs)
        rows = np.empty(len(occurs), np.int32)
        rows[pairs] = np.arange(len(pairs))
        table = self.ranked.ravel()[pairs, None] - self.distance[pairs // routers]
        return np.maximum(table, 0, out=table), rows[keys]


def _sums(
    totals: Integers, rows: NDArray[np.int32], weights: Floats, count: int, table: Floats
) -> Floats:
    """`count` weighted sums of a table's rows. Entry i adds to the sum `totals[i]`."""
    sums: Floats = sparse.coo_array((weights, (totals, rows)), (count, len(table))) @ table
    return sums
