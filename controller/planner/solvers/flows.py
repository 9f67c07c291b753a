"""Whole flows for requesters that share links, under a placement."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ndnweave.controller.planner.problem import Floats, Integers, Item, Problem
from ndnweave.controller.planner.result import ContentPlan, Loads
from ndnweave.controller.planner.solvers.blocks import delivery
from ndnweave.controller.planner.solvers.linear import TOLERANCE, Model, OutOfTime, is_whole
from ndnweave.controller.planner.solvers.patterns import greedy
from ndnweave.controller.planner.solvers.search import Search

_BRANCH_NODES = 200
"""Bounds the search for whole loads, by a count so that each run gives the same plan."""

Flow = tuple[Counter[int], Counter[int]]
"""A requester's chunks on each link, and from each holder."""


def route_all(
    problem: Problem, placement: Integers, loads: Sequence[Floats | None] | None, deadline: float
) -> dict[int, ContentPlan]:
    """Each multicast content's plan, by its number. Contents that are alike share one."""
    plans, known = {}, dict[object, ContentPlan]()
    for number, item in enumerate(problem.items if problem.objective == "shared" else ()):
        if item.multicast:
            rows, own = placement[number], loads[number] if loads else None
            ends = tuple(item.servers), tuple(item.requesters), tuple(item.at_servers)
            key = ends, item.chunks, item.chunk_bytes, rows.tobytes(), own is None or own.tobytes()
            if key not in known:
                known[key] = route(problem, item, rows, own, deadline)
            plans[number] = known[key]
    return plans


def route(
    problem: Problem, item: Item, placement: Integers, loads: Floats | None, deadline: float
) -> ContentPlan:
    """The cheapest whole flows that time allows. Chunks that nobody draws are not placed."""
    supply = problem.supply(item, placement)
    whole = whole_loads(problem, item, placement, loads, deadline)
    flows = {k: _within(problem, item, supply, whole, k) for k in item.requesters}
    flows |= {k: (Counter(), Counter({k: item.chunks})) for k in item.at_servers}
    links: Counter[int] = Counter()
    drawn: Counter[int] = Counter()
    for carried, draws in flows.values():
        links |= carried
        drawn |= draws
    cost = sum(n * problem.costs[link] for link, n in links.items())

    def named(chunks: Counter[int]) -> Loads:
        return {problem.links[link]: n for link, n in sorted(chunks.items()) if n}

    routers = problem.routers
    return ContentPlan(
        cost=float(cost) * item.chunk_bytes / 1e6,
        placement={routers[at]: n for at, n in sorted(drawn.items()) if placement[at]},
        links=named(links),
        flows={routers[k]: named(carried) for k, (carried, _) in flows.items()},
        draws={routers[k]: {routers[at]: n for at, n in f[1].items()} for k, f in flows.items()},
    )


def settle(problem: Problem, search: Search) -> None:
    """Make the loads of the best plan whole, so that its cost is one that can be had."""
    for number, loads in enumerate(search.loads):
        if loads is not None and not is_whole(loads):
            item = problem.items[number]
            whole = whole_loads(problem, item, search.placement[number], loads, search.deadline)
            search.cost += float((whole - loads) @ problem.costs) * item.unit
            search.loads[number] = whole


def whole_loads(
    problem: Problem, item: Item, placement: Integers, known: Floats | None, deadline: float
) -> Floats:
    """Link loads for a multicast content. `known` are the best loads if fractions are allowed."""
    with suppress(OutOfTime):
        if (known is None or not is_whole(known)) and time.monotonic() < deadline:
            block = delivery(problem, item)
            model = Model(block.program)
            model.set_limits(block.draws, placement[block.drawn_from].astype(np.float64))
            if known is None:
                known = model.solve(deadline)[block.loads]
            if not is_whole(known):
                model.require_whole(block.loads, 0.0, _BRANCH_NODES)
                known = model.solve(deadline)[block.loads]
    if known is None:  # no time for an LP: a forest for each chunk, from the caches that have it
        known = np.zeros(len(problem.links))
        levels = np.unique([0, *placement, item.chunks])
        for level, count in zip(levels, np.diff(levels), strict=False):
            forest = greedy(problem, item, np.where(placement > level, 0, np.inf)).loads
            known += count * (0 if forest is None else forest)
    return np.ceil(known - TOLERANCE)


def _within(problem: Problem, item: Item, supply: Integers, loads: Floats, requester: int) -> Flow:
    """A flow of m chunks within the loads, by shortest augmenting paths."""
    into: dict[int, list[tuple[int, int, int]]] = {}
    for link in np.flatnonzero(loads).tolist():
        tail, head = problem.ends[link]
        into.setdefault(head, []).append((tail, link, 1))
        into.setdefault(tail, []).insert(0, (head, link, -1))  # undoing flow comes first
    carried: Counter[int] = Counter()
    draws: Counter[int] = Counter()
    needed = item.chunks
    while needed:
        reached, queue = {requester: (needed, requester, 0, 0)}, [requester]
        for router in queue:
            if draws[router] < supply[router]:
                break
            for sender, link, sign in into.get(router, ()):
                room = int(loads[link]) - carried[link] if sign > 0 else carried[link]
                if room and sender not in reached:
                    reached[sender] = min(room, reached[router][0]), router, link, sign
                    queue.append(sender)
        else:
            raise AssertionError(f"the loads do not carry {item.name}")
        amount = min(reached[router][0], int(supply[router]) - draws[router])
        draws[router] += amount
        needed -= amount
        while router != requester:
            _, router, link, sign = reached[router]
            carried[link] += sign * amount
    return carried, draws
