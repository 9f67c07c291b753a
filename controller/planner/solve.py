"""`ndnweave.plan`: runs a solver, and turns its placement into whole flows."""

import os
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ndnweave.controller.options import OBJECTIVES
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.plan import Plan
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers import lp, nccm, protected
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
MAX_INDEPENDENT = 500_000_000
"""The most variables for `lp` under `independent`, where it builds no model of them."""
MAX_PLACEMENTS = 20_000_000
"""Contents times routers: 160 MB for each copy of a placement."""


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

    `scheduler` is the address of a Dask scheduler, for the `lp` solver's subproblems under
    `shared`. Those of `independent` are too small to send.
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


def check_protects(solver: str) -> None:
    if solver == "nccm":
        cause = "nccm is the paper's algorithm, and cannot protect contents"
        raise BadInput(f"{cause}: use lp or exact")


def check_size(problem: Problem, solver: str) -> None:
    if excess := _past_limit(problem, solver):
        if needs_independent(problem, solver):
            excess += "; it can be planned with --objective independent"
        raise BadInput(excess)


def needs_independent(problem: Problem, solver: str) -> bool:
    """Whether a problem is past the limit of `shared`, but not of `independent`."""
    is_too_large = problem.objective == "shared" and _past_limit(problem, solver) is not None
    return is_too_large and not _past_limit(problem.unshared(), solver)


def _past_limit(problem: Problem, solver: str) -> str | None:
    """Which limit a problem is past, if any."""
    placements = len(problem.names) * len(problem.routers)
    if placements > MAX_PLACEMENTS:
        what, size, limit = "pairs of content and router", placements, MAX_PLACEMENTS
    else:
        what, size, limit = f"variables for the solver {solver}", problem.size, SOLVERS[solver][1]
        if (solver, problem.objective) == ("lp", "independent"):
            limit = MAX_INDEPENDENT
    return f"the problem has {size:,} {what}, and the limit is {limit:,}" if size > limit else None


def solve(problem: Problem, solver: str, search: Search) -> Plan:
    if (problem.protect >= 0).any():
        check_protects(solver)
        protected.solve(problem, search, exactly=solver == "exact")
    elif problem.size:
        with suppress(OutOfTime):
            SOLVERS[solver][0](problem, search)
    contents = ContentPlans(problem, search.placement, search.loads, search.deadline)
    cost = contents.cost
    # A bound that has met the cost can pass it by a rounding error.
    bound = cost if 0 < search.bound - cost < 1e-7 * cost + 1e-12 else float(search.bound)
    return Plan(solver, problem.objective, cost, bound, time.monotonic() - search.started, contents)


def uncached_cost(scenario: Scenario, objective: str) -> tuple[float, bool]:
    """The cost with no caches, and whether it is the least. Large problems get greedy trees."""
    problem = Problem(scenario, objective)
    exact = problem.size <= lp.SMALL or objective != "shared"
    nothing = np.zeros((len(problem.names), len(problem.routers)), np.int64)
    return ContentPlans(problem, nothing, deadline=np.inf if exact else 0.0).cost, exact
