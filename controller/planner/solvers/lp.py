"""The `lp` and `exact` solvers."""

from ndnweave.controller.planner.independent import primal_dual
from ndnweave.controller.planner.independent import solver as independent
from ndnweave.controller.planner.problem import MANY_ROUTERS, Problem
from ndnweave.controller.planner.solvers import columns
from ndnweave.controller.planner.solvers.flows import settle
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.planner.solvers.whole import Whole

SMALL = 25_000
"""Up to this many variables, one model is faster than column generation under `shared`."""
_LARGEST_WHOLE = 1_000_000
"""Variables, past which one model would take minutes."""
TINY = 3_000
"""Up to this many, one model is fast enough under `independent`, even to branch."""
TINY_NODES = 200
"""Bounds the branching, by a count so that each run gives the same plan."""


def solve(problem: Problem, search: Search) -> None:
    """The LP, whole or by column generation, then rounded."""
    if problem.objective == "independent":
        if problem.size > SMALL and len(problem.routers) > MANY_ROUTERS:
            primal_dual.solve(problem, search)
            return
        has_many = len(problem.names) > len(problem.routers)
        if problem.size > SMALL or (problem.size > TINY and has_many):
            relaxed = independent.solve(problem, search)
            # What rounding has lost, a large model would take long to win back.
            if problem.size > SMALL and relaxed <= search.bound * (1 + 2 * columns.GAP):
                return
    elif problem.size > SMALL or search.scheduler:
        columns.solve(problem, search)
    # Prices converge slowly when a few contents compete for many caches.
    if search.is_within(2 * columns.GAP) or problem.size > _LARGEST_WHOLE:
        return
    Whole(problem).round(search)
    if problem.size <= TINY and not search.is_within(columns.GAP):
        # With few, unequal chunks the best placement can be far from the LP's.
        settle(problem, search)
        Whole(problem).branch(search, columns.GAP / 5, TINY_NODES)


def solve_exactly(problem: Problem, search: Search) -> None:
    """The integer program. The LP comes first: its plan is often the best, and soon there."""
    solve(problem, search)
    settle(problem, search)
    if not search.is_within(1e-9):
        Whole(problem).branch(search)
