"""The paper's NCCM: Lagrangian relaxation of constraint 7, with subgradient steps."""

import numpy as np

from ndnweave.controller.planner.multicast import Multicast
from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.search import Search

ITERATIONS = 30  # T
PATIENCE = 10  # T'
CLOSE_ENOUGH = 1e-6  # epsilon*, as a share of the upper bound


def solve(problem: Problem, search: Search) -> None:
    """Algorithm 2.

    Only requesters have multipliers, and only for routers that can cache the content. For the
    other triples constraint 7 always holds.
    """
    items = problem.items
    most = np.array([problem.most_cached(item) for item in items])
    relaxed = [Multicast(problem, item) for item in items]
    fixed = [Multicast(problem, item) for item in items]
    routed: dict[tuple[int, bytes], float] = {}
    multipliers = [  # lambda
        np.tile(1e-5 * (limit > 0), (len(item.requesters), 1))
        for item, limit in zip(items, most, strict=True)
    ]
    step_scale = 2.0  # eta
    stalled = 0  # t'
    best_bound = -np.inf  # z_LB

    for _ in range(1, ITERATIONS):
        flow_costs, draws = [], []
        for model, prices in zip(relaxed, multipliers, strict=True):  # P1
            search.check()
            cost, drawn = model.priced(prices)
            flow_costs.append(cost)
            draws.append(drawn)
        values = np.array([prices.sum(axis=0) for prices in multipliers])  # lambda*
        placement, most_value = fill_caches(problem, values, most)  # P2
        bound = sum(flow_costs) - most_value
        search.offer_bound(bound)

        keys = [(number, row.tobytes()) for number, row in enumerate(placement)]
        for key, model, row in zip(keys, fixed, placement, strict=True):
            if key not in routed:
                search.check()
                model.place(row)
                routed[key] = model.cost()
        search.offer(placement, sum(routed[key] for key in keys))

        stalled = 0 if bound > best_bound else stalled + 1
        best_bound = max(best_bound, bound)
        gap = search.cost - best_bound
        slopes = [  # gamma
            (drawn - row) * (limit > 0)
            for drawn, row, limit in zip(draws, placement, most, strict=True)
        ]
        norm = sum(float((slope**2).sum()) for slope in slopes)
        if gap <= CLOSE_ENOUGH * search.cost or stalled >= PATIENCE or norm == 0:
            return
        step = step_scale * gap / norm  # s
        multipliers = [
            np.maximum(prices + step * slope, 0)
            for prices, slope in zip(multipliers, slopes, strict=True)
        ]
        if stalled >= 3:
            step_scale /= 2


def fill_caches(problem: Problem, values: Floats, most: Integers) -> tuple[Integers, float]:
    """Algorithm 1 at every router: cache the chunks of most value for each byte.

    `values` and `most` are content by router. Also returns the most value that the caches could
    hold. With unequal chunks the greedy choice may fall short of that, so it is taken from the
    fractional knapsack, which keeps the lower bound a bound.
    """
    sizes = problem.chunk_bytes
    placement = np.zeros_like(most)
    most_value = 0.0
    for router in np.flatnonzero(problem.capacity):
        room = fractional_room = int(problem.capacity[router])
        # Ties go to the content cached least so far, or all routers would choose alike for ever.
        for item in np.lexsort((placement.sum(axis=1), -values[:, router] / sizes)):
            size, limit = int(sizes[item]), int(most[item, router])
            placement[item, router] = whole = min(limit, room // size)
            room -= whole * size
            share = min(limit * size, fractional_room)
            most_value += float(values[item, router]) * share / size
            fractional_room -= share
            if not room:
                break
    return placement, most_value
