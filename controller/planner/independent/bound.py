"""A lower bound on each kind's cost at given prices, from the dual of facility location.

Each demand has a reach: a distance, at most that of its server. It offers each router within
reach its rate times the distance to spare. Whatever the reaches are, no placement costs less than
the sum of rate times reach, less what routers are offered beyond their prices.
"""

import time

import numpy as np
from scipy import sparse

from ndnweave.controller.planner.arrays import Floats, Integers, batches, spans
from ndnweave.controller.planner.independent.sites import Sites

_SWEEPS, _STEPS = 8, 20
"""Bounds on the work: searches for better sites, and subgradient steps between two."""
_MOMENTUM = 0.5
"""The share of the last heading that a step keeps, which damps zigzags."""
_PATIENCE, _SHORTER = 5, 0.7
"""After so many steps without a better bound, a kind's steps shrink by this factor."""
_MEMORY, _FAVOURED = 0.9, 0.4
"""Routers that were offered more than their price in this share of recent steps are tried."""


def lower_bounds(sites: Sites, prices: Floats, slack: float, deadline: float) -> Floats:
    """On the cost of a megabyte of each kind, with its cache space.

    Subgradient steps raise them until in all they are within `slack` of what the sites cost, or
    stall. The offers also show where a better placement may be, so the sites improve too.
    """
    sites.deadline = deadline
    sites.improve(prices)
    dual, megabytes = _Dual(sites, prices), sites.kinds.megabytes
    working, before = np.flatnonzero(sites.open.any(axis=1) | (not sites.is_settled)), np.inf
    for _ in range(_SWEEPS):
        target = sites.priced()
        for _ in range(_STEPS):
            for batch in batches(sites.kinds.starts, working, len(prices)):
                dual.step(batch, target[batch])
            gaps = (target - dual.best) * megabytes
            if gaps.sum() <= slack or time.monotonic() >= deadline:
                return dual.best
            # The kinds with the smallest gaps rest, as far as half of the slack allows.
            order = np.argsort(gaps)
            working = np.sort(order[np.cumsum(gaps[order]) > slack / 2])
        sites.retry(working, dual.favour[working] > _FAVOURED)
        if before - gaps.sum() < slack / 5:
            break
        before = gaps.sum()
    return dual.best


class _Dual:
    """Each demand's reach, and the best bound that reaches have given for each kind."""

    def __init__(self, sites: Sites, prices: Floats) -> None:
        self._sites, self._prices, kinds = sites, prices, sites.kinds
        cached = sites.open.any(axis=1) | (not sites.is_settled)
        self.best = np.where(cached, 0, sites.uncached)
        """For each kind. One for which no single cache pays is best left uncached."""
        self.favour = sites.open.astype(np.float32)
        self._far = sites.distance[kinds.askers, kinds.servers]
        self._reach, self._heading = np.zeros(len(kinds.rates)), np.zeros(len(kinds.rates))
        self._stride, self._stalled = np.ones(len(kinds)), np.zeros(len(kinds), np.int64)
        for batch in batches(kinds.starts, np.flatnonzero(cached), len(prices)):
            self._reach[spans(kinds.starts, batch)[0]] = _first_reach(sites, batch, prices)

    def step(self, numbers: Integers, target: Floats) -> None:
        """Work out the bounds of some kinds, and move their reaches by Polyak's rule."""
        kinds = self._sites.kinds
        demands, starts = spans(kinds.starts, numbers)
        rates, reach, far = kinds.rates[demands], self._reach[demands], self._far[demands]
        spare = self._sites.distance.take(kinds.askers[demands], axis=0)
        np.maximum(np.subtract(reach[:, None], spare, out=spare), 0, out=spare)
        offers = sparse.csr_array((rates, np.arange(len(rates)), starts)) @ spare
        excess = np.maximum(offers - self._prices, 0) * kinds.fits[numbers]
        bounds = np.add.reduceat(rates * reach, starts[:-1]) - excess.sum(axis=1)

        stalled = np.where(bounds > self.best[numbers], 0, self._stalled[numbers] + 1)
        self._stride[numbers[stalled == _PATIENCE]] *= _SHORTER
        self._stalled[numbers] = stalled % _PATIENCE
        self.best[numbers] = np.maximum(self.best[numbers], bounds)
        self.favour[numbers] = _MEMORY * self.favour[numbers] + (1 - _MEMORY) * (excess > 0)

        overpaid = np.repeat(excess > 0, np.diff(starts), axis=0) & (spare > 0)
        slope = 1.0 - np.einsum("ij->i", overpaid.view(np.uint8), dtype=np.int16)
        slope[(slope > 0) & (reach >= far)] = 0
        self._heading[demands] = heading = slope + _MOMENTUM * self._heading[demands]
        norm = np.add.reduceat(rates * heading**2, starts[:-1])
        length = self._stride[numbers] * (target - bounds) / np.where(norm > 0, norm, np.inf)
        self._reach[demands] = np.clip(reach + np.repeat(length, np.diff(starts)) * heading, 0, far)


def _first_reach(sites: Sites, numbers: Integers, prices: Floats) -> Floats:
    """Between the two nearest holders, so that each open cache is offered just its price."""
    served = sites.served(numbers)
    near = sites.ranked[served.askers, served.first]
    spare = sites.ranked[served.askers, served.second] - near
    cache = sites.by_rank[served.askers, served.first]
    site = served.owners * len(prices) + cache
    most = np.bincount(site, served.rates * spare)[site]
    reach: Floats = near + spare * np.minimum(prices[cache], most) / np.where(most > 0, most, 1)
    return reach
