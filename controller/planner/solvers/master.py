"""The master problem of column generation: the cheapest mix of columns that fits the caches."""

import numpy as np
from scipy import sparse

from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.solvers.linear import Highs, run
from ndnweave.controller.planner.solvers.patterns import Pattern


class Master:
    """A row for each owner, whose columns must add up to its need, then one for each cache.

    HiGHS's tolerances are absolute, so it is given costs and space in units of a typical column.
    """

    def __init__(self, needs: Floats, space: Floats, cost_unit: float, space_unit: float) -> None:
        self._owners = len(needs)
        self._cost_unit, self._space_unit = cost_unit, space_unit
        self._highs = Highs(simplex_strategy=4, presolve="off")  # primal: columns are added
        low = np.concatenate([needs, np.full(len(space), -np.inf)])
        high = np.concatenate([needs, space / space_unit])
        none = np.zeros(0, np.int32)
        self._highs.addRows(len(low), low, high, 0, none, none, np.zeros(0))
        # The first columns buy and sell space, which keeps prices in a range.
        self._trades = np.arange(2 * len(space), dtype=np.int32)
        rows, shut = self._owners + self._trades % len(space), np.zeros(len(self._trades))
        signs = np.repeat([-1.0, 1.0], len(space))
        self._highs.addCols(len(rows), shut, shut, shut, len(rows), self._trades, rows, signs)
        self.amounts: Floats = np.zeros(0)
        """Of each column, in the last solution."""

    def add(self, owners: Integers, costs: Floats, space: Floats) -> None:
        """`space` is column by cache."""
        dense = np.column_stack([np.ones(len(owners)), space / self._space_unit])
        entries = sparse.csr_array(dense)
        rows = entries.indices + (self._owners - 1)
        rows[entries.indptr[:-1]] = owners
        count, costs = len(owners), costs / self._cost_unit
        low, high, starts = np.zeros(count), np.full(count, np.inf), entries.indptr[:-1]
        self._highs.addCols(count, costs, low, high, len(rows), starts, rows, entries.data)

    def solve(
        self, deadline: float, within: tuple[Floats, Floats] | None = None
    ) -> tuple[float, Floats]:
        """The least cost, and the price of space in each cache.

        With `within`, the lowest and highest prices, the solution may overfill caches.
        """
        count, price_unit = len(self._trades), self._cost_unit / self._space_unit
        most = np.full(count, np.inf if within else 0.0)
        self._highs.changeColsBounds(count, self._trades, np.zeros(count), most)
        if within:
            costs = np.concatenate([within[1], -within[0]]) / price_unit
            self._highs.changeColsCost(count, self._trades, costs)
        self.amounts = run(self._highs, deadline)[count:]
        duals = np.array(self._highs.getSolution().row_dual)[self._owners :]
        cost = self._highs.getInfo().objective_function_value * self._cost_unit
        return cost, np.maximum(-duals, 0) * price_unit


class PatternMaster:
    """How many of each content's m chunks follow each of its patterns."""

    def __init__(self, problem: Problem, space: Integers) -> None:
        self._problem = problem
        self._columns: list[tuple[int, Pattern]] = []
        self._added = 0
        self._known: dict[tuple[int, bytes], float] = {}
        self._units = np.array([item.unit for item in problem.items])
        dearest = max(max(item.rates, default=0) * item.unit for item in problem.items)
        cost_unit = dearest * float(problem.costs.max(initial=0)) or 1.0
        space_unit = float(problem.chunk_bytes.max()) / 1e6
        self._master = Master(problem.chunks.astype(np.float64), space / 1e6, cost_unit, space_unit)

    def add(self, number: int, pattern: Pattern) -> None:
        """Add a pattern, unless one with its placement is as cheap."""
        key = number, (pattern.placement.round(6) + 0).tobytes()
        if self._known.get(key, np.inf) > pattern.cost * (1 + 1e-9):
            self._known[key] = pattern.cost
            self._columns.append((number, pattern))

    def solve(self, deadline: float) -> tuple[float, Floats]:
        """The least cost of the patterns so far, and the price of a megabyte of each cache."""
        if fresh := self._columns[self._added :]:
            owners = np.array([number for number, _ in fresh])
            costs = np.array([pattern.cost for _, pattern in fresh]) * self._units[owners]
            placed = np.array([pattern.placement for _, pattern in fresh])
            space = np.where(placed > 1e-9, placed, 0) * self._problem.chunk_bytes[owners, None]
            self._master.add(owners, costs, space / 1e6)
            self._added = len(self._columns)
        return self._master.solve(deadline)

    def solution(self) -> list[list[tuple[Pattern, float]]]:
        """For each content its patterns, each with its chunks in the last solution."""
        if not len(self._master.amounts):
            return []
        found: list[list[tuple[Pattern, float]]] = [[] for _ in self._problem.items]
        for (number, pattern), amount in zip(self._columns, self._master.amounts, strict=False):
            found[number].append((pattern, amount))
        return found
