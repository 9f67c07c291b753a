"""`ndnweave.plan` and `evaluate`: runs a solver, and turns its placement into whole flows."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral, Real

import numpy as np

from ndnweave.controller.options import OBJECTIVES, Solver, checked_solver, is_own
from ndnweave.controller.planner import own, sizing
from ndnweave.controller.planner.arrays import Integers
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
from ndnweave.scenario.reader import Source, load_scenario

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
_ROUTING_SHARE = 0.5
"""For the routes of a given placement. The rest is for the bound."""


def plan(
    scenario: Source,
    *,
    solver: Solver = "lp",
    objective: str | None = None,
    time_limit: float | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    budget: int | None = None,
) -> Plan:
    """Plan placement and routes for a scenario, or for whatever `load_scenario` takes.

    `solver` may be a function from the scenario to a placement, `{content: {router: chunks}}`, or
    a Python file with one. The objective is by default `shared`, or `independent` with
    `max_utilisation`. With a `budget` in bytes, the caches' sizes are chosen too. `scheduler` is
    the address of a Dask scheduler, for the `lp` solver's subproblems under `shared`. Those of
    `independent` are too small to send.
    """
    solver = checked_solver(solver)
    if scheduler and solver != "lp":
        raise BadInput("only the solver lp can use a scheduler")
    if budget is not None and not (isinstance(budget, Integral) and budget >= 0):
        raise BadInput(f"the budget must be a number of bytes, not {budget!r}")
    if budget is not None and is_own(solver):
        raise BadInput("a solver of your own takes the caches as they are, so give no budget")
    loaded, started = load_scenario(scenario), time.monotonic()
    problem = _problem(loaded, objective, solver, time_limit, budget)
    search = Search(problem, time_limit, progress, scheduler, started)
    if is_own(solver):
        return _scored(problem, own.name_of(solver), own.place(solver, problem), search)
    return solve(problem, solver, search, must_fit=True)


def evaluate(
    scenario: Source,
    placement: Mapping[str, Mapping[str, int]],
    objective: str | None = None,
    *,
    time_limit: float | None = None,
) -> Plan:
    """The plan that routes best for a placement, `{content: {router: chunks}}`, with the bound
    that holds for all placements. Raises `BadInput` if the placement is impossible."""
    problem = _problem(load_scenario(scenario), objective, "given", time_limit)
    rows = own.checked(placement, problem.scenario, problem)
    return _scored(problem, "given", rows, Search(problem, time_limit))


def _problem(
    scenario: Scenario,
    objective: str | None,
    solver: Solver,
    time_limit: float | None,
    budget: int | None = None,
) -> Problem:
    if objective not in (None, *OBJECTIVES):
        raise BadInput(f"unknown objective {objective!r}: choose from {', '.join(OBJECTIVES)}")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise BadInput(f"the time limit must be positive, and in seconds, not {time_limit!r}")
    objective = objective or ("independent" if scenario.max_utilisation else "shared")
    check_limits(scenario, objective, solver)
    problem = Problem(scenario, objective)
    problem = problem if budget is None else problem.with_budget(int(budget))
    check_size(problem, solver)
    return problem


def _scored(problem: Problem, name: str, rows: Integers, search: Search) -> Plan:
    """With the bounds of `lp`, if that can take the problem. Its routes count too, where it finds
    the same placement: those within bandwidths are best only to within a tolerance."""
    with search.phase(_ROUTING_SHARE) as deadline:
        scored = placed(problem, name, rows, search.within(problem, deadline))
    if _past_limit(problem, "lp"):
        return scored
    ours = solve(problem, "lp", search)
    if problem.limits and _as_rows(problem, ours) == rows.tobytes():
        return replace(ours, solver=name)
    bound, most = ours.lower_bound, max(ours.utilisation.values(), default=0.0)
    if problem.limits and max(scored.utilisation.values()) > most:  # so it may be cheaper
        free = problem.unlimited()
        bound = solve(free, "lp", search.within(free, search.deadline)).lower_bound
    return replace(
        scored,
        lower_bound=_rounded(bound, scored.cost),
        seconds=time.monotonic() - search.started,
        cut_short=search.is_cut_short,
        utilisation_bound=ours.utilisation_bound,
    )


def _as_rows(problem: Problem, found: Plan) -> bytes:
    return np.array([problem.vector(found.placement.get(n, {})) for n in problem.names]).tobytes()


def placed(problem: Problem, name: str, rows: Integers, search: Search) -> Plan:
    """It only routes: within the links' bandwidths, as far as other holders and paths allow."""
    search.replace(rows, search.loads)
    routed = None
    if problem.limits and problem.names and has_time_to_route(problem, search):
        (routed := Traffic(problem, search, rows, None)).solve()
    return _finished(problem, name, search, routed)


def check_limits(scenario: Scenario, objective: str, solver: Solver) -> None:
    if Limits.of(scenario, objective) and solver == "nccm":
        raise BadInput("nccm is the paper's algorithm, and knows no bandwidths: use lp or exact")
    if objective == "congestion" and not any(link.bandwidth for link in scenario.links):
        raise BadInput("the objective congestion needs links with a bandwidth, and none has one")


def check_protects(solver: Solver) -> None:
    if solver == "nccm":
        cause = "nccm is the paper's algorithm, and cannot protect contents"
        raise BadInput(f"{cause}: use lp or exact")


def check_size(problem: Problem, solver: Solver) -> None:
    if excess := _past_limit(problem, solver):
        if needs_independent(problem, solver):
            excess += "; it can be planned with --objective independent"
        raise BadInput(excess)


def needs_independent(problem: Problem, solver: Solver) -> bool:
    """Whether a problem is past the limit of `shared`, but not of `independent`."""
    is_too_large = problem.objective == "shared" and _past_limit(problem, solver) is not None
    return is_too_large and not _past_limit(problem.unshared(), solver)


def _past_limit(problem: Problem, solver: Solver) -> str | None:
    """Which limit a problem is past, if any."""
    placements = len(problem.names) * len(problem.routers)
    if placements > MAX_PLACEMENTS:
        what, size, limit = "pairs of content and router", placements, MAX_PLACEMENTS
    elif is_own(solver):
        return None
    else:
        what, size = f"variables for the solver {solver}", problem.size
        limit = SOLVERS[str(solver)][1]
        if (solver, problem.objective) == ("lp", "independent"):
            limit = MAX_INDEPENDENT * (10 if len(problem.routers) > MANY_ROUTERS else 1)
        elif problem.limits:
            size += len(problem.askers) * len(problem.links)
    return f"the problem has {size:,} {what}, and the limit is {limit:,}" if size > limit else None


def solve(problem: Problem, solver: Solver, search: Search, *, must_fit: bool = False) -> Plan:
    """Unless it `must_fit`, demand that no plan fits into the links gets the least overload."""
    if is_own(solver):
        return placed(problem, own.name_of(solver), own.place(solver, problem), search)
    routed = None
    if problem.limits and len(problem.names):
        with search.phase(_UNLIMITED_SHARE) as deadline:
            _place("lp", problem, inner := search.within(problem, deadline))
        search.offer_bound(inner.bound)
        search.replace(inner.placement, inner.loads, inner.costs)
        if has_time_to_route(problem, search):
            routed = Traffic(problem, search, inner.placement, partial(_place, "lp"))
            routed.solve(exactly=solver == "exact")
    else:
        _place(str(solver), problem, search)
    if routed and must_fit and (cause := routed.why_not()):
        raise BadInput(cause)
    return _finished(problem, str(solver), search, routed)


def _finished(problem: Problem, solver: str, search: Search, routed: Traffic | None) -> Plan:
    limits, found = problem.limits, (search.placement, search.loads, search.deadline)
    if routed:
        contents = ContentPlans(problem, routed.placement, routes=routed.routes)
    else:
        contents = ContentPlans(problem, *found, costs=search.costs)
    search.finish()
    cost, bound = contents.cost, _rounded(search.bound, contents.cost)
    objective = "congestion" if limits and limits.is_minimised else problem.objective
    return Plan(
        *(solver, objective, cost, bound, time.monotonic() - search.started, contents),
        cut_short=search.is_cut_short,
        max_utilisation=limits.most if limits and limits.most < np.inf else None,
        utilisation_bound=routed.utilisation_bound if routed else 0.0,
        has_budget=problem.budget is not None,
    )


def _rounded(bound: float, cost: float) -> float:
    """A bound that has met the cost can pass it by a rounding error."""
    return cost if 0 < bound - cost < 1e-6 * cost + 1e-12 else float(bound)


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
