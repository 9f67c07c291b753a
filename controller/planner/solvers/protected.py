"""The `lp` and `exact` solvers, where some contents are protected."""

import time
from contextlib import suppress

import numpy as np

from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.independent.placing import fill
from ndnweave.controller.planner.problem import Integers, Problem
from ndnweave.controller.planner.solvers import lp
from ndnweave.controller.planner.solvers.columns import GAP
from ndnweave.controller.planner.solvers.flows import settle
from ndnweave.controller.planner.solvers.linear import Infeasible, OutOfTime
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.planner.solvers.whole import Whole
from ndnweave.errors import BadInput

_LARGEST_WHOLE = {"independent": 60_000, "shared": 25_000}
"""Variables. Past so many, one model is too slow, and the plan is made in layers."""


def solve(problem: Problem, search: Search, *, exactly: bool) -> None:
    """Raises `BadInput` if the caches are too small."""
    least = problem.stock.healed(search.placement)
    if is_easy := problem.stock.protects(least):
        _offer(problem, search, least, 0.15)
    size = problem.size + len(problem.routers) * int((problem.protect >= 0).sum())
    with suppress(OutOfTime, Infeasible):
        if exactly or size <= _LARGEST_WHOLE[problem.objective]:
            with suppress(Infeasible):
                Whole(problem).round(search)
            if exactly or (size <= lp.TINY and not search.is_within(GAP)):
                settle(problem, search)
                limits = () if exactly or np.isinf(search.cost) else (GAP / 5, lp.TINY_NODES)
                Whole(problem).branch(search, *limits)
        if is_easy and not exactly and not search.is_within(4 * GAP):
            _in_layers(problem, search, least)
    if np.isinf(search.cost):
        raise BadInput(problem.stock.shortage())
    if not problem.stock.protects(search.placement):  # an LP's tolerance has cost a row
        search.replace(problem.stock.healed(search.placement), [None] * len(search.loads))


def _in_layers(problem: Problem, search: Search, least: Integers) -> None:
    """The least rows that protect, and an unprotected plan in the room that they leave. The best
    unprotected plan for all the room gives the bound."""

    def unprotected(capacity: Integers, share: float) -> Search:
        part = problem.part(np.arange(len(problem.names)), capacity).unprotected()
        with search.phase(share) as deadline, suppress(OutOfTime):
            inner = search.within(part, deadline)
            if part.size and time.monotonic() < deadline:
                lp.solve(part, inner)
        return inner

    rest = unprotected(problem.capacity - problem.chunk_bytes @ least, 0.5).placement
    if rest.any():
        _offer(problem, search, np.minimum(least + rest, problem.chunks[:, None]), 0.65)
    with search.phase(0.85):
        if not (search.bound or search.is_past(0.85)):
            search.offer_bound(unprotected(problem.capacity, 0.95).bound)


def _offer(problem: Problem, search: Search, placement: Integers, share: float) -> None:
    """With the rows that neither serve nor protect given to others, within a share of the time."""
    if problem.objective == "independent":
        placement = placement.copy()
        with search.phase(share) as deadline:
            for _ in range(2):
                if time.monotonic() >= deadline:
                    break
                plans = ContentPlans(problem, placement)
                for number, name in enumerate(plans):
                    if time.monotonic() < deadline:
                        placement[number] = problem.vector(plans.outline(name)[0])
                fill(problem, placement, deadline)
    plans = ContentPlans(problem, placement, deadline=search.deadline)
    search.offer(placement, [None] * len(placement), plans.cost, plans.costs)
