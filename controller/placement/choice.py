"""Chooses the placement to put in force, beside the one that is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ndnweave.controller.placement.moves import Move
from ndnweave.controller.placement.popularity import Rate
from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.independent.split import Room, Split
from ndnweave.controller.planner.plan import Plan
from ndnweave.controller.planner.problem import Problem

_MUCH_CHANGE = 0.25
"""Of the planned bytes. After less, the solver seldom finds a placement that is worth a move."""


@dataclass(frozen=True)
class Choice:
    """Whether to keep the placement in force, or to take the solver's."""

    problem: Problem
    solve: Callable[[Problem], Plan]
    placement: Integers
    """Content by router: the rows in force, and those that protection adds to them."""
    rates: Mapping[str, Rate] | None
    """None when the demand is static."""
    capacity: Integers
    is_afresh: bool

    def whole(self, solved: Plan, *, displaces: bool) -> ContentPlans:
        """Where the plan may take all the room. `displaces`: other contents have rows too."""
        problem, moving = self.problem, solved.contents
        staying = ContentPlans(problem, self.placement)
        displaces |= bool((moving.placement < self.placement).any())
        move = Move(problem, staying, moving, self.placement, displaces)
        if self.rates is None:
            return moving if move.saves() else staying
        room = Room(problem, self.capacity, {})
        return moving if move.pays(self.rates, room, is_afresh=self.is_afresh) else staying

    def split(
        self, savings: Mapping[str, Floats] | None, cached: Integers, *, is_solve_due: bool
    ) -> ContentPlans:
        """Split each cache by what its unplanned room saves, and solve for the plan's part.
        Until that is measured, as after a restart, the split in force stays."""
        problem, rates = self.problem, self.rates or {}
        if not problem.names or savings is None:
            return ContentPlans(problem, self.placement)
        room = Room(problem, self.capacity, savings)
        doubts = [rates[name].doubt if name in rates else 0 for name in problem.names]
        split = Split(problem, room, np.array(doubts))
        staying = ContentPlans(problem, split.adjusted(self.placement))
        changed = np.abs(staying.placement - self.placement).sum(axis=1) @ problem.chunk_bytes
        is_steady = changed < _MUCH_CHANGE * (problem.chunk_bytes @ staying.placement).sum()
        if not staying.placement.any() or (is_steady and not is_solve_due):
            return staying
        taken = np.maximum(problem.chunk_bytes @ staying.placement, room.unprofitable())
        part = problem.part(np.arange(len(problem.names)), np.minimum(taken, problem.capacity))
        if not part.stock.protects(part.stock.healed(0 * self.placement)):
            return staying
        moving = ContentPlans(problem, split.adjusted(self.solve(part).contents.placement))
        displaces = (moving.placement < np.minimum(self.placement, staying.placement)).any()
        held = np.minimum(np.maximum(self.placement, cached), problem.chunks[:, None])
        move = Move(problem, staying, moving, held, bool(displaces))
        return moving if move.pays(rates, room, is_afresh=self.is_afresh) else staying
