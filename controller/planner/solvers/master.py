"""The master problem of column generation: how many chunks follow each pattern."""

import numpy as np

from ndnweave.controller.planner.problem import Floats, Problem
from ndnweave.controller.planner.solvers.linear import new_highs, run
from ndnweave.controller.planner.solvers.patterns import Pattern


class Master:
    """A row for each content, which needs m chunks, then one for each cache."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._columns: list[tuple[int, Pattern]] = []
        self._known: dict[tuple[int, bytes], float] = {}
        self._size = float(problem.chunk_bytes.max())
        self._scale = max(item.unit for item in problem.items) * (
            float(problem.costs.max(initial=0)) or 1
        )
        self._highs = new_highs(simplex_strategy=4, presolve="off")  # primal: columns are added
        chunks = [float(item.chunks) for item in problem.items]
        self._low = np.concatenate([chunks, np.full(len(problem.routers), -np.inf)])
        self._high = np.concatenate([chunks, problem.capacity / self._size])
        none = np.zeros(0, np.int32)
        self._highs.addRows(len(self._low), self._low, self._high, 0, none, none, np.zeros(0))
        self._amounts: Floats = np.zeros(0)

    def add(self, number: int, pattern: Pattern) -> bool:
        """Add a pattern, unless one with its placement is as cheap."""
        key = number, (pattern.placement.round(6) + 0).tobytes()
        if self._known.get(key, np.inf) <= pattern.cost * (1 + 1e-9):
            return False
        self._known[key] = pattern.cost
        self._columns.append((number, pattern))
        item, caches = self._problem.items[number], np.flatnonzero(pattern.placement > 1e-9)
        rows = np.concatenate([[number], len(self._problem.items) + caches]).astype(np.int32)
        values = np.concatenate([[1.0], pattern.placement[caches] * item.chunk_bytes / self._size])
        self._highs.addCol(
            pattern.cost * item.unit / self._scale, 0, np.inf, len(rows), rows, values
        )
        return True

    def solve(self, deadline: float) -> tuple[float, Floats]:
        """The least cost of the patterns so far, and the price of a megabyte of each cache."""
        self._amounts = run(self._highs, deadline)
        duals = np.array(self._highs.getSolution().row_dual)[len(self._problem.items) :]
        prices = np.maximum(-duals, 0) * self._scale / (self._size / 1e6)
        return self._highs.getInfo().objective_function_value * self._scale, prices

    def solution(self) -> list[list[tuple[Pattern, float]]]:
        """For each content its patterns, each with its chunks in the last solution."""
        if not len(self._amounts):
            return []
        found: list[list[tuple[Pattern, float]]] = [[] for _ in self._problem.items]
        for (number, pattern), amount in zip(self._columns, self._amounts, strict=False):
            found[number].append((pattern, amount))
        return found
