"""The paper's NCCM: Lagrangian relaxation of constraint 7, with subgradient steps."""

import numpy as np

from ndnweave.controller.planner.problem import Floats, Integers, Problem
from ndnweave.controller.planner.solvers.blocks import delivery
from ndnweave.controller.planner.solvers.linear import Model
from ndnweave.controller.planner.solvers.search import Search

ITERATIONS = 30  # T
PATIENCE = 10  # T'
CLOSE_ENOUGH = 1e-6  # epsilon*, as a share of the upper bound


def solve(problem: Problem, search: Search) -> None:
    """Algorithm 2.

    There is a multiplier for each draw that a requester could make from a cache. For the other
    triples constraint 7 always holds.
    """
    items = problem.items
    most = np.array([problem.most_cached(item) for item in items])
    blocks = [delivery(problem, item) for item in items]
    relaxed: dict[int, Model] = {}
    fixed: dict[int, Model] = {}
    routed: dict[tuple[int, bytes], tuple[float, Floats | None]] = {}
    multipliers = [np.full(len(block.draws), 1e-5) for block in blocks]  # lambda
    step_scale = 2.0  # eta
    stalled = 0  # t'
    best_bound = -np.inf  # z_LB

    def draw(number: int) -> tuple[float, Floats]:
        """One content of P1: its least cost when draws have prices, and the draws."""
        block, unit = blocks[number], items[number].unit
        if number not in relaxed:
            relaxed[number] = Model(block.program)
        model = relaxed[number]
        model.set_costs(block.draws, block.program.cost[block.draws] + multipliers[number] / unit)
        draws = model.solve(search.deadline)[block.draws]
        return model.bound() * unit, draws

    def deliver(number: int, row: Integers) -> tuple[float, Floats | None]:
        """One content of P with its placement fixed: its cost and its loads."""
        block, item, key = blocks[number], items[number], (number, row.tobytes())
        if key not in routed:
            if number not in fixed:
                fixed[number] = Model(block.program)
            model = fixed[number]
            model.set_limits(block.draws, row[block.drawn_from].astype(np.float64))
            solution = model.solve(search.deadline)
            loads = solution[block.loads] if item.multicast else None
            routed[key] = model.cost_of(solution) * item.unit, loads
        return routed[key]

    for _ in range(1, ITERATIONS):
        pairs, count = zip(blocks, multipliers, strict=True), len(problem.routers)
        values = np.array([np.bincount(b.drawn_from, p, count) for b, p in pairs], float)  # lambda*
        placement, most_value = fill_caches(problem, values, most)  # P2
        if search.cost == np.inf:  # should time run out now, this is better than empty caches
            search.placement = placement
        flow_costs, draws = zip(*map(draw, range(len(items))), strict=True)  # P1
        bound = sum(flow_costs) - most_value
        search.offer_bound(bound)
        costs, loads = zip(*map(deliver, range(len(items)), placement), strict=True)
        search.offer(placement, loads, sum(costs))

        stalled = 0 if bound > best_bound else stalled + 1
        best_bound = max(best_bound, bound)
        gap = search.cost - best_bound
        slopes = [  # gamma
            drawn - row[block.drawn_from]
            for drawn, row, block in zip(draws, placement, blocks, strict=True)
        ]
        norm = sum(float((slope**2).sum()) for slope in slopes)
        if gap <= CLOSE_ENOUGH * search.cost or stalled >= PATIENCE or norm == 0:
            return
        step = step_scale * gap / norm  # s
        pulled = zip(multipliers, slopes, strict=True)
        multipliers = [np.maximum(prices + step * slope, 0) for prices, slope in pulled]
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
