"""Each demand's reach, and what the reaches offer to each cache.

A demand offers each router within its reach its rate times the distance to spare. Whatever the
reaches are, no plan costs less than the sum of rate times reach, less the most that each cache can
earn with its room. A C extension does the work, or NumPy where that was not built.
"""

import time

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers, batches
from ndnweave.controller.planner.problem import Problem

try:
    from ndnweave.controller.planner.independent import _reach as compiled
except ImportError:
    compiled = None  # type: ignore[assignment]

IS_COMPILED = compiled is not None
_LOOKS_APART = 20
"""Batches between two looks at the clock are so many times the usual: a walk is short."""


def costs(problem: Problem, placement: Integers) -> Floats:
    """As `Requests.costs`. This is the quicker where a content may have hundreds of holders."""
    means = Reaches(problem).draw(placement / problem.chunks[:, None], problem.rates)[2]
    paid: Floats = np.add.reduceat(means * problem.rates, problem.starts[:-1])
    return paid * (problem.chunks * problem.chunk_bytes) / 1e6


class Reaches:
    """Offers and weights are content by router, and for one megabyte of a content."""

    def __init__(self, problem: Problem) -> None:
        self._askers = problem.askers.astype(np.int64)
        self.reach = np.zeros(len(self._askers))
        self.offers, self.weights = np.zeros((2, len(problem.names), len(problem.routers)))
        """The second says how strongly the reaches answer to a change of what is held."""
        self.follow(problem)

    def follow(self, problem: Problem) -> None:
        """The same demands, perhaps over links of other lengths."""
        self._problem, self._order = problem, problem.by_rank.astype(np.uint16)
        self._ranked = np.take_along_axis(problem.distance, problem.by_rank, axis=1)
        self._servers = problem.nearest_server[problem.each_demand(problem.served_by), self._askers]
        self.far = problem.distance[self._askers, self._servers]

    def draw(self, held: Floats, volumes: Floats) -> tuple[Floats, Floats, Floats]:
        """From the nearest holders: the volume for each requester from each holder, and for each
        demand the distance of its last, and its mean distance."""
        problem, routers = self._problem, len(self._order)
        drawn, figures = np.zeros((routers, routers)), np.zeros((3, len(volumes)))
        last, left, means = figures
        if compiled is not None:
            demands = np.arange(len(held)), problem.starts, self._askers, volumes, self.far
            compiled.draw(
                *demands, self._order, self._ranked, held, last, figures[1:], drawn, routers
            )
        for number in range(len(held) * (compiled is None)):
            each = slice(*problem.starts[number : number + 2])
            askers, far = self._askers[each], self.far[each]
            order, away = self._order[askers], self._ranked[askers]
            got = np.minimum((held[number][order] * (away < far[:, None])).cumsum(axis=1), 1)
            taken, left[each] = np.diff(got, axis=1, prepend=0), 1 - got[:, -1]
            drawn[askers[:, None], order] += taken * volumes[each, None]
            last[each] = np.where(left[each] > 0, far, np.where(taken > 0, away, 0).max(axis=1))
            means[each] = (taken * np.minimum(away, far[:, None])).sum(axis=1) + left[each] * far
        pairs = self._askers * routers + self._servers
        drawn += np.bincount(pairs, left * volumes, drawn.size).reshape(drawn.shape)
        return drawn, last, means

    def walk(
        self, held: Floats, numbers: Integers, least: float, growth: float, deadline: float
    ) -> None:
        """Move the reaches of some contents, as far as time allows.

        One grows by a step, of `least` and `growth` times itself, times the share of its content
        that is not `held` within the new reach. Where that share is negative, it shrinks.
        """
        problem, routers = self._problem, len(self._order)
        width = max(1, routers // _LOOKS_APART)
        for batch in batches(problem.starts, numbers, width):
            if time.monotonic() >= deadline:
                return
            if compiled is not None:
                demands = problem.starts, self._askers, problem.rates, self.far
                results = self.reach, self.offers, self.weights
                tables = self._order, self._ranked, held
                compiled.walk(batch, *demands, *tables, *results, routers, least, growth)
            else:
                for number in batch.tolist():
                    self._walk(number, held[number], least, growth)

    def _walk(self, number: int, held: Floats, least: float, growth: float) -> None:
        demands = slice(*self._problem.starts[number : number + 2])
        askers, rates = self._askers[demands], self._problem.rates[demands]
        order, far = self._order[askers], self.far[demands, None]
        away, shares = np.minimum(self._ranked[askers], far), held[order]
        step = least + growth * self.reach[demands, None]
        after = self.reach[demands, None] + step * (1 - shares.cumsum(axis=1))
        before = after + step * shares
        is_beyond = away >= np.minimum(before, far)
        last = np.arange(len(askers)), (is_beyond | (after <= away)).argmax(axis=1)
        reach = np.where(is_beyond[last], np.minimum(before[last], far[:, 0]), away[last])
        is_within = np.arange(len(held)) < (last[1] + ~is_beyond[last])[:, None]
        holders = np.maximum(((shares > 0) & is_within).sum(axis=1), 1)
        rows, ranks = np.nonzero(is_within)
        offered = rates[rows] * (reach[rows] - away[rows, ranks])
        weights = (rates * step[:, 0] * holders)[rows]
        self.reach[demands] = reach
        self.offers[number] = np.bincount(order[rows, ranks], offered, len(held))
        self.weights[number] = np.bincount(order[rows, ranks], weights, len(held))
