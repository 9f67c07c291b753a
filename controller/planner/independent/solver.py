"""The `lp` solver under `independent`: find prices, prove the bound, and round."""

import numpy as np

from ndnweave.controller.planner.arrays import Flags, Integers
from ndnweave.controller.planner.independent.bound import lower_bound
from ndnweave.controller.planner.independent.kinds import Kinds
from ndnweave.controller.planner.independent.market import Market
from ndnweave.controller.planner.independent.nearest import Requests
from ndnweave.controller.planner.independent.placing import deal, fill
from ndnweave.controller.planner.independent.sites import Sites
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers.columns import GAP
from ndnweave.controller.planner.solvers.master import PatternMaster
from ndnweave.controller.planner.solvers.patterns import Pattern
from ndnweave.controller.planner.solvers.rounding import Mixture, floor_placement, round_patterns
from ndnweave.controller.planner.solvers.search import Search

_PASSES = 3
"""Proving a bound finds better sites, which may move the prices again."""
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
    market = Market(sites, space)
    for _ in range(_PASSES):
        relaxed = market.settle(GAP / 5, search.after(_PRICES_SHARE))
        priced = lower_bound(sites, market.prices, relaxed * GAP / 4, search.after(_BOUND_SHARE))
        search.offer_bound(priced - float(market.prices @ space))
        before, relaxed = relaxed, market.cost()
        is_close = relaxed <= search.bound * (1 + GAP)
        if is_close or relaxed >= before * (1 - GAP / 10) or search.is_past(_PRICES_SHARE):
            break
    _round(problem, kinds, *deal(problem, kinds, market.mix()), search)
    return relaxed


def _round(
    problem: Problem, kinds: Kinds, placement: Integers, split: dict[int, Flags], search: Search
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
        fill(problem.part(fillers, problem.capacity - problem.chunk_bytes @ whole), rows)
        whole[fillers] = rows
        search.offer(whole, search.loads, float(Requests(problem, whole).costs().sum()))

    if not split:
        offer(placement[numbers])
        return
    part = problem.part(numbers, np.maximum(problem.capacity - problem.chunk_bytes @ placement, 0))
    mixtures = _mixtures(part, list(split.values()))
    offer(floor_placement(part, mixtures))
    if not search.is_within(2 * GAP):
        inner = Search(part)
        inner.deadline = search.deadline
        # The part is close enough when the whole would be.
        others = Requests(problem, placement).costs()
        inner.bound = search.bound * (1 + 2 * GAP) - float(others.sum() - others[numbers].sum())
        round_patterns(part, mixtures, inner, 0.0)
        offer(inner.placement)


def _mixtures(part: Problem, choices: list[Flags]) -> list[Mixture]:
    """The best mix of each content's own patterns, in which at most one for each cache is split."""
    master = PatternMaster(part)
    for number, (item, patterns) in enumerate(zip(part.items, choices, strict=True)):
        distance = part.distance[item.requesters]
        far = distance[:, item.servers].min(axis=1)
        for opened in (np.zeros(len(part.routers), bool), *patterns):
            near = np.minimum(far, distance[:, opened].min(axis=1, initial=np.inf))
            master.add(number, Pattern(float(near @ item.rates), opened.astype(np.float64), None))
    master.solve(np.inf)
    return list(master.solution())
