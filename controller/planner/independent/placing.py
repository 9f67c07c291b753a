"""From a mix of kinds to whole chunks of contents."""

import heapq
import time
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ndnweave.controller.planner.arrays import Floats, Integers, alike, batches, spans
from ndnweave.controller.planner.independent.kinds import Kinds
from ndnweave.controller.planner.independent.nearest import Requests
from ndnweave.controller.planner.independent.relaxation import Mix
from ndnweave.controller.planner.problem import Problem


def deal(problem: Problem, kinds: Kinds, mix: Mix) -> tuple[Integers, dict[int, Floats]]:
    """Lay each band's contents along its patterns, the hottest on the nearest.

    Returns the placement of those that lie on one pattern, and the patterns of the others.
    """
    bands = kinds.band[mix.kinds]
    first, same = alike(bands, *mix.shares.view(np.uint64).T)
    heat = kinds.heat[mix.kinds[first]]
    order = np.lexsort((mix.costs[first] / np.where(heat > 0, heat, 1), bands[first]))
    patterns = mix.shares[first[order]]
    ends = _ends(bands[first[order]], np.bincount(same, mix.megabytes).astype(float)[order])[1]

    contents = np.lexsort((-kinds.content_heat, kinds.content_band))
    sizes = (problem.chunks * problem.chunk_bytes).astype(np.float64)
    band = kinds.content_band[contents]
    start, end = _ends(band, sizes[contents])
    margin = (end - start) * 1e-4
    lowest, highest = np.searchsorted(bands[first[order]], [band, band + 1])
    low = np.searchsorted(ends, start + margin).clip(lowest, highest - 1)
    high = np.searchsorted(ends, end - margin).clip(lowest, highest - 1)
    placement = np.zeros((len(contents), len(problem.routers)), np.int64)
    whole = np.flatnonzero((low == high) & (patterns.sum(axis=1) > 0)[low])
    rows = patterns[low[whole]] * problem.chunks[contents[whole], None]
    placement[contents[whole]] = rows.round()
    split = np.flatnonzero(low < high)
    return placement, {int(contents[at]): patterns[low[at] : high[at] + 1] for at in split}


def _ends(bands: Integers, sizes: Floats) -> tuple[Floats, Floats]:
    """Where things start and end, if those of band b, which are adjacent, fill b to b + 1."""
    shares = sizes / np.bincount(bands, sizes)[bands]
    ends = np.cumsum(shares)
    ends += bands - (ends - shares)[np.searchsorted(bands, bands)]
    return ends - shares, ends


def fill(problem: Problem, placement: Integers, deadline: float) -> None:
    """Fill the room that is left, always with the chunk that saves the most for each byte."""
    room = problem.capacity - problem.chunk_bytes @ placement
    if room.max() < problem.chunk_bytes.min() or time.monotonic() >= deadline:
        return
    best = np.zeros(len(placement))
    for batch, savings in next_savings(problem, placement):
        best[batch] = (savings * (problem.chunk_bytes[batch, None] <= room)).max(axis=1)
    # Savings only fall, so one that is still the largest when worked out again is the best.
    waiting = [(-saving, number) for number, saving in enumerate(best.tolist()) if saving > 0]
    heapq.heapify(waiting)
    most = room.max()
    while waiting and time.monotonic() < deadline:
        number = heapq.heappop(waiting)[1]
        if (size := problem.chunk_bytes[number]) > most:
            continue
        savings = margin(problem, number, placement[number])[0] * (size <= room)
        if (saving := savings[router := savings.argmax()]) <= 0:
            continue
        if not waiting or saving >= -waiting[0][0]:
            placement[number, router] += 1
            room[router] -= size
            most = room.max()
        heapq.heappush(waiting, (-saving, number))


def next_savings(problem: Problem, placement: Integers) -> Iterator[tuple[Integers, Floats]]:
    """Batches of contents, with what a megabyte of one more chunk would save at each router."""
    farthest = Requests(problem, placement).farthest()
    for batch in batches(problem.starts, np.arange(len(placement)), len(problem.routers)):
        demands, starts = spans(problem.starts, batch)
        nearer = np.maximum(farthest[demands, None] - problem.distance[problem.askers[demands]], 0)
        rates = sparse.csr_array((problem.rates[demands], np.arange(len(demands)), starts))
        yield batch, rates @ nearer


def margin(
    problem: Problem, number: int, placement: Integers, *, is_loss: bool = False
) -> tuple[Floats, int]:
    """What a megabyte of a content's next chunk would save at each router, or of its last chunk
    lose; and for how many chunks that holds."""
    demands = slice(problem.starts[number], problem.starts[number + 1])
    askers, supply, order = problem.askers[demands], placement.copy(), problem.by_rank
    needed = int(problem.chunks[number]) + is_loss
    supply[problem.server_sets[problem.served_by[number]]] = 2 * needed
    ordered = supply[order[askers]]
    reached = ordered.cumsum(axis=1)
    each, last = np.arange(len(askers)), (reached >= needed).argmax(axis=1)
    beyond = reached[each, last] - needed
    alike = beyond + 1 if is_loss else ordered[each, last] - beyond
    farthest = problem.distance[askers, order[askers, last]]
    nearer = np.maximum(farthest[:, None] - problem.distance[askers], 0)
    return problem.rates[demands] @ nearer, int(alike.min())
