"""The `lp` solver under `independent`: find prices, prove the bound, and round."""

from contextlib import suppress

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.independent.bound import lower_bounds
from ndnweave.controller.planner.independent.exact import price_exactly, stubborn
from ndnweave.controller.planner.independent.kinds import Kinds
from ndnweave.controller.planner.independent.nearest import Requests
from ndnweave.controller.planner.independent.placing import deal, fill
from ndnweave.controller.planner.independent.relaxation import Relaxation
from ndnweave.controller.planner.independent.sites import Sites
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers.columns import GAP
from ndnweave.controller.planner.solvers.linear import OutOfTime
from ndnweave.controller.planner.solvers.master import PatternMaster
from ndnweave.controller.planner.solvers.patterns import Pattern
from ndnweave.controller.planner.solvers.rounding import Mixture, floor_placement, round_patterns
from ndnweave.controller.planner.solvers.search import Search

_PASSES = 3
"""Proving a bound finds better sites, which may move the prices again."""
_STUBBORN_GAP = 1.6 * GAP
"""Before rounding. A plan that is not within twice GAP, and has this gap, gets exact pricing."""
_EXACT_ROUNDS, _EXACT_WIDTH = 8, 0.02
"""Few, since each is slow; and by what share prices may move, since they are close already."""
_PRICES_SHARE, _BOUND_SHARE = 0.6, 0.8
"""Of the time limit, by when each step must end."""
_FILLING_DEMANDS = 100_000
"""The hottest contents, with up to this many demands, may fill the room that rounding leaves."""


def solve(problem: Problem, search: Search) -> float:
    """Returns the cost before rounding."""
    search.check()
    kinds = Kinds(problem)
    space = np.minimum(problem.capacity / 1e6, 2 * kinds.megabytes.sum())  # the rest is never used
    sites = Sites(problem, kinds)
    market = Relaxation(sites, space)
    for _ in range(_PASSES):
        with search.phase(_PRICES_SHARE) as deadline:
            relaxed = market.settle(GAP / 5, deadline)
        with search.phase(_BOUND_SHARE) as deadline:
            bounds = lower_bounds(sites, market.prices, relaxed * GAP / 4, deadline)
        search.offer_bound(float(bounds @ kinds.megabytes - market.prices @ space))
        before, relaxed = relaxed, market.cost()
        is_close = relaxed <= search.bound * (1 + GAP)
        if is_close or relaxed >= before * (1 - GAP / 10) or search.is_cut_short:
            break
    _round(problem, kinds, *deal(problem, kinds, market.mix()), search)
    if not search.is_within(2 * GAP) and relaxed > search.bound * (1 + _STUBBORN_GAP):
        with suppress(OutOfTime):
            relaxed = _close_in(problem, sites, market, space, search)
            if not search.is_within(2 * GAP):
                _round(problem, kinds, *deal(problem, kinds, market.mix()), search)
    return relaxed


def _close_in(
    problem: Problem, sites: Sites, market: Relaxation, space: Floats, search: Search
) -> float:
    """More rounds near the best prices, with stubborn kinds priced exactly."""
    kinds, deadline, relaxed = sites.kinds, search.deadline, market.cost()
    trial = best = market.prices
    for _ in range(_EXACT_ROUNDS):
        search.check()
        bounds = lower_bounds(sites, trial, relaxed * GAP / 4, deadline)
        gaps = (sites.priced() - bounds) * kinds.megabytes
        exact = {
            number: price_exactly(problem, kinds, number, trial, deadline)
            for number in stubborn(problem, kinds, gaps, relaxed * GAP * 0.8).tolist()
        }
        for number, found in exact.items():
            bounds[number] = max(bounds[number], found.bound)
        if (bound := float(bounds @ kinds.megabytes - trial @ space)) > search.bound:
            best = trial
        search.offer_bound(bound)
        before, relaxed = relaxed, market.cost(exact)
        is_close = search.is_within(2 * GAP) or relaxed <= search.bound * (1 + _STUBBORN_GAP)
        if is_close or not (exact or best is trial or relaxed < before):
            break
        trial = market.near(best, _EXACT_WIDTH)[1]
    return market.cost()


def _round(
    problem: Problem, kinds: Kinds, placement: Integers, split: dict[int, Floats], search: Search
) -> None:
    """Round down the contents that are split between patterns, and fill up greedily. If that is
    not close enough, round them with care."""
    hottest = np.argsort(-kinds.content_heat, kind="stable")
    few = max(1, np.searchsorted(np.diff(problem.starts)[hottest].cumsum(), _FILLING_DEMANDS))
    numbers = np.array(list(split), np.int64)
    fillers = np.union1d(hottest[:few], numbers)

    def offer(rounded: Integers) -> None:
        whole = placement.copy()
        whole[numbers] = rounded
        rows, whole[fillers] = whole[fillers], 0
        room = problem.capacity - problem.chunk_bytes @ whole
        fill(problem.part(fillers, room), rows, search.deadline)
        whole[fillers] = rows
        search.offer(whole, search.loads, float(Requests(problem, whole).costs().sum()))

    if not split:
        offer(placement[numbers])
        return
    part = problem.part(numbers, np.maximum(problem.capacity - problem.chunk_bytes @ placement, 0))
    mixtures = _mixtures(part, list(split.values()))
    offer(floor_placement(part, mixtures))
    if not search.is_within(2 * GAP):
        inner = search.within(part, search.deadline)
        # The part is close enough when the whole would be.
        others = Requests(problem, placement).costs()
        inner.bound = search.bound * (1 + 2 * GAP) - float(others.sum() - others[numbers].sum())
        round_patterns(part, mixtures, inner, 0.0)
        offer(inner.placement)


def _mixtures(part: Problem, choices: list[Floats]) -> list[Mixture]:
    """The best mix of each content's own patterns, in which at most one for each cache is split."""
    master = PatternMaster(part, part.capacity)
    for number, (item, patterns) in enumerate(zip(part.items, choices, strict=True)):
        distance = part.distance[item.requesters]
        order = np.argsort(distance, axis=1)
        far = distance[:, item.servers].min(axis=1, keepdims=True)
        ordered = np.minimum(np.take_along_axis(distance, order, axis=1), far)
        steps = np.diff(ordered, axis=1) * np.array(item.rates)[:, None]
        for shares in (np.zeros(len(part.routers)), *patterns):
            # Each step outwards is taken for the chunks that no nearer router has.
            missing = np.maximum(1 - shares[order[:, :-1]].cumsum(axis=1), 0)
            master.add(number, Pattern(float((steps * missing).sum()), shares, None))
    master.solve(np.inf)
    return list(master.solution())
