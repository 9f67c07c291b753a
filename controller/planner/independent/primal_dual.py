"""The `lp` solver under `independent`, for networks of hundreds of routers.

There, column generation would need a price for each cache, and local search a step for each copy.
This is a primal-dual first-order method (PDHG) instead. Each cache shifts its room towards the
contents that offer most, and each demand's reach then moves towards where it finds all m chunks.
"""

import time

import numpy as np

from ndnweave.controller.planner import knapsack
from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.independent.nearest import Requests
from ndnweave.controller.planner.independent.reach import Reaches
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers.search import Search

_LEAST_STEP, _GROWTH = 0.3, 0.1
"""Of a reach: a share of a usual link's cost, and of the reach itself."""
_MEMORY = 0.8
"""A weight falls no faster than this. A reach that rests on a router would make it flicker."""
_CHECKS_APART = 5
_MANY_PLACEMENTS, _EFFORTS = 100_000, ((0.002, 400, 0.1, 5), (0.015, 60, 0.3, 2))
"""For fewer placements and for more: the gap before rounding, the most steps to reach it, the share
of the caches that each stage of rounding takes, and the steps between two stages."""
_RELAXING_SHARE, _ROUNDING_SHARE = 0.65, 0.85
"""Of the time limit, by when each must end."""


def solve(problem: Problem, search: Search) -> None:
    """Some caches are rounded at a time, and the others make up for that."""
    fractions, rng = Fractions(problem), np.random.default_rng(0)
    with search.phase(_RELAXING_SHARE) as deadline:
        fractions.converge(search, deadline)
    *_, share, steps = fractions.effort
    free = rng.permutation(np.flatnonzero(problem.capacity))
    placement, least = np.zeros_like(search.placement), 1 + int(len(free) * share / 8)
    with search.phase(_ROUNDING_SHARE) as deadline:
        while len(free):
            is_late = time.monotonic() >= deadline
            taken, free = np.split(free, [max(least, int(len(free) * (is_late or share)))])
            placement[:, taken] = fractions.round(taken)
            for _ in range(steps if len(free) else 0):
                fractions.step(deadline, free)
    costs = Requests(problem, placement).costs()
    search.offer(placement, search.loads, float(costs.sum()), costs)


class Fractions:
    """The share of each content at each router, with fractions of chunks allowed."""

    def __init__(self, problem: Problem, bounds: tuple[Integers, Integers] | None = None) -> None:
        """`bounds` are the least and the most rows."""
        self._problem, self._reaches, routers = problem, Reaches(problem), len(problem.routers)
        self.effort = _EFFORTS[len(problem.names) * routers > _MANY_PLACEMENTS]
        self._megabytes = problem.chunks * problem.chunk_bytes / 1e6
        self._volumes = problem.each_demand(self._megabytes) * problem.rates
        chunks = problem.chunks[:, None]
        least, most = bounds or (np.zeros((len(chunks), routers)), problem.most_rows())
        self._least, self._more = least / chunks, (most - least) / chunks
        taken = np.bincount(problem.pool_of, self._megabytes @ self._least)
        self._space = np.maximum(problem.pools / 1e6 - taken, 0)
        heat = np.sqrt(np.add.reduceat(problem.rates * self._reaches.far, problem.starts[:-1]))
        each = self._space[problem.pool_of] * len(self._space) / routers
        guess = np.outer(heat / (heat @ self._megabytes or 1), each)
        self.shares: Floats = self._least + np.minimum(self._more, guess)
        costs = problem.costs[problem.costs > 0]
        self._step = _LEAST_STEP * (float(np.median(costs)) if len(costs) else 1.0)
        self._prices: Floats | None = None
        self._weights, self._walked = self._reaches.weights, problem

    def converge(self, search: Search, deadline: float) -> None:
        gap, most, *_ = self.effort
        least_cost, best, pace = np.inf, self.shares.copy(), 1.0
        for count in range(1, most + 1):
            self.step(deadline, pace=pace)
            if count % _CHECKS_APART and time.monotonic() < deadline:
                continue
            if self._prices is not None:
                search.offer_bound(self._bound())
            if time.monotonic() >= deadline:
                return
            if (cost := self._cost()) < least_cost:
                least_cost, best[:] = cost, self.shares
            elif cost > least_cost * (1 + gap):  # it swings
                pace, self.shares[:] = pace / 2, best
            if least_cost <= search.bound * (1 + gap):
                break
        self.shares[:] = best

    def follow(self, problem: Problem) -> None:
        """The links have other lengths."""
        self._problem = problem
        self._reaches.follow(problem)

    def link_bytes(self) -> Floats:
        """At the lengths that it follows. Their usual distance scales the reaches' steps."""
        problem, drawn = self._problem, self._reaches.draw(self.shares, self._volumes)[0]
        volumes, carried = drawn[pairs := np.nonzero(drawn)], np.zeros(len(problem.links))
        usual = float(volumes @ problem.distance[pairs]) / (volumes.sum() or 1)
        self._step += ((_LEAST_STEP * usual or self._step) - self._step) / 10
        for which, links in problem.steps_to(*pairs[::-1]):
            carried += np.bincount(links, volumes[which], len(carried))
        return carried * 1e6

    def step(
        self, deadline: float, free: Integers | slice = slice(None), pace: float = 1.0
    ) -> None:
        """Only the `free` caches change."""
        if self._prices is None and time.monotonic() < deadline:
            self._begin(deadline)
        if self._prices is None or time.monotonic() >= deadline:
            return
        reaches, problem, before = self._reaches, self._problem, self.shares.copy()
        pools = free if problem.budget is None else slice(None)
        prices, least = self._prices[pools], self._least[:, free]
        tiny = 1e-9 * self._step**2 * (problem.rates.max() or 1)
        steps = pace / (self._weights[:, free] + (self._step * prices + tiny))
        wanted = before[:, free] - least + steps * reaches.offers[:, free]
        tables = self._pooled(wanted), self._pooled(steps), self._pooled(self._more[:, free])
        sizes = self._megabytes.repeat(wanted.shape[1] // len(prices))
        more, self._prices[pools] = knapsack.projected(*tables, sizes, self._space[pools], prices)
        self.shares[:, free] = least + more.reshape(wanted.shape)
        is_short = np.logical_or.reduceat(reaches.reach < reaches.far, problem.starts[:-1])
        ahead = 2 * self.shares - before
        moving = np.flatnonzero(is_short | ahead.any(axis=1) | (problem is not self._walked))
        reaches.walk(ahead, moving, self._step, _GROWTH, deadline)
        np.maximum(reaches.weights, _MEMORY * self._weights, out=self._weights)
        self._walked = problem

    def round(self, routers: Integers) -> Integers:
        """Their rows, which their shares now are too. Under a budget, it takes all at once."""
        problem, chunks = self._problem, self._problem.chunks[:, None]
        rows, room = (
            self.shares[:, routers] * chunks,
            problem.pools[np.unique(problem.pool_of[routers])],
        )
        if problem.budget is not None:
            others = np.delete(self.shares, routers, axis=1).sum(axis=1) * problem.chunks
            room = room - round(others @ problem.chunk_bytes)
        sizes = problem.chunk_bytes.repeat(len(routers) // max(1, len(room)))
        whole = knapsack.rounded(self._pooled(rows), sizes, room).reshape(rows.shape)
        self.shares[:, routers] = whole / chunks
        return whole

    def _begin(self, deadline: float) -> None:
        reaches, self._walked = self._reaches, self._problem
        reaches.reach[:] = reaches.draw(self.shares, self._volumes)[1]
        reaches.walk(self.shares, np.arange(len(self.shares)), self._step, _GROWTH, deadline)
        if time.monotonic() < deadline:
            self._weights = reaches.weights.copy()
            earned = self._megabytes @ (reaches.offers * (self.shares - self._least))
            self._prices = np.bincount(self._problem.pool_of, earned) / np.maximum(
                self._space, 1e-9
            )

    def _pooled(self, table: Floats) -> Floats:
        """With a column for each pool of space."""
        return table if self._problem.budget is None else table.reshape(-1, 1)

    def _bound(self) -> float:
        """For a placement with no least rows."""
        amounts = self._pooled(self._more * self._megabytes[:, None])
        earned = knapsack.most_earned(self._pooled(self._reaches.offers), amounts, self._space)
        return float(self._volumes @ self._reaches.reach) - earned

    def _cost(self) -> float:
        return float(self._reaches.draw(self.shares, self._volumes)[2] @ self._volumes)
