"""`ndnweave.plan`: runs a solver, and turns its placement into whole flows."""

import os
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ndnweave.controller.options import OBJECTIVES
from ndnweave.controller.planner import nccm
from ndnweave.controller.planner.multicast import Multicast
from ndnweave.controller.planner.problem import Integers, Item, Problem
from ndnweave.controller.planner.result import ContentPlan, Loads, Plan
from ndnweave.controller.planner.search import OutOfTime, Search
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario

SOLVERS: dict[str, Callable[[Problem, Search], None]] = {"nccm": nccm.solve}


def plan(
    scenario: Scenario | str | os.PathLike[str],
    *,
    solver: str = "nccm",
    objective: str = "shared",
    time_limit: float | None = None,
) -> Plan:
    """Plan placement and routes for a scenario, or for the path or name of one."""
    if solver not in SOLVERS:
        raise BadInput(f"unknown solver {solver!r}: choose from {', '.join(SOLVERS)}")
    if objective not in OBJECTIVES:
        raise BadInput(f"unknown objective {objective!r}: choose from {', '.join(OBJECTIVES)}")
    if time_limit is not None and not time_limit > 0:
        raise BadInput(f"the time limit must be positive, not {time_limit}")
    problem = Problem(scenario if isinstance(scenario, Scenario) else load_scenario(scenario))
    return solve(problem, solver, Search(problem, time_limit))


def solve(problem: Problem, solver: str, search: Search) -> Plan:
    started = time.monotonic()
    if problem.items:
        with suppress(OutOfTime):
            SOLVERS[solver](problem, search)
    contents = {
        item.name: route(problem, item, placement)
        for item, placement in zip(problem.items, search.placement, strict=True)
    }
    cost = sum((contents[item.name].cost * item.weight for item in problem.items), 0.0)
    # A bound that has met the cost can pass it by a rounding error.
    bound = cost if 0 < search.bound - cost < 1e-9 * cost + 1e-12 else search.bound
    return Plan(solver, "shared", cost, bound, time.monotonic() - started, contents)


def route(problem: Problem, item: Item, placement: Integers) -> ContentPlan:
    """The cheapest whole flows for a placement. Chunks that nobody draws are not placed."""
    model = Multicast(problem, item)
    model.place(placement)
    flows = model.whole_flows()
    draws = np.zeros((len(flows), len(problem.routers)), np.int64)
    draws[range(len(flows)), item.requesters] = item.chunks
    np.add.at(draws.T, problem.tails, flows.T)
    np.subtract.at(draws.T, problem.heads, flows.T)
    used = np.minimum(placement, draws.max(axis=0))
    loads = flows.max(axis=0)

    def named(chunks: Integers) -> Loads:
        return {problem.links[link]: int(chunks[link]) for link in np.flatnonzero(chunks)}

    return ContentPlan(
        cost=float(loads @ problem.costs) * item.megabytes,
        placement={problem.routers[at]: int(used[at]) for at in np.flatnonzero(used)},
        links=named(loads),
        flows={
            problem.routers[k]: named(row) for k, row in zip(item.requesters, flows, strict=True)
        },
    )
