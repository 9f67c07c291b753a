"""The subproblems of column generation, on all cores or on a Dask cluster.

Only capacity couples contents, so with a price on cache space each is solved alone.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import highspy
import numpy as np

from ndnweave.cluster import connect
from ndnweave.controller.planner.problem import Floats, Problem
from ndnweave.controller.planner.solvers.blocks import with_placement
from ndnweave.controller.planner.solvers.linear import Model, OutOfTime
from ndnweave.controller.planner.solvers.patterns import Pattern
from ndnweave.daemon.lifecycle import cores

Priced = dict[int, tuple[Pattern, float]]
"""For each content that was solved in time, its best pattern and a bound on its priced cost."""
Pricing = Callable[[Floats, float], Priced]
"""Takes a price for each megabyte of each cache, and the seconds that are left."""


class Pricer:
    """Prices some contents. HiGHS releases the GIL, so threads suffice.

    Each solve starts from the content's last basis, which is far smaller than its model.
    """

    def __init__(self, problem: Problem, numbers: Sequence[int], threads: int) -> None:
        self._problem, self._numbers, self._threads = problem, numbers, threads
        self._bases: dict[int, highspy.HighsBasis] = {}

    def price(self, prices: Floats, seconds: float) -> Priced:
        deadline, priced = time.monotonic() + seconds, {}

        def solve(number: int) -> None:
            if time.monotonic() < deadline:
                with suppress(OutOfTime):
                    priced[number] = self._solve(number, prices, deadline)

        pool = ThreadPoolExecutor(self._threads)
        try:
            list(pool.map(solve, self._numbers))
        finally:
            pool.shutdown(cancel_futures=True)
        return priced

    def _solve(self, number: int, prices: Floats, deadline: float) -> tuple[Pattern, float]:
        item = self._problem.items[number]
        block = with_placement(self._problem, item)
        model = Model(block.program, presolve="off")
        opening = prices[block.caches] / item.weight
        model.set_costs(block.placement, opening)
        # Capacity implies constraint 8, and without it most patterns are whole trees.
        limited = np.concatenate([block.draws, block.placement])
        model.set_limits(limited, np.full(len(limited), float(item.chunks)))
        if number in self._bases:
            model.highs.setBasis(self._bases[number])
        solution = model.solve(deadline) / item.chunks
        self._bases[number] = model.highs.getBasis()
        placement = np.zeros(len(prices))
        placement[block.caches] = solution[block.placement]
        cost = model.cost_of(solution) - float(opening @ solution[block.placement])
        pattern = Pattern(cost, placement, solution[block.loads] if item.multicast else None)
        return pattern, model.bound() * item.unit


@contextmanager
def pricing(problem: Problem, numbers: list[int], scheduler: str | None) -> Iterator[Pricing]:
    """The largest contents go first, so that workers finish together."""
    numbers = sorted(numbers, key=lambda number: -len(problem.items[number].requesters))
    if scheduler is None:
        yield Pricer(problem, numbers, cores()).price
        return
    with connect(scheduler) as client:
        workers = client.nthreads()
        started = [
            client.submit(
                Pricer, problem, numbers[at :: len(workers)], threads, actor=True, workers=[worker]
            )
            for at, (worker, threads) in enumerate(workers.items())
        ]
        pricers = [future.result() for future in started]

        def price(prices: Floats, seconds: float) -> Priced:
            calls = [pricer.price(prices, seconds) for pricer in pricers]
            return {number: found for call in calls for number, found in call.result().items()}

        yield price
