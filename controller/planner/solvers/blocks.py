"""One content's part of the linear program. Costs are in the content's own `unit`."""

from dataclasses import dataclass, replace

import numpy as np

from ndnweave.controller.planner.problem import Integers, Item, Problem
from ndnweave.controller.planner.solvers.linear import Program


@dataclass(frozen=True)
class Block:
    """The columns are link loads (under multicast only), then flows, draws and placement.

    A draw is what a requester takes from a router: the flow on the paper's virtual link.
    """

    program: Program
    loads: Integers
    draws: Integers
    """The columns of the draws from caches."""
    drawn_from: Integers
    """The router of each."""
    placement: Integers
    caches: Integers
    """The router of each placement column."""


_NONE = np.zeros(0, np.int64)


def delivery(problem: Problem, item: Item) -> Block:
    """Constraints 2 to 6 and 12: each requester draws m chunks, and links carry them."""
    supply = problem.supply(item, problem.most_cached(item))
    return (_multicast if item.multicast else _nearest)(problem, item, supply)


def with_placement(problem: Problem, item: Item) -> Block:
    """`delivery`, and constraints 7 and 8: nobody draws more than a cache holds."""
    block = delivery(problem, item)
    old = block.program
    caches, cache_of_draw = np.unique(block.drawn_from, return_inverse=True)
    placement = len(old.cost) + np.arange(len(caches))
    rows = len(old.row_low) + np.arange(len(block.draws))
    ones = np.ones(len(rows))
    program = Program(
        np.concatenate([old.cost, np.zeros(len(caches))]),
        np.concatenate([old.high, problem.most_cached(item)[caches]]),
        np.concatenate([old.rows, rows, rows]),
        np.concatenate([old.columns, block.draws, placement[cache_of_draw]]),
        np.concatenate([old.values, ones, -ones]),
        np.concatenate([old.row_low, -np.inf * ones]),
        np.concatenate([old.row_high, 0 * ones]),
    )
    return replace(block, program=program, placement=placement, caches=caches)


def _nearest(problem: Problem, item: Item, supply: Integers) -> Block:
    """With nothing shared, a draw costs its distance, and no cache beyond a server is of use."""
    distance = problem.distance[item.requesters]
    server = np.array(item.servers)[distance[:, item.servers].argmin(axis=1)]
    askers = np.arange(len(server))
    asker, cache = np.nonzero((distance < distance[askers, server][:, None]) & (supply > 0))
    rows, routers = np.concatenate([asker, askers]), np.concatenate([cache, server])
    needed = np.full(len(askers), float(item.chunks))
    program = Program(
        distance[rows, routers] * np.array(item.rates)[rows],
        supply[routers].astype(np.float64),
        rows,
        np.arange(len(rows)),
        np.ones(len(rows)),
        needed,
        needed,
    )
    return Block(program, _NONE, np.arange(len(cache)), cache, _NONE, _NONE)


def _multicast(problem: Problem, item: Item, supply: Integers) -> Block:
    routers, links = len(problem.routers), len(problem.links)
    requesters = np.array(item.requesters)
    is_server = np.zeros(routers, bool)
    is_server[item.servers] = True
    # No flow need leave its own requester or enter a server.
    flow_of, link = np.nonzero((problem.tails != requesters[:, None]) & ~is_server[problem.heads])
    draw_of, holder = np.nonzero(np.tile(supply > 0, (len(requesters), 1)))
    flows = links + np.arange(len(link))
    draws = links + len(flows) + np.arange(len(holder))
    balances = len(requesters) * routers
    sharing = balances + np.arange(len(flows))
    entries = [
        (flow_of * routers + problem.heads[link], flows, 1.0),  # flow is conserved (2 to 4)
        (flow_of * routers + problem.tails[link], flows, -1.0),
        (draw_of * routers + holder, draws, 1.0),
        (sharing, flows, 1.0),  # a link carries the largest of the flows (5)
        (sharing, link, -1.0),
    ]
    row_high = np.zeros(balances + len(flows))
    row_high[np.arange(len(requesters)) * routers + requesters] = item.chunks  # (6)
    program = Program(
        np.concatenate([problem.costs, np.zeros(len(flows) + len(draws))]),
        np.concatenate([np.full(links + len(flows), float(item.chunks)), supply[holder]]),
        np.concatenate([rows for rows, _, _ in entries]),
        np.concatenate([columns for _, columns, _ in entries]),
        np.concatenate([np.full(len(rows), value) for rows, _, value in entries]),
        np.concatenate([row_high[:balances], np.full(len(flows), -np.inf)]),
        row_high,
    )
    cached = ~is_server[holder]
    return Block(program, np.arange(links), draws[cached], holder[cached], _NONE, _NONE)
