"""From the master problem's fractions of patterns to whole chunks.

Most contents follow one pattern and need no rounding. For the others there are three ways,
each slower than the one before and tried only while the plan is not close enough.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ndnweave.controller.planner.contents import ContentPlans
from ndnweave.controller.planner.problem import Floats, Integers, Item, Problem
from ndnweave.controller.planner.solvers import linear
from ndnweave.controller.planner.solvers.flows import whole_loads
from ndnweave.controller.planner.solvers.linear import TOLERANCE, OutOfTime, is_whole
from ndnweave.controller.planner.solvers.patterns import Pattern
from ndnweave.controller.planner.solvers.search import Search
from ndnweave.controller.planner.solvers.whole import Whole

_LARGEST_BUNDLE = 8
"""Chunks that are coded together. A pattern that needs more is rounded in another way."""
_BUNDLE_GAP, _BUNDLE_NODES = 5e-4, 50
"""A tenth of the plan's own gap, and a count so that each run gives the same plan."""
_LARGEST_WHOLE = 150_000
"""Variables of the split contents, past which the slowest way is not tried."""

Mixture = Sequence[tuple[Pattern, float]]
"""A content's patterns, each with its number of chunks. The first one caches nothing."""
Outcome = tuple[Integers, list[Floats | None], float]


def round_patterns(
    problem: Problem, mixtures: Sequence[Mixture], search: Search, gap: float
) -> None:
    if not mixtures:
        return
    floors = [_floor(item, mixture) for item, mixture in zip(problem.items, mixtures, strict=True)]
    search.offer(*_total(problem, floors))
    split = [
        number
        for number, (floor, mixture) in enumerate(zip(floors, mixtures, strict=True))
        if any(abs(a - b) > TOLERANCE for (_, a), (_, b) in zip(floor, mixture, strict=True))
    ]
    if not split:
        return
    others = [() if number in split else floor for number, floor in enumerate(floors)]
    placement, loads, cost = _total(problem, others)
    part = problem.part(split, np.maximum(problem.capacity - problem.chunk_bytes @ placement, 0))
    for method in (_in_bundles, _by_largest_remainder, _as_one_model):
        with suppress(OutOfTime):
            search.check()
            if outcome := method(part, [mixtures[number] for number in split], search.deadline):
                placement[split] = outcome[0]
                for number, found in zip(split, outcome[1], strict=True):
                    loads[number] = found
                search.offer(placement, loads, cost + outcome[2])
        if search.is_within(gap):
            return


def floor_placement(problem: Problem, mixtures: Sequence[Mixture]) -> Integers:
    """The placement, rounded down."""
    return np.floor(_placement(problem, mixtures) + TOLERANCE).astype(np.int64)


def _bundle(item: Item, pattern: Pattern) -> int:
    """The fewest chunks for which a pattern is whole; 0 if that takes too many."""
    parts = np.concatenate([pattern.placement, [] if pattern.loads is None else pattern.loads])
    sizes = range(1, min(_LARGEST_BUNDLE, item.chunks) + 1)
    return next((size for size in sizes if is_whole(parts * size)), 0)


def _floor(item: Item, mixture: Mixture) -> Mixture:
    """Round down, and leave the remaining chunks uncached."""
    counts = [
        (amount + TOLERANCE) // size * size if amount and (size := _bundle(item, pattern)) else 0
        for pattern, amount in mixture
    ]
    counts[0] += item.chunks - sum(counts)
    return [(pattern, count) for (pattern, _), count in zip(mixture, counts, strict=True)]


def _placement(problem: Problem, mixtures: Sequence[Mixture]) -> Floats:
    nothing = np.zeros(len(problem.routers))
    return np.array([sum((n * p.placement for p, n in each if n), nothing) for each in mixtures])


def _total(problem: Problem, mixtures: Sequence[Mixture]) -> Outcome:
    loads: list[Floats | None] = []
    cost = 0.0
    for item, mixture in zip(problem.items, mixtures, strict=True):
        parts = [n * pattern.loads for pattern, n in mixture if n and pattern.loads is not None]
        loads.append(np.sum(parts, axis=0) if parts else None)
        cost += sum(n * pattern.cost for pattern, n in mixture) * item.unit
    return _placement(problem, mixtures).round().astype(np.int64), loads, cost


def _in_bundles(part: Problem, mixtures: Sequence[Mixture], deadline: float) -> Outcome:
    """A small integer program for how many chunks follow each pattern."""
    choices = [
        (number, pattern, size)
        for number, mixture in enumerate(mixtures)
        for pattern, _ in mixture
        if (size := _bundle(part.items[number], pattern))
    ]
    owners, sizes = (np.array([choice[at] for choice in choices]) for at in (0, 2))
    chunks, grain = np.array([float(item.chunks) for item in part.items]), part.chunk_bytes.max()
    placements = np.array([pattern.placement for _, pattern, _ in choices])
    space = placements * (sizes * part.chunk_bytes[owners])[:, None]
    columns, caches = np.nonzero(space > TOLERANCE)
    program = linear.Program(
        np.array([p.cost * size * part.items[number].unit for number, p, size in choices]),
        chunks[owners] // sizes,
        np.concatenate([owners, len(chunks) + caches]),
        np.concatenate([np.arange(len(choices)), columns]),
        np.concatenate([sizes, space[columns, caches] / grain]),
        np.concatenate([chunks, np.full(len(part.routers), -np.inf)]),
        np.concatenate([chunks, part.capacity / grain]),
    )
    model = linear.Model(program)
    model.require_whole(np.arange(len(choices)), _BUNDLE_GAP, _BUNDLE_NODES)
    chosen: list[list[tuple[Pattern, float]]] = [[] for _ in mixtures]
    for (number, pattern, size), count in zip(choices, model.solve(deadline).round(), strict=True):
        chosen[number].append((pattern, count * size))
    return _total(part, chosen)


def _by_largest_remainder(part: Problem, mixtures: Sequence[Mixture], deadline: float) -> Outcome:
    """Round the placement itself, and route again."""
    wanted = _placement(part, mixtures)
    placement = np.floor(wanted + TOLERANCE).astype(np.int64)
    room, remainders = part.capacity - part.chunk_bytes @ placement, wanted - placement
    fractional = np.argwhere(remainders > TOLERANCE)
    for number, router in sorted(fractional, key=lambda at: -remainders[*at]):
        if part.chunk_bytes[number] <= room[router]:
            placement[number, router] += 1
            room[router] -= part.chunk_bytes[number]
    loads = [
        whole_loads(part, item, row, None, deadline) if item.multicast else None
        for item, row in zip(part.items, placement, strict=True)
    ]
    return placement, loads, ContentPlans(part, placement, loads).cost


def _as_one_model(part: Problem, mixtures: Sequence[Mixture], deadline: float) -> Outcome | None:
    if part.size > _LARGEST_WHOLE:
        return None
    search = Search(part)
    search.deadline = deadline
    Whole(part).round(search)
    return search.placement, search.loads, search.cost
