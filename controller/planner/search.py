"""What a solver has found so far, and when it must stop."""

import time

import numpy as np

from ndnweave.controller.planner.problem import Integers, Problem


class OutOfTime(Exception):
    """Ends a solver. The best that it has offered stands."""


class Search:
    def __init__(self, problem: Problem, time_limit: float | None) -> None:
        self._deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        self.placement: Integers = np.zeros((len(problem.items), len(problem.routers)), np.int64)
        """Content by router. Caching nothing is always feasible."""
        self.cost = np.inf  # z_UP
        self.bound = 0.0

    def check(self) -> None:
        if time.monotonic() >= self._deadline:
            raise OutOfTime

    def offer(self, placement: Integers, cost: float) -> None:
        if cost < self.cost:
            self.placement, self.cost = placement, cost

    def offer_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
