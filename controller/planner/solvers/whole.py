"""The whole problem as one model: as an LP that is then rounded, or as an integer program."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.solvers import linear
from ndnweave.controller.planner.solvers.blocks import with_placement
from ndnweave.controller.planner.solvers.linear import TOLERANCE, Infeasible, is_whole
from ndnweave.controller.planner.solvers.search import Search

_ROUNDING_GAP, _ROUNDING_NODES = 1e-4, 200
"""Far below the plan's own gap, and a count so that each run gives the same plan."""


class Whole:
    """The blocks of all contents side by side, with a row for each cache's capacity (10)."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        blocks = [with_placement(problem, item) for item in problem.items]
        programs = [block.program for block in blocks]
        columns = np.cumsum([0, *(len(program.cost) for program in programs)])
        rows = np.cumsum([0, *(len(program.row_low) for program in programs)])

        def shifted(parts: Sequence[Integers], offsets: Integers) -> Integers:
            return np.concatenate(parts) + np.repeat(offsets[:-1], [len(part) for part in parts])

        self._loads = [block.loads + at for block, at in zip(blocks, columns, strict=False)]
        self._placement = shifted([block.placement for block in blocks], columns)
        self._levels = shifted([block.level for block in blocks], columns)
        self._caches = np.concatenate([block.caches for block in blocks])
        self._owners = np.repeat(np.arange(len(blocks)), [len(block.caches) for block in blocks])
        self._capacities = rows[-1] + np.arange(len(problem.pools))
        size, pools = problem.chunk_bytes.max(), problem.pool_of[self._caches]
        units = np.repeat([item.unit for item in problem.items], np.diff(columns))
        space, no_limit = problem.chunk_bytes[self._owners] / size, [-np.inf] * len(problem.pools)
        whole = linear.Program(
            np.concatenate([program.cost for program in programs]) * units,
            np.concatenate([program.high for program in programs]),
            np.concatenate([shifted([p.rows for p in programs], rows), rows[-1] + pools]),
            np.concatenate([shifted([p.columns for p in programs], columns), self._placement]),
            np.concatenate([*(p.values for p in programs), space]),
            np.concatenate([*(p.row_low for p in programs), no_limit]),
            np.concatenate([*(p.row_high for p in programs), problem.pools / size]),
        )
        self.model = linear.Model(whole)

    def relax(self, search: Search) -> Floats:
        """Solve the LP, whose cost is the paper's lower bound."""
        solution = self.model.solve(search.deadline)
        search.offer_bound(self.model.bound())
        return solution

    def prices(self, space: Integers) -> tuple[float, Floats]:
        """The LP's cost with so many bytes of each cache, and what a megabyte more would save."""
        size = self._problem.chunk_bytes.max()
        self.model.set_row_limits(self._capacities, space / size)
        cost = self.model.cost_of(self.model.solve(np.inf))
        return cost, np.maximum(-self.model.duals()[self._capacities], 0) / size * 1e6

    def round(self, search: Search) -> None:
        """Solve the LP. Where it caches a fraction, choose between the floor and the ceiling."""
        solution = self.relax(search)
        if len(self._levels):
            solution = self._fix_levels(search, solution)
        cached = solution[self._placement]
        if not is_whole(cached):
            floor, ceiling = np.floor(cached + TOLERANCE), np.ceil(cached - TOLERANCE)
            if not len(self._levels):  # rounding down would break protection
                self.model.set_limits(self._placement, floor, floor)
                self._offer(search, self.model.solve(search.deadline))
            self.model.set_limits(self._placement, ceiling, floor)
            self.model.require_whole(self._placement, _ROUNDING_GAP, _ROUNDING_NODES)
            solution = self.model.solve(search.deadline)
        self._offer(search, solution)

    def _fix_levels(self, search: Search, solution: Floats) -> Floats:
        """With a whole t for each content, rounding its rows up or down can keep it protected."""
        problem, relaxed = self._problem, solution[self._levels]
        protected = np.flatnonzero(problem.protect >= 0)
        caches = np.bincount(self._owners, minlength=len(problem.names))[protected]
        left = np.maximum(caches - problem.protect[protected], 1)
        least = np.ceil(problem.chunks[protected] / left)
        for levels in (np.maximum(least, relaxed.round()), np.maximum(least, np.floor(relaxed))):
            with suppress(Infeasible):
                self.model.set_limits(self._levels, levels, levels)
                return self.model.solve(search.deadline)
        raise Infeasible("no whole levels fit")

    def branch(self, search: Search, gap: float = 0.0, nodes: int | None = None) -> None:
        """Solve the integer program, with whole chunks in caches (11) and on links."""
        self.model.require_whole(np.concatenate([self._placement, *self._loads]), gap, nodes)
        solution = self.model.solve(search.deadline)
        search.offer_bound(self.model.integer_bound())
        self._offer(search, solution)

    def _offer(self, search: Search, solution: Floats) -> None:
        placement = np.zeros_like(search.placement)
        placement[self._owners, self._caches] = solution[self._placement].round()
        loads = [solution[columns] if len(columns) else None for columns in self._loads]
        search.offer(placement, loads, self.model.cost_of(solution))
