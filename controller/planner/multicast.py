"""One content's flows: constraints 2 to 6 and 12 of problem P."""

import numpy as np
from scipy import sparse

from ndnweave.controller.planner.linear import LinearProgram
from ndnweave.controller.planner.problem import Floats, Integers, Item, Problem

_TOLERANCE = 1e-6
_BRANCH_NODES = 200  # a limit in nodes, unlike one in seconds, gives the same plan each time


class Multicast:
    """The columns are the link loads, each requester's flows, and each requester's draws.

    A draw is what a requester takes from a router: the flow on the paper's virtual link.
    """

    def __init__(self, problem: Problem, item: Item) -> None:
        self._problem, self._item = problem, item
        routers, links, askers = len(problem.routers), len(problem.links), len(item.requesters)
        columns = np.arange(links + askers * (links + routers), dtype=np.int32)
        self._loads, self._flows, self._draws = np.split(columns, [links, links + askers * links])
        # HiGHS's tolerances are absolute, so it is given costs near 1.
        scale = float(problem.costs.max(initial=0)) or 1.0
        self._link_costs = problem.costs / scale
        self._unit = scale * item.megabytes * item.weight

        offsets = np.arange(askers)[:, None] * routers
        balance = askers * routers
        sharing = balance + np.arange(askers * links)
        entries = [
            ((offsets + problem.heads).ravel(), self._flows, 1.0),  # flow conservation (2 to 4)
            ((offsets + problem.tails).ravel(), self._flows, -1.0),
            (np.arange(balance), self._draws, 1.0),
            (sharing, self._flows, 1.0),  # a link carries the largest of the flows (5)
            (sharing, np.tile(self._loads, askers), -1.0),
        ]
        matrix = sparse.coo_array(
            (
                np.concatenate([np.full(len(rows), value) for rows, _, value in entries]),
                tuple(np.concatenate([entry[axis] for entry in entries]) for axis in (0, 1)),
            ),
            shape=(balance + len(sharing), len(columns)),
        )
        row_high = np.zeros(matrix.shape[0])
        row_high[offsets.ravel() + item.requesters] = item.chunks  # (6)
        row_low = row_high.copy()
        row_low[balance:] = -np.inf
        cost = np.zeros(len(columns))
        cost[self._loads] = self._link_costs
        high = np.full(len(columns), float(item.chunks))
        self._program = LinearProgram(cost, high, matrix, row_low, row_high)
        self.place(problem.most_cached(item))

    def place(self, placement: Integers) -> None:
        """Let each requester draw no more from a router than it holds (7)."""
        supply = self._problem.supply(self._item, placement).astype(np.float64)
        self._program.set_limits(self._draws, np.tile(supply, len(self._item.requesters)))

    def cost(self) -> float:
        """The least cost of the placement, with loads that may be fractions."""
        return float(self._program.solve()[self._loads] @ self._link_costs) * self._unit

    def priced(self, prices: Floats) -> tuple[float, Floats]:
        """The least cost when draws have prices, and the draws. Both are requester by router."""
        self._program.set_costs(self._draws, prices.ravel() / self._unit)
        draws = self._program.solve()[self._draws].reshape(prices.shape)
        return self._program.bound() * self._unit, draws

    def whole_flows(self) -> Integers:
        """Each requester's chunks on each link, under whole loads. This uses the model up."""
        program, askers = self._program, len(self._item.requesters)
        loads = program.solve()[self._loads]
        if np.abs(loads - loads.round()).max(initial=0) > _TOLERANCE:
            start = program.highs.getSolution()
            start.col_value = [*np.ceil(loads - _TOLERANCE), *start.col_value[len(loads) :]]
            program.set_whole(self._loads, True)
            program.highs.setOptionValue("mip_max_nodes", _BRANCH_NODES)
            program.highs.setSolution(start)
            loads = program.solve()[self._loads]
            program.set_whole(self._loads, False)
        # Within whole loads the requesters are separate network flows, whose vertices are whole.
        # The small cost for each hop keeps flows from circling on links that cost nothing.
        program.set_costs(self._loads, np.zeros(len(loads)))
        program.set_costs(self._flows, np.tile(self._link_costs + 1e-4, askers))
        program.set_limits(self._flows, np.tile(loads.round(), askers))
        flows = program.solve()[self._flows].round().astype(np.int64)
        return flows.reshape(askers, len(loads))
