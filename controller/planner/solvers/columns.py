"""Column generation on the prices of cache space, for large `shared` problems."""

import time

import numpy as np

from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.solvers.master import PatternMaster
from ndnweave.controller.planner.solvers.patterns import greedy
from ndnweave.controller.planner.solvers.pricing import pricing
from ndnweave.controller.planner.solvers.rounding import round_patterns
from ndnweave.controller.planner.solvers.search import Search

GAP = 0.005
"""How close to the best a plan should be: half for the LP, and half for rounding."""
_GREEDY_ROUNDS = _EXACT_ROUNDS = 40
"""Bounds on the work, for prices that never settle. The gap usually ends it sooner."""
_INERTIA = 0.5
"""Each trial keeps this much of the best prices so far, or prices would swing wildly."""
_ROUNDING_SHARE = 0.15
"""Of the time limit, kept for rounding."""


def solve(problem: Problem, search: Search) -> None:
    """Greedy patterns bring the prices close, and then exact ones prove the bound."""
    master = _master(problem, problem.capacity)
    try:
        with search.phase(1 - _ROUNDING_SHARE) as deadline:
            best = _approach(problem, master, problem.capacity / 1e6, deadline)
            _close_in(problem, master, search, best, deadline)
    finally:
        round_patterns(problem, master.solution(), search, GAP)


def greedy_prices(problem: Problem, space: Integers) -> tuple[float, Floats]:
    """About the least cost with so many bytes of each cache, and the prices of a megabyte."""
    master = _master(problem, space)
    prices = _approach(problem, master, space / 1e6, np.inf)
    return master.solve(np.inf)[0], prices


def _master(problem: Problem, space: Integers) -> PatternMaster:
    master = PatternMaster(problem, space)
    for number, item in enumerate(problem.items):
        master.add(number, greedy(problem, item, np.full(len(problem.routers), np.inf)))
    return master


def _greedy_round(
    problem: Problem, master: PatternMaster, prices: Floats, numbers: list[int]
) -> float:
    """Add greedy patterns, and return what they cost with their cache space."""
    total = 0.0
    for number in numbers:
        item = problem.items[number]
        opening = np.where(problem.capacity >= item.chunk_bytes, prices / item.weight, np.inf)
        pattern = greedy(problem, item, opening)
        master.add(number, pattern)
        each = pattern.cost + float(pattern.placement @ prices) / item.weight
        total += each * item.unit * item.chunks
    return total


def _approach(problem: Problem, master: PatternMaster, space: Floats, deadline: float) -> Floats:
    everything = list(range(len(problem.items)))
    cost, best = master.solve(deadline)
    wanted = sum(item.chunks * item.chunk_bytes * len(item.requesters) for item in problem.items)
    trial = best = np.full(len(best), cost / max(wanted / 1e6, 1e-9))
    best_estimate = -np.inf
    for _ in range(_GREEDY_ROUNDS):
        estimate = _greedy_round(problem, master, trial, everything) - float(trial @ space)
        if estimate > best_estimate:
            best, best_estimate = trial, estimate
        cost, prices = master.solve(deadline)
        if cost <= best_estimate * (1 + GAP / 5):
            break
        trial = _INERTIA * best + (1 - _INERTIA) * prices
    return best


def _close_in(
    problem: Problem, master: PatternMaster, search: Search, best: Floats, deadline: float
) -> None:
    # The greedy pattern for a lone requester is the best one.
    lone = [at for at, item in enumerate(problem.items) if len(item.requesters) < 2]
    others = [at for at, item in enumerate(problem.items) if len(item.requesters) > 1]
    trial, space = best, problem.capacity / 1e6
    with pricing(problem, others, search.scheduler) as price:
        for _ in range(_EXACT_ROUNDS):
            priced = price(trial, deadline - time.monotonic())
            bound = _greedy_round(problem, master, trial, lone) - float(trial @ space)
            for number, (pattern, least) in sorted(priced.items()):
                master.add(number, pattern)
                bound += least
            if bound > search.bound:
                best = trial
            search.offer_bound(bound)
            cost, prices = master.solve(search.deadline)
            if len(priced) < len(others) or cost <= search.bound * (1 + GAP / 2):
                return
            trial = _INERTIA * best + (1 - _INERTIA) * prices
