"""What a megabyte more of each cache would save, where a plan may use only a part of each."""

from copy import copy

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.independent.descent import Descent
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers import columns, lp
from ndnweave.controller.planner.solvers.linear import Infeasible
from ndnweave.controller.planner.solvers.whole import Whole

_LARGEST_PROTECTED = 60_000
"""Variables. Only one whole model can price protection, and a larger takes too long for a round."""


class Prices:
    """It keeps its model between calls, so that each starts from the last."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.floors = _floors(problem)
        """The bytes of each cache that protection needs."""
        is_small = problem.size <= (_LARGEST_PROTECTED if self.floors.any() else lp.SMALL)
        self._whole = Whole(problem) if is_small and problem.size else None
        self._descent: Descent | None = None
        servers = problem.nearest_server[problem.each_demand(problem.served_by), problem.askers]
        volumes = problem.each_demand(problem.chunks * problem.chunk_bytes * problem.weights)
        distances = problem.distance[problem.askers, servers]
        self.uncached = float(problem.rates * volumes @ distances) / 1e6

    def at(self, space: Integers, seconds: float) -> tuple[float, Floats]:
        """The cost with fractions of chunks allowed, and the prices. `space` is in bytes."""
        problem = self._problem
        if not problem.size:
            return 0.0, np.zeros(len(space))
        if self._whole:
            try:
                return self._whole.prices(space)
            except Infeasible:
                return 10 * self.uncached, np.full(len(space), self.uncached)
        space = np.maximum(space - self.floors, 0)
        if problem.objective == "shared":
            return columns.greedy_prices(problem, space)
        self._descent = self._descent or Descent(problem)
        return self._descent.at(space / 1e6, seconds)


def _floors(problem: Problem) -> Integers:
    """The least rows that protect, laid in the smallest like share of all caches."""
    nothing, part = np.zeros((len(problem.names), len(problem.routers)), np.int64), copy(problem)
    best, low, high = problem.stock.healed(nothing), 0.0, 1.0
    while best.any() and high - low > 0.01:
        part.capacity = (problem.capacity * (share := (low + high) / 2)).astype(np.int64)
        if part.stock.protects(trial := part.stock.healed(nothing)):
            best, high = trial, share
        else:
            low = share
    floors: Integers = problem.chunk_bytes @ best
    return floors
