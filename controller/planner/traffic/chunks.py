"""Whole chunks on paths: what rounding leaves is placed, and then moved off the busiest links."""

import heapq
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ndnweave.controller.planner.arrays import Floats, Integers
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.traffic.routes import Path, Routes

_BETTER = 1 - 1e-9
"""Less may be a rounding error, and moves could go round in circles."""
_MOST_MOVES, _TRIES = 5_000, 300
"""Bound the work by counts, so that each run gives the same plan: moves in all, and draws that
are tried for one."""


class Draws:
    """The paths of some demands, which may change, beside those of all others."""

    def __init__(
        self, problem: Problem, placement: Integers, routes: Routes, demands: Integers
    ) -> None:
        """The `demands` may lack chunks. They are numbered here as they come, heaviest first."""
        self._problem, self._demands, self._bandwidths = (
            problem,
            demands,
            problem.bandwidths.tolist(),
        )
        owners = problem.each_demand(np.arange(len(placement)))[demands]
        contents, self._owners = np.unique(owners, return_inverse=True)
        is_server = problem.serves[problem.served_by[contents]]
        supply = np.where(is_server, problem.chunks[contents, None], placement[contents])
        self._supply, self._chunks = supply.tolist(), problem.chunks[owners].tolist()
        self._volumes, self._costs = problem.chunk_volumes[demands].tolist(), problem.costs.tolist()
        self._into: list[list[tuple[int, int]]] = [[] for _ in problem.routers]
        for link, (tail, head) in enumerate(problem.ends):
            self._into[head].append((link, tail))
        self._paths: list[dict[Path, int]] = [{} for _ in demands]
        self._drawn = [Counter[int]() for _ in demands]
        self._users: list[dict[tuple[int, Path], None]] = [{} for _ in problem.links]
        own, self._others = routes.split(demands)
        self._loads: list[float] = self._others.link_bytes.tolist()
        numbers = {demand: at for at, demand in enumerate(demands.tolist())}
        for demand, path, chunks in own:
            self._take(numbers[demand], path, chunks)

    def routes(self) -> Routes:
        each = zip(self._demands.tolist(), self._paths, strict=True)
        own = [(demand, *draw) for demand, paths in each for draw in paths.items()]
        return Routes.joined(self._problem, [self._others, Routes.listed(self._problem, own)])

    def utilisations(self) -> Floats:
        shares: Floats = np.array(self._loads) / self._problem.bandwidths
        return shares

    def _take(self, demand: int, path: Path, chunks: int) -> None:
        """As many of them as the demand lacks, and the holder has."""
        spare = self._supply[self._owners[demand]][path.holder] - self._drawn[demand][path.holder]
        if (chunks := min(chunks, spare, self._lacking(demand))) > 0:
            self._change(demand, path, chunks)

    def complete(self, limit: float, deadline: float) -> None:
        """Each chunk that is lacking takes the cheapest path with room, or else the least full."""
        for demand in range(len(self._paths)):
            while lacking := self._lacking(demand):
                path = self._cheapest(demand, limit) or self._least_full(demand)
                self._take(
                    demand, path, lacking if time.monotonic() >= deadline else -(-lacking // 8)
                )

    def relieve(self, target: float, deadline: float) -> None:
        """Until no link is past `target`, or no chunk can leave the busiest."""
        for _ in range(_MOST_MOVES):
            link = int((shares := self.utilisations()).argmax())
            if shares[link] <= target or time.monotonic() >= deadline:
                return
            excess = (shares[link] - target) * self._bandwidths[link]
            users = sorted(self._users[link], key=lambda user: abs(self._volumes[user[0]] - excess))
            if not any(self._move(*user, target, shares[link]) for user in users[:_TRIES]):
                return

    def cheapen(self, limit: float, deadline: float) -> None:
        """Chunks take cheaper paths where those have room."""
        for demand, path in list(self._detours()):
            while path in self._paths[demand] and time.monotonic() < deadline:
                self._change(demand, path, -1)
                other = self._cheapest(demand, limit)
                is_cheaper = other and self._cost(other) < self._cost(path) * _BETTER
                self._change(demand, other if other and is_cheaper else path, 1)
                if not is_cheaper:
                    break

    def _detours(self) -> Iterator[tuple[int, Path]]:
        for demand in range(len(self._paths)):
            yield from ((demand, path) for path in self._paths[demand] if path.links)

    def _move(self, demand: int, path: Path, target: float, highest: float) -> bool:
        self._change(demand, path, -1)
        other = self._cheapest(demand, target) or self._least_full(demand)
        is_better = self._fullest(other.links, self._volumes[demand]) < highest * _BETTER
        self._change(demand, other if is_better else path, 1)
        return is_better

    def _change(self, demand: int, path: Path, chunks: int) -> None:
        paths = self._paths[demand]
        paths[path] = paths.get(path, 0) + chunks
        self._drawn[demand][path.holder] += chunks
        for link in path.links:
            self._loads[link] += chunks * self._volumes[demand]
            self._users[link][demand, path] = None
        if not paths[path]:
            del paths[path]
            for link in path.links:
                del self._users[link][demand, path]

    def _lacking(self, demand: int) -> int:
        return int(self._chunks[demand] - self._drawn[demand].total())

    def _cost(self, path: Path) -> float:
        return float(sum(self._costs[link] for link in path.links))

    def _fullest(self, links: tuple[int, ...], more: float) -> float:
        return max(((self._loads[at] + more) / self._bandwidths[at] for at in links), default=0)

    def _least_full(self, demand: int) -> Path:
        widest = self._search(demand, np.inf, by_cost=False)
        assert widest, "a server can be reached"
        return self._cheapest(demand, self._fullest(widest.links, self._volumes[demand])) or widest

    def _cheapest(self, demand: int, limit: float) -> Path | None:
        return self._search(demand, limit, by_cost=True)

    def _search(self, demand: int, limit: float, *, by_cost: bool) -> Path | None:
        """Dijkstra's, from the requester to any holder with a row to spare."""
        supply, drawn, more = (
            self._supply[self._owners[demand]],
            self._drawn[demand],
            self._volumes[demand],
        )
        waiting: list[tuple[float, int, tuple[int, ...]]] = [
            (0, self._problem.askers.item(self._demands[demand]), ())
        ]
        seen = set[int]()
        while waiting:
            length, router, links = heapq.heappop(waiting)
            if router in seen:
                continue
            if supply[router] > drawn[router]:
                return Path(router, links)
            seen.add(router)
            for link, tail in self._into[router]:
                share = (self._loads[link] + more) / self._bandwidths[link]
                if tail not in seen and share * _BETTER <= limit:
                    further = length + self._costs[link] if by_cost else max(length, share)
                    heapq.heappush(waiting, (further, tail, (link, *links)))
        return None
