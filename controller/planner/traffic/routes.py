"""Explicit routes: the path of each chunk that each demand draws."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ndnweave.controller.planner.arrays import Floats, Integers, offsets
from ndnweave.controller.planner.independent.nearest import Delivery, Requests
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.result import Loads


class Path(NamedTuple):
    """From a holder to a requester, with its links in any order: none if those are one router."""

    holder: int
    links: tuple[int, ...]


def _incidence(paths: list[Path], links: int) -> sparse.csr_array:
    """Path by link."""
    entries = np.array([link for path in paths for link in path.links], np.int64)
    starts = offsets(np.array([len(path.links) for path in paths], np.int64))
    return sparse.csr_array((np.ones(len(entries)), entries, starts), (len(paths), links))


class Routes:
    """Demand `demands[i]` draws `chunks[i]` over `paths[taken[i]]`."""

    def __init__(
        self,
        problem: Problem,
        paths: list[Path],
        demands: Integers,
        taken: Integers,
        chunks: Integers,
    ) -> None:
        order = np.argsort(demands, kind="stable")
        self._problem, self._paths = problem, paths
        self._demands, self._taken, self._chunks = demands[order], taken[order], chunks[order]
        self._starts = self._demands.searchsorted(problem.starts)
        self._volumes = problem.chunk_volumes[self._demands] * self._chunks
        self._incidence = _incidence(paths, len(problem.links))

    @classmethod
    def nearest(
        cls,
        problem: Problem,
        placement: Integers,
        lengths: Floats | None = None,
        shares: Floats | None = None,
    ) -> "Routes":
        """From the nearest holders, by cost or by `lengths`. With `shares`, only so much of
        each demand, rounded down."""
        priced = problem if lengths is None else problem.with_lengths(lengths)
        routers, steps = len(problem.routers), priced.steps if lengths is None else priced.steps_to
        demands, holders, chunks = Requests(priced, placement).each_draw()
        if shares is not None:
            chunks = (chunks * shares[demands] + 1e-6).astype(np.int64)
            demands, holders, chunks = (each[chunks > 0] for each in (demands, holders, chunks))
        pairs, taken = np.unique(holders * routers + problem.askers[demands], return_inverse=True)
        found: list[list[int]] = [[] for _ in pairs]
        for which, links in steps(*np.divmod(pairs, routers)):
            for at, link in zip(which.tolist(), links.tolist(), strict=True):
                found[at].append(link)
        paths = list(map(Path, (pairs // routers).tolist(), map(tuple, found)))
        return cls(problem, paths, demands, taken, chunks)

    @classmethod
    def joined(cls, problem: Problem, parts: list["Routes"]) -> "Routes":
        firsts = offsets(np.array([len(part._paths) for part in parts]))
        return cls(
            problem,
            [path for part in parts for path in part._paths],
            np.concatenate([part._demands for part in parts]),
            np.concatenate([part._taken + at for part, at in zip(parts, firsts, strict=False)]),
            np.concatenate([part._chunks for part in parts]),
        )

    @classmethod
    def listed(cls, problem: Problem, draws: list[tuple[int, Path, int]]) -> "Routes":
        """Each is a demand, a path and its chunks."""
        demands, paths, chunks = zip(*draws, strict=True)
        return cls(problem, list(paths), np.array(demands), np.arange(len(paths)), np.array(chunks))

    def split(self, demands: Integers) -> tuple[Iterator[tuple[int, Path, int]], "Routes"]:
        """The draws of some demands, and the routes of all others."""
        is_in, columns = np.isin(self._demands, demands), (self._demands, self._taken, self._chunks)
        found = zip(*(column[is_in].tolist() for column in columns), strict=True)
        others = Routes(self._problem, self._paths, *(column[~is_in] for column in columns))
        return ((demand, self._paths[at], chunks) for demand, at, chunks in found), others

    @cached_property
    def link_bytes(self) -> Floats:
        """On each link, at the demand's rates."""
        carried: Floats = (
            np.bincount(self._taken, self._volumes, len(self._paths)) @ self._incidence
        )
        return carried

    def costs(self) -> Floats:
        """For each content."""
        each = (self._incidence @ self._problem.costs)[self._taken] * self._volumes / 1e6
        costs: Floats = np.add.reduceat(each, self._starts[:-1])
        return costs

    def of(self, number: int) -> Delivery:
        """Chunks that nobody draws are not placed."""
        problem, entries = self._problem, slice(*self._starts[number : number + 2])
        routers, servers = problem.routers, problem.server_sets[problem.served_by[number]]
        flows: dict[str, Loads] = {}
        draws: dict[str, dict[str, int]] = {}
        links, drawn = Counter[int](), Counter[int]()
        columns = (
            problem.askers[self._demands[entries]],
            self._taken[entries],
            self._chunks[entries],
        )
        for asker, taken, chunks in zip(*(column.tolist() for column in columns), strict=True):
            holder, path = self._paths[taken]
            flow, draw = flows.setdefault(routers[asker], {}), draws.setdefault(routers[asker], {})
            draw[routers[holder]] = total = draw.get(routers[holder], 0) + chunks
            drawn[holder] = max(drawn[holder], total)
            for link in path:
                flow[problem.links[link]] = flow.get(problem.links[link], 0) + chunks
                links[link] += chunks
        placement = {routers[at]: drawn[at] for at in sorted(drawn) if at not in servers}
        return placement, {problem.links[at]: links[at] for at in sorted(links)}, flows, draws
