"""`ndnweave.plan`: runs a solver, and turns its placement into whole flows."""

import os
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ndnweave.controller.options import OBJECTIVES
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.result import Plan
from ndnweave.controller.planner.solvers import lp, nccm
from ndnweave.controller.planner.solvers.flows import route
from ndnweave.controller.planner.solvers.linear import OutOfTime
from ndnweave.controller.planner.solvers.search import Progress, Search
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario

SOLVERS: dict[str, tuple[Callable[[Problem, Search], None], int]] = {
    "lp": (lp.solve, 5_000_000),
    "nccm": (nccm.solve, 2_000_000),
    "exact": (lp.solve_exactly, 300_000),
}
"""Each with the most variables that it takes."""
MAX_PLACEMENTS = 20_000_000


def plan(
    scenario: Scenario | str | os.PathLike[str],
    *,
    solver: str = "lp",
    objective: str = "shared",
    time_limit: float | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Plan:
    """Plan placement and routes for a scenario, or for the path or name of one.

    `scheduler` is the address of a Dask scheduler, for the `lp` solver's subproblems.
    """
    if solver not in SOLVERS:
        raise BadInput(f"unknown solver {solver!r}: choose from {', '.join(SOLVERS)}")
    if objective not in OBJECTIVES:
        raise BadInput(f"unknown objective {objective!r}: choose from {', '.join(OBJECTIVES)}")
    if time_limit is not None and not time_limit > 0:
        raise BadInput(f"the time limit must be positive, not {time_limit}")
    if scheduler and solver != "lp":
        raise BadInput("only the solver lp can use a scheduler")
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    problem = Problem(loaded, objective)
    check_size(problem, solver)
    return solve(problem, solver, Search(problem, time_limit, progress, scheduler))


def check_size(problem: Problem, solver: str) -> None:
    placements = len(problem.items) * len(problem.routers)
    for what, size, limit in (
        (f"variables for the solver {solver}", problem.size, SOLVERS[solver][1]),
        ("pairs of content and router", placements, MAX_PLACEMENTS),
    ):
        if size > limit:
            raise BadInput(f"the problem has {size:,} {what}, and the limit is {limit:,}")


def solve(problem: Problem, solver: str, search: Search) -> Plan:
    if any(item.requesters for item in problem.items):
        with suppress(OutOfTime):
            SOLVERS[solver][0](problem, search)
    contents = {
        item.name: route(problem, item, placement, loads, search.deadline)
        for item, placement, loads in zip(
            problem.items, search.placement, search.loads, strict=True
        )
    }
    cost = sum((contents[item.name].cost * item.weight for item in problem.items), 0.0)
    # A bound that has met the cost can pass it by a rounding error.
    bound = cost if 0 < search.bound - cost < 1e-7 * cost + 1e-12 else float(search.bound)
    return Plan(solver, problem.objective, cost, bound, time.monotonic() - search.started, contents)


def uncached_cost(scenario: Scenario, objective: str) -> tuple[float, bool]:
    """The cost with no caches, and whether it is the least. Large problems get greedy trees."""
    problem = Problem(scenario, objective)
    exact = problem.size <= lp.SMALL or objective != "shared"
    nothing, deadline = problem.vector({}), np.inf if exact else 0.0
    return sum(route(problem, item, nothing, None, deadline).cost for item in problem.items), exact
