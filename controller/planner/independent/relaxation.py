"""Column generation for the prices of cache space.

The master has a row for each group of kinds, and a column is where a group's kinds were cached at
one set of prices. So its size does not grow with the catalogue.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ndnweave.controller.planner.arrays import Floats, Integers, offsets, spans
from ndnweave.controller.planner.independent.exact import Exact
from ndnweave.controller.planner.independent.sites import Sites
from ndnweave.controller.planner.solvers.master import Master

_GROUPS = _ROUNDS = 200
"""Few enough that each master solves in moments, and a bound for prices that never settle."""
_WIDEST, _NARROWEST = 0.5, 0.002
"""The share by which a trial price may differ from the best so far."""


@dataclass(frozen=True)
class Mix:
    """Entry i caches `megabytes[i]` of a kind with `shares[i]` of its chunks at each router."""

    kinds: Integers
    megabytes: Floats
    shares: Floats
    costs: Floats
    """On links, for each megabyte."""


@dataclass(frozen=True)
class _Round:
    """Where all kinds were cached at one set of prices."""

    bits: NDArray[np.uint8]
    costs: Floats
    exact: Mapping[int, Exact]
    """These take the place of their kinds' bits."""


class Relaxation:
    """The master problem, and the prices that it has led to."""

    def __init__(self, sites: Sites, space: Floats) -> None:
        """`space` is the megabytes of each cache."""
        self._sites, self._space = sites, space
        megabytes, savings = sites.kinds.megabytes, sites.best_savings()
        # The first price would fill the caches with two copies of what saves the most.
        order = np.argsort(-savings, kind="stable")[: max(1, np.count_nonzero(savings))]
        filled = np.cumsum(megabytes[order])
        last = order[min(np.searchsorted(filled, space.sum() / 2), len(order) - 1)]
        self._typical = float(savings[last]) / 2 or 1.0
        self.prices = np.full(len(space), self._typical)
        """Those with the best bound so far, for each megabyte."""

        self._starts = self._group()
        self._weights = sparse.csr_array((megabytes, np.arange(len(megabytes)), self._starts))
        self._uncached = float(sites.uncached @ megabytes)
        count = len(self._starts) - 1
        units = self._uncached / count / 100 or 1.0, space.max() / 100 or 1.0
        self._master = Master(np.ones(count), space, *units)
        self._known: set[int] = set()
        self._rounds: list[_Round] = []
        self._round_of = self._group_of = np.zeros(0, np.int64)
        self._costs, self._usage = np.zeros(0), np.zeros((0, len(space)))
        self._add_columns()

    def settle(self, gap: float, deadline: float) -> float:
        """Move the prices until the best mix costs within `gap` of what they promise.
        Returns that cost. Each master keeps its prices near the best, or they would swing."""
        trial, width, promised, self._sites.deadline = self.prices, _WIDEST, -np.inf, deadline
        for count in range(_ROUNDS):
            self._sites.improve(trial)
            self._add_columns()
            best, found = self._value(self.prices), self._value(trial)
            if found > best:
                is_good = found - best > (promised - best) / 2
                width = min(_WIDEST, width * 1.5) if is_good else width
                self.prices, best = trial, found
            elif count:
                width = max(_NARROWEST, width * 0.6)
            if time.monotonic() >= deadline:
                break
            promised, trial = self.near(self.prices, width)
            enough = best * (1 + gap) + 1e-9 * self._uncached
            if promised <= enough and (cost := self.cost()) <= enough:
                return cost
        return self.cost()

    def near(self, prices: Floats, width: float) -> tuple[float, Floats]:
        """The bound that the columns promise at most, and at which prices, near the given ones."""
        radius = width * (prices + max(prices.mean(), self._typical * 1e-6) / 5)
        return self._master.solve(np.inf, (np.maximum(prices - radius, 0), prices + radius))

    def cost(self, exact: Mapping[int, Exact] | None = None) -> float:
        """Of the best mix that fits, of the present sites, these exact ones and all earlier."""
        self._add_columns(exact)
        return self._master.solve(np.inf)[0]

    def mix(self) -> Mix:
        """The mix that `cost` found."""
        amounts, parts = self._master.amounts, []
        used = np.flatnonzero(amounts > 1e-9)
        for number in np.unique(self._round_of[used]):
            columns = used[self._round_of[used] == number]
            kinds, starts = spans(self._starts, self._group_of[columns])
            chosen = self._rounds[number]
            weights = np.repeat(amounts[columns], np.diff(starts))
            megabytes = weights * self._sites.kinds.megabytes[kinds]
            shares = np.unpackbits(chosen.bits[kinds], axis=1, count=len(self._space)).astype(float)
            for at in np.flatnonzero(np.isin(kinds, list(chosen.exact))):
                shares[at] = chosen.exact[kinds[at]].shares
            parts.append((kinds, megabytes, shares, chosen.costs[kinds]))
        return Mix(*map(np.concatenate, zip(*parts, strict=True)))

    def _group(self) -> Integers:
        """The first kind of each group. Groups cost about the same with their cache space, at a
        guess, so the hottest kinds are alone in theirs."""
        sites = self._sites
        each = np.sqrt(sites.uncached * np.minimum(sites.uncached, 2 * self._typical))
        each = np.minimum(each, len(self._space) * self._typical) * sites.kinds.megabytes
        group = np.floor((np.cumsum(each) - each / 2) / (each.sum() or 1) * _GROUPS)
        return offsets(np.unique(group, return_counts=True)[1])

    def _add_columns(self, exact: Mapping[int, Exact] | None = None) -> None:
        sites, exact = self._sites, exact or {}
        each, shares = sites.costs.copy(), sites.open.astype(np.float64)
        for kind, found in exact.items():
            each[kind], shares[kind] = found.cost, found.shares
        costs, usage = self._weights @ each, self._weights @ shares
        numbers = np.column_stack([np.arange(len(costs)), costs, usage])
        keys = [hash(row.tobytes()) for row in numbers]
        fresh = np.flatnonzero([key not in self._known for key in keys])
        if not len(fresh):
            return
        self._known.update(keys)
        self._master.add(fresh, costs[fresh], usage[fresh])
        self._round_of = np.append(self._round_of, np.full(len(fresh), len(self._rounds)))
        self._group_of = np.append(self._group_of, fresh)
        self._costs = np.append(self._costs, costs[fresh])
        self._usage = np.vstack([self._usage, usage[fresh]])
        self._rounds.append(_Round(np.packbits(sites.open, axis=1), each, exact))

    def _value(self, prices: Floats) -> float:
        """The Lagrangian bound at these prices, were there no better columns than those known."""
        least = np.full(len(self._starts) - 1, np.inf)
        np.minimum.at(least, self._group_of, self._costs + self._usage @ prices)
        return float(least.sum() - prices @ self._space)
