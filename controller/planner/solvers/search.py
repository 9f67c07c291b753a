"""What a solver has found so far, and when it must stop."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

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
        started: float | None = None,
    ) -> None:
        self.started = started or time.monotonic()
        self.deadline = self.started + (np.inf if time_limit is None else time_limit)
        self.scheduler = scheduler
        self._problem, self._progress = problem, progress
        self.placement: Integers = np.zeros((len(problem.names), len(problem.routers)), np.int64)
        """Content by router. Caching nothing is always feasible."""
        self.loads: list[Floats | None] = [None] * len(problem.names)
        """Link loads that carry each multicast content under that placement, where known."""
        self.costs: Floats | None = None
        """Of each content from its nearest holders, where known. They are slow to work out."""
        self.cost = np.inf  # z_UP
        self.bound = 0.0
        self._was_late = self._has_finished = False
        self._outer: Search | None = None

    @property
    def is_cut_short(self) -> bool:
        """Whether the time limit has ended any phase, so that more time might give another plan."""
        return self._was_late or (not self._has_finished and time.monotonic() >= self.deadline)

    def finish(self) -> None:
        self._was_late, self._has_finished = self.is_cut_short, True

    @contextmanager
    def phase(self, share: float) -> Iterator[float]:
        """Gives the deadline of work that must end within this share of the time limit."""
        try:
            yield self.after(share)
        finally:
            if self.is_past(share):
                self._on_late()

    def has_time(self, seconds: float, share: float = 1.0) -> bool:
        """For a step that cannot be stopped, within a share of the limit. If not, it is late."""
        if not (fits := time.monotonic() + seconds < self.after(share)):
            self._on_late()
        return fits

    def _on_late(self) -> None:
        self._was_late = True
        self._outer._on_late() if self._outer else None

    def within(self, problem: Problem, deadline: float) -> "Search":
        """For a part of the work."""
        inner = Search(problem, scheduler=self.scheduler)
        inner.deadline, inner._outer = max(deadline, inner.started), self
        return inner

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

    def offer(
        self,
        placement: Integers,
        loads: Sequence[Floats | None],
        cost: float,
        costs: Floats | None = None,
    ) -> None:
        if cost >= self.cost:
            return
        self.replace(placement.copy(), list(loads), costs)
        self.cost = cost
        problem, sizes = self._problem, self._problem.chunk_bytes
        # Within its tolerance, an LP may overfill a large cache by a few bytes.
        excess = np.bincount(problem.pool_of, sizes @ self.placement) - problem.pools
        for pool in np.flatnonzero(excess > 0):
            members = np.flatnonzero(problem.pool_of == pool)
            while excess[pool] > 0:
                items, routers = np.nonzero(self.placement[:, members])
                item = items[least := sizes[items].argmin()]
                self.placement[item, members[routers[least]]] -= 1
                excess[pool] -= sizes[item]
                self.loads[item] = self.costs = None
        self._report()

    def replace(
        self, placement: Integers, loads: list[Floats | None], costs: Floats | None = None
    ) -> None:
        """Take a placement whatever it costs."""
        self.placement, self.loads, self.costs = placement, loads, costs

    def offer_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self._report()

    def _report(self) -> None:
        if self._progress:
            self._progress(self.cost, self.bound)
