"""Placement within bandwidths. Each link has a price, which rises while the link is too full.

Between two changes of the prices, the placement takes one step of the primal-dual method. Neither
settles, but their means do.
"""

import time
from collections import deque
from typing import NamedTuple

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.independent.primal_dual import Fractions
from ndnweave.controller.planner.problem import Problem

_STEPS, _EACH, _WORK = (60, 1_200), 4, 400_000_000
"""The fewest and the most steps; and within those, the most for each demand, and times the size of
one step."""
_FIRST_PACE, _LAST_PACE = 0.25, 0.02
"""Of the logarithm of a price."""
_RANGE = 9.0
"""Of those logarithms, so that a link that was idle for long can soon be dear."""
_STAGES, _STAGE_SHARE = 4, 0.1
"""Of rounding the caches, and the steps after each as a share of the first ones."""
_SAMPLES = 24


class Priced(NamedTuple):
    """A placement, and the lengths of links that go with it."""

    placement: Integers
    prices: Floats
    """Of each link, for a megabyte: their mean before rounding."""
    samples: list[Floats]
    """The last lengths. A mix of their shortest paths is a good routing."""


def place(
    problem: Problem, least: Integers, most: Integers, limit: float | None, deadline: float
) -> Priced:
    """Between `least` and `most` rows: for the least cost within a limit on utilisation, or with
    none for the least utilisation."""
    routers, started = len(problem.routers), time.monotonic()
    size = (len(problem.askers) + 4 * len(problem.names) + 30 * routers) * routers
    steps = int(np.clip(min(_WORK // size, _EACH * len(problem.askers)), *_STEPS))
    walk = _Walk(problem, least, most, limit)
    free, placement = np.flatnonzero((least < most).any(axis=0)), least.copy()
    halfway = started + (deadline - started) * 0.65
    prices = walk.run(steps if len(free) else steps // 3, _FIRST_PACE, free, halfway)
    stages = 1 if problem.budget is not None else _STAGES
    for stage in range(stages := min(stages, len(free))):
        taken, free = np.split(free, [-(-len(free) // (stages - stage))])
        placement[:, taken] = walk.fractions.round(taken)
        walk.run(int(steps * _STAGE_SHARE), 2 * _LAST_PACE, free, deadline)
    return Priced(placement, prices, list(walk.samples))


class _Walk:
    """The links' prices, and the placement that follows them."""

    def __init__(
        self, problem: Problem, least: Integers, most: Integers, limit: float | None
    ) -> None:
        self._problem, self._limit = problem, limit
        self.fractions = Fractions(problem, (least, most))
        bandwidths, usual = problem.bandwidths, float(problem.costs.mean()) or 1.0
        self._units = usual * np.median(bandwidths[np.isfinite(bandwidths)]) / bandwidths
        self._logs = np.full(len(bandwidths), -_RANGE / 2 * (limit is not None))
        self.samples = deque[Floats](maxlen=_SAMPLES)

    def run(self, steps: int, pace: float, free: Integers, deadline: float) -> Floats:
        """Leaves the placement at its mean over the later steps, and returns that of the prices."""
        fractions, problem, started = self.fractions, self._problem, time.monotonic()
        shares, prices, weight = np.zeros(fractions.shares.shape), np.zeros(len(self._logs)), 0.0
        for step in range(steps):
            spent = (time.monotonic() - started) / max(deadline - started, 1e-9)
            if (progress := max((step + 1) / steps, spent if spent > 0.5 else 0)) > 1:
                break
            now = self._units * np.exp(self._logs)
            lengths = now + problem.costs * (1.0 if self._limit else np.exp(-_RANGE))
            fractions.follow(problem.with_lengths(lengths))
            self._adjust(fractions.link_bytes(), pace * (_LAST_PACE / pace) ** progress)
            if len(free):
                fractions.step(deadline, free, 0.5 * 0.3**progress)
            self.samples.append(lengths)
            shares += (share := progress**3) * fractions.shares
            prices, weight = prices + share * now, weight + share
        if weight:
            fractions.shares[:] = shares / weight
        return prices / (weight or 1)

    def _adjust(self, link_bytes: Floats, pace: float) -> None:
        utilisations, logs = link_bytes / self._problem.bandwidths, self._logs
        weights = np.exp(logs) * (self._units > 0)
        target = self._limit or float(weights @ utilisations / weights.sum()) or 1.0
        logs += pace * np.clip(utilisations / target - 1, -1, 1)
        if self._limit is None:
            logs -= logs[self._units > 0].max()
        np.clip(logs, -_RANGE, 2 * _RANGE, out=logs)
