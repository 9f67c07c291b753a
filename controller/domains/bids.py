"""A domain's side as a lessee. These run outside the event loop, as plans do."""

from collections.abc import Mapping

import numpy as np

from ndnweave.control.domains import Need
from ndnweave.controller.domains.leases import ROUNDS
from ndnweave.controller.placement.job import Job
from ndnweave.controller.planner.prices import Prices


class Bidder:
    """Prices each trial's leases, by what they would save this domain's plan."""

    def __init__(self, job: Job, taken: Mapping[str, int]) -> None:
        """The job's routers have their whole capacities, of which other domains need `taken`."""
        problem, self._fixed = job.less(taken).problem_for_bids()
        self._seconds = job.settings.time_limit / ROUNDS  # a rough price serves: more rounds follow
        self._routers, self._prices = problem.routers, Prices(problem)
        floors = zip(problem.routers, (self._prices.floors + self._fixed).tolist(), strict=True)
        self.need = Need(
            weight=self._prices.uncached,
            grain=int(np.median(problem.chunk_bytes)) if problem.names else 1,
            floors={router: size for router, size in floors if size},
        )

    def bid(self, leases: Mapping[str, int]) -> tuple[float, dict[str, float]]:
        space = np.array([leases.get(router, 0) for router in self._routers]) - self._fixed
        cost, prices = self._prices.at(np.maximum(space, 0), self._seconds)
        priced = zip(self._routers, prices.tolist(), strict=True)
        return max(cost, 0.0), {r: float(f"{price:.5g}") for r, price in priced if price > 0}
