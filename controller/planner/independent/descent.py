"""A quick plan in fractions of chunks, for its prices: mirror descent on each cache's shares.

A request takes each step outwards for the part of the content that no nearer cache has. That cost
has a kink where the content is just whole, so the kink is rounded off, less so from call to call.
"""

import time
from collections.abc import Iterable

import numpy as np

from ndnweave.controller.planner.arrays import Floats, batches, spans
from ndnweave.controller.planner.independent.kinds import Kinds
from ndnweave.controller.planner.problem import Problem

_NEAREST = 128
"""The caches that a requester may use."""
_WIDEST, _NARROWEST, _NARROWING = 0.2, 0.03, 0.9
"""Of the rounded kink, as shares of a content."""
_LEAST_STEPS, _STEPS, _FIRST_EFFORT = 4, 30, 5
"""Steps for one bid, whatever the time and at most; and how many times more for the first."""


class Descent:
    """The shares of each cache, which improve from one call to the next."""

    def __init__(self, problem: Problem) -> None:
        self._kinds = kinds = Kinds(problem)
        distance = np.where(problem.capacity > 0, problem.distance, np.inf)
        most = min(_NEAREST, max(1, np.count_nonzero(problem.capacity)))
        self._nearest = np.argsort(distance, axis=1, kind="stable")[:, :most]
        ranked = np.take_along_axis(distance, self._nearest, axis=1)
        self._ranked = np.pad(ranked, ((0, 0), (0, 1)), constant_values=np.inf)
        self._far = problem.distance[kinds.askers, kinds.servers]
        self._shares = np.outer(np.sqrt(kinds.heat) * kinds.megabytes, np.ones(len(distance)))
        self._width, self._is_new = _WIDEST, True

    def at(self, space: Floats, seconds: float) -> tuple[float, Floats]:
        """The cost with so many megabytes of each cache, and what one more would save."""
        costs = []
        if self._is_new:  # or later calls would be cheaper only for having had more steps
            widths = np.geomspace(_WIDEST, _NARROWEST, _FIRST_EFFORT * _STEPS)
            costs.append(self._descend(space, widths, _FIRST_EFFORT * seconds)[0])
        cost, prices = self._descend(space, [self._width] * _STEPS, seconds)
        self._width, self._is_new = max(_NARROWEST, self._width * _NARROWING), False
        return min([cost, *costs]), prices

    def _descend(
        self, space: Floats, widths: Iterable[float], seconds: float
    ) -> tuple[float, Floats]:
        kinds, deadline = self._kinds, time.monotonic() + seconds
        costs, prices = [], []
        for width in widths:
            # A share that has died out could never grow again.
            shares = np.maximum(self._shares, 1e-4 * self._shares.mean(axis=0) + 1e-30) * kinds.fits
            shares /= np.maximum(shares.sum(axis=0), 1e-300)
            cost, savings = self._savings(shares * space / kinds.megabytes[:, None], width)
            costs.append(cost)
            prices.append((savings * shares).sum(axis=0))
            ratios = savings / np.maximum(prices[-1], 1e-300)
            self._shares = shares * ratios.clip(0.5, 2) ** (2 * width)
            if len(costs) >= _LEAST_STEPS and time.monotonic() >= deadline:
                break
        return min(costs), np.mean(prices[len(prices) // 2 :], axis=0)

    def _savings(self, held: Floats, width: float) -> tuple[float, Floats]:
        """`held` is kind by router. Its cost, and what a megabyte more of each would save."""
        kinds, cost, savings = self._kinds, 0.0, np.zeros(held.shape)
        for batch in batches(kinds.starts, np.arange(len(kinds)), self._nearest.shape[1]):
            demands, starts = spans(kinds.starts, batch)
            owners = np.repeat(np.arange(len(batch)), np.diff(starts))
            askers, rates = kinds.askers[demands], kinds.rates[demands]
            reach = np.minimum(self._ranked[askers], self._far[demands, None])
            steps, sites = np.diff(reach), self._nearest[askers] + held.shape[1] * owners[:, None]
            missing = 1 - held[batch].ravel()[sites].cumsum(axis=1)
            each = reach[:, 0] + np.einsum("ij,ij->i", np.maximum(missing, 0), steps)
            cost += float(each * rates @ kinds.megabytes[batch][owners])
            slopes = (0.5 + missing / (2 * width)).clip(0, 1) * steps * rates[:, None]
            beyond = slopes[:, ::-1].cumsum(axis=1)[:, ::-1]
            sums = np.bincount(sites.ravel(), beyond.ravel(), len(batch) * held.shape[1])
            savings[batch] = sums.reshape(len(batch), -1)
        return cost, savings
