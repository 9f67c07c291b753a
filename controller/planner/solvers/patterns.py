"""Patterns: ways to deliver a few chunks of a content. A plan is a sum of them."""

from dataclasses import dataclass

import numpy as np

from ndnweave.controller.planner.problem import Floats, Item, Problem


@dataclass(frozen=True)
class Pattern:
    """All for one chunk. Fractions mean that it takes several chunks, coded together."""

    cost: float
    placement: Floats
    loads: Floats | None


def greedy(problem: Problem, item: Item, opening: Floats) -> Pattern:
    """A good pattern under `shared`. `opening` is what it costs to cache at each router."""
    opening = opening.copy()
    opening[item.servers] = 0
    if not item.requesters:
        return Pattern(0.0, np.zeros(len(opening)), None)
    pattern = _tree(problem, item, opening)
    pattern.placement[item.servers] = 0
    return pattern


def _tree(problem: Problem, item: Item, opening: Floats) -> Pattern:
    """Grow a forest, joining the requester that is cheapest to reach from it or a new cache."""
    waiting = np.array(item.requesters)
    distance = problem.distance[:, waiting]
    via = opening[:, None] + distance
    start, cheapest = via.argmin(axis=0), via.min(axis=0)
    placement, loads = np.zeros(len(opening)), np.zeros(len(problem.links))
    joined: set[int] = set()
    for _ in waiting:
        nearest = int(cheapest.argmin())
        root, added = int(start[nearest]), []
        for link in problem.path(root, int(waiting[nearest])):
            if problem.ends[link][1] in joined:
                break
            loads[link] = 1
            added.append(problem.ends[link][1])
        else:
            if root not in joined:
                placement[root] = 1
                added.append(root)
        joined.update(added)
        cheapest[nearest] = distance[:, nearest] = np.inf
        for router in added:
            nearer = distance[router] < cheapest
            cheapest[nearer], start[nearer] = distance[router, nearer], router
    return Pattern(float(loads @ problem.costs), placement, loads if item.multicast else None)
