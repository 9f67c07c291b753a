"""Lays each requester's paths on the units of each link's load."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from ndnweave.controller.planner.result import ContentPlan, Loads

_NEW, _MIX = 1, 1000  # what the choice of units tries to avoid


@dataclass(eq=False)
class Unit:
    """One chunk's worth of a link, or (with no `sender`) of a cache or a server."""

    sender: str | None
    router: str
    predecessors: list["Unit"] = field(default_factory=list)

    def depends_on(self, other: "Unit") -> bool:
        seen, stack = {self}, [self]
        while stack:
            fresh = [unit for unit in stack.pop().predecessors if unit not in seen]
            seen.update(fresh)
            stack += fresh
        return other in seen


def lay_apart(plan: ContentPlan, chunks: int) -> dict[str, list[list[Unit]]]:
    """Paths for requesters that share no transfer. Every unit is a relay, so none mixes."""
    units: dict[tuple[Unit | int, str], Unit] = {}
    laid: dict[str, list[list[Unit]]] = {}
    for requester, flow in plan.flows.items():
        drawn: Counter[str] = Counter()
        laid[requester] = []
        for holder, *routers in _paths(flow, requester, chunks):
            path = [units.setdefault((drawn[holder], holder), Unit(None, holder))]
            drawn[holder] += 1
            for router in routers:
                before = path[-1]
                unit = Unit(before.router, router, [before])
                path.append(units.setdefault((before, router), unit))
            laid[requester].append(path)
    return laid


def lay(plan: ContentPlan, servers: Collection[str], chunks: int) -> dict[str, list[list[Unit]]]:
    """For each requester, m paths that share no unit. No unit depends on itself."""
    supply = plan.placement | dict.fromkeys(servers, chunks)
    units: dict[tuple[str | None, str], list[Unit]] = {}
    for router, count in supply.items():
        units[None, router] = [Unit(None, router) for _ in range(count)]
    for link, count in plan.links.items():
        units[link] = [Unit(*link) for _ in range(count)]

    laid: dict[str, list[list[Unit]]] = {}
    for requester, flow in plan.flows.items():
        taken: set[Unit] = set()
        laid[requester] = []
        for routers in _paths(flow, requester, chunks):
            steps = [units[None, routers[0]], *(units[link] for link in pairwise(routers))]
            free = [[unit for unit in step if unit not in taken] for step in steps]
            path = _connect(_choose(free), free)
            taken.update(path)
            laid[requester].append(path)
    return laid


def _paths(flow: Loads, requester: str, chunks: int) -> Iterator[list[str]]:
    """Split a flow into paths of one chunk, from a holder to the requester."""
    left = Counter(flow)
    for _ in range(chunks):
        path = [requester]
        while link := next((link for link in left if link[1] == path[-1] and left[link]), None):
            left[link] -= 1
            if link[0] in path:  # a cycle, on links that cost nothing
                del path[path.index(link[0]) :]
            path.append(link[0])
        yield path[::-1]


def _choose(free: list[list[Unit]]) -> list[Unit]:
    """A unit for each step, with the fewest new mixes and then the fewest new units."""
    best = {unit: (0, [unit]) for unit in free[0]}
    for step in free[1:]:
        cheapest, cheapest_path = min(best.values(), key=lambda choice: choice[0])
        reached = {}
        for unit in step:
            choices = [best[before] for before in unit.predecessors if before in best]
            choices.append((cheapest + (_MIX if unit.predecessors else _NEW), cheapest_path))
            cost, path = min(choices, key=lambda choice: choice[0])
            reached[unit] = cost, [*path, unit]
        best = reached
    return min(best.values(), key=lambda choice: choice[0])[1]


def _connect(chosen: list[Unit], free: list[list[Unit]]) -> list[Unit]:
    """Join the units. Where that would close a cycle, take another unit, or one extra."""
    path = chosen[:1]
    for wanted, others in zip(chosen[1:], free[1:], strict=True):
        before = path[-1]
        if before in wanted.predecessors:
            path.append(wanted)
            continue
        usable = (u for u in (wanted, *others) if not u.predecessors or not before.depends_on(u))
        unit = next(usable, None) or Unit(wanted.sender, wanted.router)
        if before not in unit.predecessors:
            unit.predecessors.append(before)
        path.append(unit)
    return path
