"""`ndnweave.plan`: runs a solver, and turns its placement into whole flows."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np

from ndnweave.controller.options import OBJECTIVES
from ndnweave.controller.planner import sizing
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.limits import Limits
from ndnweave.controller.planner.plan import Plan
from ndnweave.controller.planner.problem import MANY_ROUTERS, Problem
from ndnweave.controller.planner.solvers import lp, nccm, protected
from ndnweave.controller.planner.solvers.linear import OutOfTime
from ndnweave.controller.planner.solvers.search import Progress, Search
from ndnweave.controller.planner.traffic.solver import Traffic, has_time_to_route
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
"""The most variables for `lp` under `independent`, where it builds no model of them. With many
routers it takes ten times that, since a demand then reaches few of them."""
MAX_PLACEMENTS = 20_000_000
"""Contents times routers: 160 MB for each copy of a placement."""
_UNLIMITED_SHARE = 0.25
"""Of the time limit, for the plan that one within bandwidths starts from."""


def plan(
    scenario: Scenario | str | os.PathLike[str],
    *,
    solver: str = "lp",
    objective: str | None = None,
    time_limit: float | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    budget: int | None = None,
) -> Plan:
    """Plan placement and routes for a scenario, or for the path or name of one.

    The objective is by default `shared`, or `independent` with `max_utilisation`. With a `budget`
    in bytes, the caches' sizes are chosen too. `scheduler` is the address of a Dask scheduler, for
    the `lp` solver's subproblems under `shared`. Those of `independent` are too small to send.
    """
    if solver not in SOLVERS:
        raise BadInput(f"unknown solver {solver!r}: choose from {', '.join(SOLVERS)}")
    if objective not in (None, *OBJECTIVES):
        raise BadInput(f"unknown objective {objective!r}: choose from {', '.join(OBJECTIVES)}")
    if time_limit is not None and not time_limit > 0:
        raise BadInput(f"the time limit must be positive, not {time_limit}")
    if scheduler and solver != "lp":
        raise BadInput("only the solver lp can use a scheduler")
    if budget is not None and not (isinstance(budget, Integral) and budget >= 0):
        raise BadInput(f"the budget must be a number of bytes, not {budget!r}")
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    started = time.monotonic()
    objective = objective or ("independent" if loaded.max_utilisation else "shared")
    check_limits(loaded, objective, solver)
    problem = Problem(loaded, objective)
    problem = problem if budget is None else problem.with_budget(int(budget))
    check_size(problem, solver)
    search = Search(problem, time_limit, progress, scheduler, started)
    return solve(problem, solver, search, must_fit=True)


def check_limits(scenario: Scenario, objective: str, solver: str) -> None:
    if Limits.of(scenario, objective) and solver == "nccm":
        raise BadInput("nccm is the paper's algorithm, and knows no bandwidths: use lp or exact")
    if objective == "congestion" and not any(link.bandwidth for link in scenario.links):
        raise BadInput("the objective congestion needs links with a bandwidth, and none has one")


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
            limit = MAX_INDEPENDENT * (10 if len(problem.routers) > MANY_ROUTERS else 1)
        elif problem.limits:
            size += len(problem.askers) * len(problem.links)
    return f"the problem has {size:,} {what}, and the limit is {limit:,}" if size > limit else None


def solve(problem: Problem, solver: str, search: Search, *, must_fit: bool = False) -> Plan:
    """Unless it `must_fit`, demand that no plan fits into the links gets the least overload."""
    limits, routed, exactly = problem.limits, None, solver == "exact"
    if limits and len(problem.names):
        with search.phase(_UNLIMITED_SHARE) as deadline:
            _place("lp", problem, inner := search.within(problem, deadline))
        search.offer_bound(inner.bound)
        search.replace(inner.placement, inner.loads, inner.costs)
        if has_time_to_route(problem, search):
            routed = Traffic(problem, search, inner.placement, partial(_place, "lp"))
    else:
        _place(solver, problem, search)
    if routed:
        routed.solve(exactly=exactly)
        if must_fit and (cause := routed.why_not()):
            raise BadInput(cause)
        contents = ContentPlans(problem, routed.placement, routes=routed.routes)
    else:
        contents = ContentPlans(
            problem, search.placement, search.loads, search.deadline, costs=search.costs
        )
    search.finish()
    cost = contents.cost
    # A bound that has met the cost can pass it by a rounding error.
    bound = cost if 0 < search.bound - cost < 1e-6 * cost + 1e-12 else float(search.bound)
    objective = "congestion" if limits and limits.is_minimised else problem.objective
    return Plan(
        *(solver, objective, cost, bound, time.monotonic() - search.started, contents),
        cut_short=search.is_cut_short,
        max_utilisation=limits.most if limits and limits.most < np.inf else None,
        utilisation_bound=routed.utilisation_bound if routed else 0.0,
        has_budget=problem.budget is not None,
    )


def _place(solver: str, problem: Problem, search: Search) -> None:
    """With no regard to the links' bandwidths."""
    is_protected = bool((problem.protect >= 0).any())
    if is_protected:
        check_protects(solver)
    if problem.budget is not None and (problem.size or is_protected):
        sizing.solve(problem, search, partial(_place, solver), exactly=solver == "exact")
    elif is_protected:
        protected.solve(problem, search, exactly=solver == "exact")
    elif problem.size:
        with suppress(OutOfTime):
            SOLVERS[solver][0](problem, search)


def uncached_cost(scenario: Scenario, objective: str) -> tuple[float, bool]:
    """The cost with no caches, and whether it is the least. Large problems get greedy trees."""
    problem = Problem(replace(scenario, max_utilisation=None), objective)
    exact = problem.size <= lp.SMALL or objective != "shared"
    nothing = np.zeros((len(problem.names), len(problem.routers)), np.int64)
    return ContentPlans(problem, nothing, deadline=np.inf if exact else 0.0).cost, exact
