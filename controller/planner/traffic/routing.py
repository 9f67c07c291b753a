"""Routes within bandwidths under a placement, by column generation.

A column is what a group of demands puts on the links when each takes its chunks from the nearest
holders, at one set of lengths. The heaviest demands are alone in their groups.
"""

import time
from collections.abc import Iterable
from contextlib import suppress

import highspy
import numpy as np
from scipy import sparse

from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.independent.nearest import Requests
from ndnweave.controller.planner.limits import CLOSE
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers.linear import Highs, OutOfTime, run
from ndnweave.controller.planner.traffic.chunks import Draws
from ndnweave.controller.planner.traffic.routes import Routes

_ALONE, _GROUPS = 250, 150
"""Few enough that each master solves in moments."""
_ROUNDS, _WORK, _GAP = (8, 100), 5_000_000, 0.001
"""The fewest and the most rounds; within those, rounds times demands; and what is close enough."""
_INERTIA = 0.7
"""Each trial keeps this much of the best prices so far, or prices would swing wildly."""
_PENALTY = 1_000.0
"""For utilisation past the limit: a thousandth more counts as much as all of the cost."""
_TRIES = 3
"""If whole chunks pass a limit that the LP has kept, the LP gets a lower one."""
_MOVABLE = 20_000
"""The heaviest demands, whose chunks may be moved one by one."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly, so that each column gets heavy and light demands alike."""


def route(
    problem: Problem, placement: Integers, limit: float, samples: Iterable[Floats], deadline: float
) -> Routes:
    """The cheapest within a limit on utilisation, or else the least utilised. `samples` are
    lengths to start from."""
    master = _Master(problem, placement, limit)
    with suppress(OutOfTime):
        for lengths in samples:
            master.add(lengths, deadline)
        master.converge(deadline)
    routes = master.routes(limit, deadline)
    with suppress(OutOfTime):
        for _ in range(_TRIES):
            excess = float((routes.link_bytes / problem.bandwidths).max()) - limit
            if excess <= limit * (CLOSE - 1) or not master.tighten(2 * excess):
                break
            master.converge(deadline)
            tried = routes, master.routes(limit, deadline)
            routes = min(tried, key=lambda each: (each.link_bytes / problem.bandwidths).max())
    return routes


class _Master:
    """A row for each group and for each link. Its first column is the highest utilisation."""

    def __init__(self, problem: Problem, placement: Integers, limit: float) -> None:
        self._problem, self._placement = problem, placement
        self._volumes = problem.chunk_volumes * problem.each_demand(problem.chunks)
        self._order = np.argsort(-self._volumes, kind="stable")
        groups = _ALONE + problem.askers % _GROUPS
        groups[self._order[:_ALONE]] = np.arange(len(self._order[:_ALONE]))
        self._groups = np.unique(groups, return_inverse=True)[1]
        self._count, links = self._groups.max() + 1, len(problem.links)
        started, loads = time.monotonic(), self._loads(problem.costs)
        self._pass_seconds = time.monotonic() - started
        self._unit = float((loads.sum(axis=0) / problem.bandwidths).max()) or 1.0
        self._cost_unit = (float((loads @ problem.costs).sum()) or 1.0) / self._count
        self._highs = Highs(simplex_strategy=4, presolve="off")  # primal: columns are added
        ones, none = np.ones(self._count), np.zeros(0, np.int32)
        low, high = np.append(ones, [-np.inf] * links), np.append(ones, np.zeros(links))
        self._highs.addRows(len(low), low, high, 0, none, none, np.zeros(0))
        self._limit, self._penalty = limit, _PENALTY * self._count
        rows = self._count + np.arange(links)
        self._highs.addCol(self._penalty, limit / self._unit, np.inf, links, rows, -np.ones(links))
        self._lengths: list[Floats] = []
        self._round_of = self._group_of = np.zeros(0, np.int64)
        self._known: set[int] = set()
        self._add(problem.costs, loads)
        self._amounts: Floats = np.append(1.0, ones)

    def add(self, lengths: Floats, deadline: float) -> tuple[Floats, bool]:
        """Returns the loads of all groups together, and whether any column was new. Making
        the mix whole will take about as long again for each set of lengths."""
        if time.monotonic() + (len(self._lengths) + 4) * self._pass_seconds >= deadline:
            raise OutOfTime
        loads = self._loads(lengths)
        return loads.sum(axis=0), self._add(lengths, loads)

    def converge(self, deadline: float) -> None:
        problem, highs = self._problem, self._highs
        scale, centre, best = 1 / (problem.bandwidths * self._unit), None, -np.inf
        for _ in range(int(np.clip(_WORK // len(problem.askers), *_ROUNDS))):
            amounts = run(highs, deadline)
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return
            self._amounts, value = amounts, highs.getInfo().objective_function_value
            cost = value - self._penalty * amounts[0]
            excess = self._penalty * amounts[0] * (amounts[0] * self._unit > self._limit * CLOSE)
            if value - best <= _GAP * (cost + excess):
                return
            duals = np.maximum(-np.array(highs.getSolution().row_dual)[self._count :], 0)
            for prices in (duals if centre is None else duals + _INERTIA * (centre - duals), duals):
                lengths = problem.costs / self._cost_unit + prices * scale
                loads, is_new = self.add(lengths, deadline)
                spare = (self._penalty - prices.sum()) * self._limit / self._unit
                if (bound := float(loads @ lengths) + spare) > best:
                    centre, best = prices, bound
                if is_new:
                    break
            else:
                return

    def tighten(self, margin: float) -> bool:
        """Says whether it had kept its limit, so that a lower one may help."""
        has_kept = self._amounts[0] * self._unit <= self._limit * CLOSE
        self._limit = max(self._limit - margin, 0)
        self._highs.changeColBounds(0, self._limit / self._unit, np.inf)
        return bool(has_kept)

    def routes(self, limit: float, deadline: float) -> Routes:
        """The mix in whole chunks."""
        problem, parts = self._problem, list[Routes]()
        shares = self._shares().tocsc()
        for number in np.flatnonzero(np.diff(shares.indptr)).tolist():
            entries = slice(*shares.indptr[number : number + 2])
            each = np.zeros(len(self._groups))
            each[shares.indices[entries]] = shares.data[entries]
            parts.append(Routes.nearest(problem, self._placement, self._lengths[number], each))
        rounded = Routes.joined(problem, parts)
        draws = Draws(problem, self._placement, rounded, self._order[:_MOVABLE])
        reached = float(self._amounts[0]) * self._unit
        draws.complete(target := reached if reached > limit * CLOSE else limit, deadline)
        draws.relieve(target, deadline)
        draws.cheapen(max(limit, draws.utilisations().max()), deadline)
        return draws.routes()

    def _shares(self) -> sparse.coo_array:
        """Demand by round. A group's demands are dealt out whole, unless it has only one."""
        amounts, found = self._amounts[1:], []
        used = np.flatnonzero(amounts > 1e-9)
        order = self._order[np.argsort(self._groups[self._order], kind="stable")]
        for group, demands in enumerate(np.split(order, np.bincount(self._groups).cumsum()[:-1])):
            columns = used[self._group_of[used] == group]
            if len(demands) == 1:
                found.append((amounts[columns], demands.repeat(len(columns)), columns))
            else:
                places = (0.5 + np.arange(len(demands)) * _GOLDEN) % 1
                chosen = columns[amounts[columns].cumsum()[:-1].searchsorted(places)]
                found.append((np.ones(len(demands)), demands, chosen))
        shares, demands, columns = map(np.concatenate, zip(*found, strict=True))
        return sparse.coo_array((shares, (demands, self._round_of[columns])))

    def _loads(self, lengths: Floats) -> Floats:
        """Group by link."""
        problem, priced = self._problem, self._problem.with_lengths(lengths)
        demands, holders, chunks = Requests(priced, self._placement).each_draw()
        volumes, links = problem.chunk_volumes[demands] * chunks, len(problem.links)
        loads, rows = np.zeros(self._count * links), self._groups[demands] * links
        for which, taken in priced.steps_to(holders, problem.askers[demands]):
            loads += np.bincount(rows[which] + taken, volumes[which], len(loads))
        return loads.reshape(self._count, links)

    def _add(self, lengths: Floats, loads: Floats) -> bool:
        keys = [hash((group, row.tobytes())) for group, row in enumerate(loads)]
        fresh = np.flatnonzero([key not in self._known for key in keys])
        self._known.update(keys)
        shares = sparse.csr_array(loads[fresh] / (self._problem.bandwidths * self._unit))
        matrix = sparse.hstack([sparse.eye_array(self._count, format="csr")[fresh], shares], "csr")
        costs, count = loads[fresh] @ self._problem.costs / self._cost_unit, len(fresh)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._highs.addCols(count, costs, np.zeros(count), np.full(count, np.inf), *entries)
        self._round_of = np.append(self._round_of, np.full(count, len(self._lengths)))
        self._group_of = np.append(self._group_of, fresh)
        self._lengths.append(lengths)
        return bool(count)
