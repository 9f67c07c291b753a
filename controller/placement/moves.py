"""Whether a better placement pays for moving chunks."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ndnweave.controller.placement.popularity import Rate
from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.independent.split import Room
from ndnweave.controller.planner.problem import Problem

LEAST_HORIZON = 10
"""The periods that demand is taken to last at least."""
MARGIN = 0.01
"""The share of the cost that a move must save."""
DEVIATIONS = 3.0
"""By how much a saving must stand out from the noise in the rates."""
_NONE = Rate(0.0, 0.0, 0.0)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Move:
    """A change from the placement in force to a better one."""

    problem: Problem
    staying: ContentPlans
    moving: ContentPlans
    held: Integers
    """Content by router: the rows that are there, planned or not."""
    displaces: bool
    """Whether it would take room from planned rows, also of contents that nobody wants now."""

    def saves(self) -> bool:
        """For static demand, which lasts."""
        return bool(self.staying.cost - self.moving.cost > 1e-9 * self.staying.cost)

    def pays(self, rates: Mapping[str, Rate], room: Room, *, is_afresh: bool) -> bool:
        """`is_afresh`: the placement in force was chosen for another network."""
        problem, listed = self.problem, [rates.get(name, _NONE) for name in self.problem.names]
        gains = (self.staying.costs - self.moving.costs) * problem.weights
        before = room.saving(problem.chunk_bytes @ self.staying.placement)
        after = room.saving(problem.chunk_bytes @ self.moving.placement)
        saving = float(gains.sum() + (after - before).sum())
        if not self.displaces and (after >= before).all():  # empty room needs no payback
            return saving > 1e-9 * self.staying.cost
        noise = np.linalg.norm(gains * [rate.doubt for rate in listed])
        lasted = np.average([rate.lasted for rate in listed], weights=np.maximum(gains, 1e-30))
        refill = float(self._refills().sum())
        log.info(
            "moving would save %.4g ± %.2g of %.4g a period, and refill %.4g",
            *(saving, noise, self.staying.cost, refill),
        )
        least = 0 if is_afresh else max(DEVIATIONS * noise, MARGIN * self.staying.cost)
        return bool(saving > least and saving * max(LEAST_HORIZON, lasted) > refill)

    def _refills(self) -> Floats:
        """A row is filled by the first request for it, so it costs that request's detour."""
        problem, costs = self.problem, []
        new = np.maximum(self.moving.placement - self.held, 0)
        for number, router in np.argwhere(new).tolist():
            askers = problem.askers[problem.starts[number] : problem.starts[number + 1]]
            asker = askers[problem.distance[router, askers].argmin()]
            home = problem.nearest_server[problem.served_by[number]]
            detour = problem.distance[router, home[router]]
            if not self.staying.placement[number].any():
                detour += problem.distance[asker, router] - problem.distance[asker, home[asker]]
            costs.append(detour * new[number, router] * problem.chunk_bytes[number] / 1e6)
        return np.array(costs)
