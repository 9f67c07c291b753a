"""How large each cache should be, when only their sum is given. One price then holds for all."""

import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy

import numpy as np

from ndnweave.controller.planner import knapsack
from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.independent.primal_dual import Fractions
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers import lp
from ndnweave.controller.planner.solvers.columns import GAP
from ndnweave.controller.planner.solvers.flows import settle
from ndnweave.controller.planner.solvers.linear import Infeasible, OutOfTime
from ndnweave.controller.planner.solvers.patterns import greedy
from ndnweave.controller.planner.solvers.pricing import pricing
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.planner.solvers.whole import Whole
from ndnweave.errors import BadInput

_SIZING_SHARE = 0.5
"""Of the time limit. The rest is for the plan in caches of those sizes."""
_HALVINGS = 24
"""Of the range of prices, on a logarithmic scale."""


def solve(
    problem: Problem, search: Search, sized: Callable[[Problem, Search], None], *, exactly: bool
) -> None:
    """A small problem is one model. A large one gets its sizes from fractions of chunks, and then
    its plan from `sized`."""
    if exactly or problem.size <= lp.SMALL:
        with search.phase(0.9) as deadline, suppress(OutOfTime, Infeasible):
            _as_one_model(problem, inner := search.within(problem, deadline), exactly=exactly)
        search.offer_bound(inner.bound)
        if inner.cost < np.inf and problem.stock.protects(inner.placement):
            search.offer(inner.placement, inner.loads, inner.cost)
            return
    floors = _protecting(problem)
    with search.phase(_SIZING_SHARE) as deadline:
        if floors.any():  # the bound is that of a plan that protects nothing
            _fractions(problem, search, (time.monotonic() + deadline) / 2)
        rest = problem.with_budget(int(problem.pools[0] - floors.sum()))
        rows = _fractions(rest, search.within(rest, deadline) if floors.any() else search, deadline)
    sizes = problem.chunk_bytes.repeat(len(problem.routers))
    whole = knapsack.rounded(rows.reshape(-1, 1), sizes, rest.pools).reshape(rows.shape)
    fixed = _with_caches(problem, floors + problem.chunk_bytes @ whole)
    inner, started = search.within(fixed, search.deadline), time.monotonic()
    rounded = None if floors.any() else ContentPlans(fixed, whole, deadline=0.0)
    if rounded is None or search.has_time(2 * (time.monotonic() - started)):
        sized(fixed, inner)
    if rounded is not None:
        costs = rounded.costs if problem.objective == "independent" else None
        inner.offer(whole, [None] * len(whole), rounded.cost, costs)
    search.offer(inner.placement, inner.loads, inner.cost, inner.costs)


def _as_one_model(problem: Problem, search: Search, *, exactly: bool) -> None:
    with suppress(Infeasible):
        Whole(problem).round(search)
    if exactly or (problem.size <= lp.TINY and not search.is_within(GAP)):
        settle(problem, search)
        Whole(problem).branch(search, *(() if exactly else (GAP / 5, lp.TINY_NODES)))


def _with_caches(problem: Problem, capacity: Integers) -> Problem:
    fixed = copy(problem)
    fixed.budget, fixed.capacity = None, capacity
    return fixed


def _protecting(problem: Problem) -> Integers:
    """The bytes at each router of the fewest rows that protect. They must fit the budget."""
    nothing = np.zeros((len(problem.names), len(problem.routers)), np.int64)
    roomy = _with_caches(problem, np.full(len(problem.routers), 1 << 60)).stock
    floors: Integers = problem.chunk_bytes @ (least := roomy.healed(nothing))
    if not roomy.protects(least):
        raise BadInput(roomy.shortage())
    if floors.sum() > problem.pools[0]:
        raise BadInput(
            f"the budget is too small to protect the contents: {floors.sum():,} bytes are needed"
        )
    return floors


def _fractions(problem: Problem, search: Search, deadline: float) -> Floats:
    """The rows of each content at each router. It offers a bound too."""
    if not problem.pools[0]:
        return np.zeros((len(problem.names), len(problem.routers)))
    if problem.objective == "shared":
        shares = _by_price(problem, search, deadline)
    else:
        (relaxation := Fractions(problem)).converge(search, deadline)
        shares = relaxation.shares
    rows: Floats = shares * problem.chunks[:, None]
    return rows


def _by_price(problem: Problem, search: Search, deadline: float) -> Floats:
    """Greedy trees at the price that spends the budget. Exact ones at that price give the bound."""

    def at(price: float) -> Floats:
        each = (greedy(problem, item, price / item.weight * ones) for item in problem.items)
        return np.array([pattern.placement for pattern in each])

    ones, sizes = np.ones(len(problem.routers)), problem.chunks * problem.chunk_bytes
    high = float(problem.costs.sum() * problem.weights.max()) + 1
    low, budget, halfway = high * 1e-9, int(problem.pools[0]), (time.monotonic() + deadline) / 2
    fewer, more = np.zeros((len(sizes), len(ones))), at(low)
    for _ in range(_HALVINGS):
        if time.monotonic() >= halfway:
            break
        if (sizes @ (trial := at(price := (low * high) ** 0.5))).sum() > budget:
            low, more = price, trial
        else:
            high, fewer = price, trial
    extra = np.maximum((more - fewer).sum(axis=1) * sizes, 0)
    left = budget - (sizes @ fewer).sum() - extra.cumsum() + extra
    share = np.clip(left / np.maximum(extra, 1), 0, 1) * (extra > 0)
    asked = [number for number, item in enumerate(problem.items) if item.requesters]
    with pricing(problem, asked, search.scheduler) as exactly:
        priced = exactly(high * ones, deadline - time.monotonic())
    search.offer_bound(sum(least for _, least in priced.values()) - high * budget / 1e6)
    mixed: Floats = fewer + share[:, None] * (more - fewer)
    return mixed
