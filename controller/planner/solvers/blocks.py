"""One content's part of the linear program. Costs are in the content's own `unit`."""

from dataclasses import dataclass, field, replace

import numpy as np

from ndnweave.controller.planner.problem import Integers, Item, Problem
from ndnweave.controller.planner.solvers.linear import Program

_NONE: Integers = np.zeros(0, np.int64)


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
    level: Integers = field(default_factory=lambda: _NONE)
    """The column of t, if the content is protected."""


def delivery(problem: Problem, item: Item) -> Block:
    """Constraints 2 to 6 and 12: each requester draws m chunks, and links carry them."""
    supply = problem.supply(item, problem.most_cached(item))
    return (_multicast if item.multicast else _nearest)(problem, item, supply)


def with_placement(problem: Problem, item: Item) -> Block:
    """`delivery`, and constraints 7 and 8: nobody draws more than a cache holds."""
    block = delivery(problem, item)
    old = block.program
    usable = np.flatnonzero(problem.most_cached(item)) if item.protect >= 0 else block.drawn_from
    caches = np.unique(usable)
    cache_of_draw = caches.searchsorted(block.drawn_from)
    placement = len(old.cost) + np.arange(len(caches))
    rows = len(old.row_low) + np.arange(len(block.draws))
    ones = np.ones(len(rows))
    cost, high = np.zeros(len(caches)), problem.most_cached(item)[caches].astype(np.float64)
    columns, values = np.append(block.draws, placement[cache_of_draw]), np.append(ones, -ones)
    more = Program(cost, high, np.tile(rows, 2), columns, values, -np.inf * ones, 0 * ones)
    block = replace(block, program=old.extended(more), placement=placement, caches=caches)
    return _protected(block, item) if item.protect >= 0 else block


def _protected(block: Block, item: Item) -> Block:
    """Σβ - f t - Σu >= m, with u >= β - t at each cache. So the f largest β may go.

    A whole t is at least 1. Without that, the LP would protect a content of one chunk with slivers.
    """
    old, count = block.program, len(block.caches)
    level = np.array([len(old.cost)])
    excess, rows = level + 1 + np.arange(count), len(old.row_low) + np.arange(count)
    last, ones = np.full(2 * count + 1, len(old.row_low) + count), np.ones(count)
    columns = excess, block.placement, level.repeat(count), block.placement, excess, level
    more = Program(
        np.zeros(count + 1),
        np.full(count + 1, float(item.chunks)),
        np.concatenate([rows, rows, rows, last, last[:1] + 1]),
        np.concatenate([*columns, level]),
        np.concatenate([ones, -ones, ones, ones, -ones, [-item.protect, 1]]),
        np.append(0 * ones, [item.chunks, 1]),
        np.full(count + 2, np.inf),
    )
    return replace(block, program=old.extended(more), level=level)


def _nearest(problem: Problem, item: Item, supply: Integers) -> Block:
    """With nothing shared, a draw costs its distance, and no cache beyond a server is of use."""
    distance = problem.distance[item.requesters]
    server = np.array(item.servers)[distance[:, item.servers].argmin(axis=1)]
    askers = np.arange(len(server))
    asker, cache = np.nonzero((distance < distance[askers, server][:, None]) & (supply > 0))
    rows, routers = np.concatenate([asker, askers]), np.concatenate([cache, server])
    needed = np.full(len(askers), float(item.chunks))
    cost = distance[rows, routers] * np.array(item.rates)[rows]
    entries = rows, np.arange(len(rows)), np.ones(len(rows))
    program = Program(cost, supply[routers].astype(np.float64), *entries, needed, needed)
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
