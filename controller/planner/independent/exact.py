"""Exact pricing, for the few kinds whose sites stay far from their bound.

The best placement of such a kind may spread its m chunks over several caches, which local search
does not try, or may cost more than any bound from the LP. A small integer program settles both.
"""

from dataclasses import dataclass, replace

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.independent.kinds import Kinds
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers.blocks import with_placement
from ndnweave.controller.planner.solvers.linear import Model

_MOST_VARIABLES = 50_000
"""Of all the kinds that are priced exactly at one set of prices."""
_GAP, _NODES = 2e-4, 50
"""Well below the plan's own gap, and a count so that each run gives the same plan."""
_COST_TOLERANCE = 1e-7
"""HiGHS's own, for dual feasibility."""


@dataclass(frozen=True)
class Exact:
    """All for one megabyte."""

    shares: Floats
    """Of the m chunks, at each router."""
    cost: float
    """On links."""
    bound: float
    """On the cost of any placement, with its cache space."""


def stubborn(problem: Problem, kinds: Kinds, gaps: Floats, slack: float) -> Integers:
    """The kinds with the largest gaps, as few as leave `slack` to all others."""
    order = np.argsort(gaps)
    order = order[np.cumsum(gaps[order]) > slack][::-1]
    order = order[kinds.has_one_m[order]]
    variables = np.cumsum(np.diff(kinds.starts)[order]) * len(problem.routers)
    chosen: Integers = order[variables <= _MOST_VARIABLES]
    return chosen


def price_exactly(
    problem: Problem, kinds: Kinds, number: int, prices: Floats, deadline: float
) -> Exact:
    demands = slice(kinds.starts[number], kinds.starts[number + 1])
    askers, rates = kinds.askers[demands].tolist(), kinds.rates[demands].tolist()
    item = replace(problem.item(kinds.examples[number]), requesters=askers, rates=rates)
    block = with_placement(problem, item)
    model = Model(block.program)
    model.set_costs(block.placement, prices[block.caches])
    limited = np.concatenate([block.draws, block.placement])  # others of the kind may be smaller
    model.set_limits(limited, np.full(len(limited), float(item.chunks)))
    model.require_whole(block.placement, _GAP, _NODES)
    solution = model.solve(deadline)
    shares = np.zeros(len(prices))
    shares[block.caches] = solution[block.placement].round() / item.chunks
    cost = float(block.program.cost @ solution) / item.chunks
    # HiGHS may overlook, in each variable, a cost below its tolerance of the largest.
    largest = max(block.program.cost.max(), prices[block.caches].max(initial=0))
    overlooked = _COST_TOLERANCE * float(largest) * len(solution)
    return Exact(shares, cost, model.integer_bound() / item.chunks - overlooked)
