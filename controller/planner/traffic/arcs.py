"""The integer program of placement and routes within bandwidths, with a flow for each demand."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ndnweave.controller.planner.arrays import Integers
from ndnweave.controller.planner.problem import Problem
from ndnweave.controller.planner.solvers.linear import Model, Program
from ndnweave.controller.planner.traffic.routes import Path, Routes


class ArcModel:
    """Its columns are the highest utilisation, flows, draws, rows, and protection's t and u."""

    def __init__(self, problem: Problem, unit: float, fixed: Integers | None) -> None:
        """`unit` is about the utilisation to expect. With `fixed`, that is the placement."""
        self._problem, self._unit = problem, unit
        constraints = list(_constraints(problem, unit))
        rows = [[*blocks, *[None] * (6 - len(blocks))] for blocks, *_ in constraints]
        matrix = sparse.coo_array(sparse.block_array(rows))
        high = np.concatenate([np.ravel(most) for _, most, _ in constraints]).astype(float)
        is_equal = np.concatenate([np.full(np.size(most), is_so) for _, most, is_so in constraints])
        chunks, routers = problem.each_demand(problem.chunks), len(problem.routers)
        limits: list[Any] = [[np.inf], chunks.repeat(len(problem.links)), chunks.repeat(routers)]
        limits += np.ravel([*map(problem.most_cached, problem.items)]), problem.chunks
        limits.append(problem.chunks.repeat(routers))
        ends = np.cumsum([len(part) for part in limits])
        self._flows, self._draws, self._rows = map(np.arange, ends[:3], ends[1:4])
        self._costs = np.outer(problem.chunk_volumes, problem.costs).ravel() / 1e6
        columns = np.eye(1, ends[-1])[0], np.concatenate(limits).astype(float)
        entries = matrix.row, matrix.col, matrix.data
        self._model = Model(Program(*columns, *entries, np.where(is_equal, high, -np.inf), high))
        if fixed is not None:
            self._model.set_limits(self._rows, *[fixed.ravel().astype(float)] * 2)

    def solve(
        self, limit: float | None, gap: float, nodes: int | None, deadline: float
    ) -> tuple[Integers, Routes, float]:
        """The least utilisation, or within a limit the least cost. The last is a bound on that."""
        model, first, scale = self._model, np.zeros(1, np.int64), self._unit
        if limit is not None:
            scale = float(self._costs.max()) or 1.0
            model.set_costs(np.append(first, self._flows), np.append(0, self._costs / scale))
            model.set_limits(first, np.array([limit / self._unit]))
        model.require_whole(np.concatenate([self._flows, self._draws, self._rows]), gap, nodes)
        whole, routers = model.solve(deadline).round().astype(np.int64), len(self._problem.routers)
        flows = whole[self._flows].reshape(len(self._problem.askers), -1)
        routes = self._routes(flows, whole[self._draws].reshape(-1, routers))
        return whole[self._rows].reshape(-1, routers), routes, model.integer_bound() * scale

    def _routes(self, flows: Integers, draws: Integers) -> Routes:
        """Each flow is split into paths. What goes round in a circle is left out."""
        problem, found = self._problem, list[tuple[int, Path, int]]()
        for demand, (flow, draw) in enumerate(zip(flows, draws, strict=True)):
            while draw.any():
                routers, links = [problem.askers.item(demand)], list[int]()
                while not draw[routers[-1]]:
                    links.append(int(np.flatnonzero(flow * (problem.heads == routers[-1]))[0]))
                    if (tail := problem.ends[links[-1]][0]) in routers:
                        flow[links[(at := routers.index(tail)) :]] -= 1
                        del routers[at:], links[at:]
                    routers.append(tail)
                chunks = min(draw[routers[-1]], flow[links].min(initial=draw.max()))
                flow[links] -= chunks
                draw[routers[-1]] -= chunks
                found.append((demand, Path(routers[-1], tuple(links[::-1])), chunks))
        return Routes.listed(problem, found)


def _constraints(problem: Problem, unit: float) -> Iterator[tuple[list[Any], Any, bool]]:
    """Each has a block for each kind of column, the most that it may be, and if it must be that."""
    demands, routers, links = len(problem.askers), len(problem.routers), len(problem.links)
    contents, eye, kron = len(problem.names), sparse.eye_array, sparse.kron
    ends = np.append(problem.heads, problem.tails), np.tile(np.arange(links), 2)
    entering = sparse.coo_array((np.repeat([1.0, -1.0], links), ends), (routers, links))
    needed = problem.each_demand(problem.chunks)[:, None] * np.eye(routers)[problem.askers]
    yield [None, kron(eye(demands), entering), eye(demands * routers)], needed, True

    owners = problem.each_demand(np.arange(contents))
    owning = kron(eye(contents, format="csr")[owners], eye(routers))
    served = problem.chunks[:, None] * problem.serves[problem.served_by]
    yield [None, None, eye(demands * routers), -owning], served[owners], False

    size, pools = problem.chunk_bytes.max(), np.eye(len(problem.pools))[problem.pool_of].T
    taking = kron(problem.chunk_bytes[None] / size, pools)
    yield [None, None, None, taking], problem.pools / size, False

    loading = kron(problem.chunk_volumes[None], sparse.diags_array(1 / (problem.bandwidths * unit)))
    yield [-np.ones((links, 1)), loading], np.zeros(links), False

    # u >= β - t at each cache, and Σβ - f t - Σu >= m.
    rows, each = eye(contents * routers), kron(eye(contents), np.ones((1, routers)))
    yield [None, None, None, rows, -each.T, -rows], np.zeros(contents * routers), False
    f = sparse.diags_array(np.maximum(problem.protect, 0).astype(float))
    yield [None, None, None, -each, f, each], -problem.chunks * (problem.protect >= 0), False
