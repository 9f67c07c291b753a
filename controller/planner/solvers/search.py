"""What a solver has found so far, and when it must stop."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.solvers.linear import OutOfTime

Progress = Callable[[float, float], None]
"""Called with the best cost and the best bound so far."""


class Search:
    """The best plan and the best bound that a solver has offered, and its deadline."""

    def __init__(
        self,
        problem: Problem,
        time_limit: float | None = None,
        progress: Progress | None = None,
        scheduler: str | None = None,
    ) -> None:
        self.started = time.monotonic()
        self.deadline = self.started + (np.inf if time_limit is None else time_limit)
        self.scheduler = scheduler
        self._problem, self._progress = problem, progress
        self.placement: Integers = np.zeros((len(problem.names), len(problem.routers)), np.int64)
        """Content by router. Caching nothing is always feasible."""
        self.loads: list[Floats | None] = [None] * len(problem.names)
        """Link loads that carry each multicast content under that placement, where known."""
        self.cost = np.inf  # z_UP
        self.bound = 0.0

    def check(self) -> None:
        if time.monotonic() >= self.deadline:
            raise OutOfTime

    def after(self, share: float) -> float:
        """When this share of the time limit has passed."""
        return self.started + (self.deadline - self.started) * share

    def is_past(self, share: float) -> bool:
        return time.monotonic() >= self.after(share)

    def is_within(self, gap: float) -> bool:
        return bool(self.cost <= self.bound * (1 + gap))

    def offer(self, placement: Integers, loads: Sequence[Floats | None], cost: float) -> None:
        if cost >= self.cost:
            return
        self.placement, self.loads, self.cost = placement.copy(), list(loads), cost
        sizes, capacity = self._problem.chunk_bytes, self._problem.capacity
        # Within its tolerance, an LP may overfill a large cache by a few bytes.
        for router in np.flatnonzero(sizes @ self.placement > capacity):
            while sizes @ self.placement[:, router] > capacity[router]:
                held = np.flatnonzero(self.placement[:, router])
                item = held[sizes[held].argmin()]
                self.placement[item, router] -= 1
                self.loads[item] = None
        self._report()

    def offer_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self._report()

    def _report(self) -> None:
        if self._progress:
            self._progress(self.cost, self.bound)
