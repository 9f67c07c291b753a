"""Linear programs in HiGHS. A model is kept between solves, so that each starts from the last."""

import time
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from ndnweave.controller.planner.problem import Floats, Integers
from ndnweave.errors import Failure

TOLERANCE = 1e-6
"""Ten times HiGHS's own for feasibility."""


class OutOfTime(Exception):
    """Ends a solver. The best that it has offered stands."""


class Infeasible(Failure):
    """No solution meets the constraints."""


@dataclass(frozen=True)
class Program:
    """Minimise cost · x, with row_low <= A x <= row_high and 0 <= x <= high."""

    cost: Floats
    high: Floats
    rows: Integers
    columns: Integers
    values: Floats
    row_low: Floats
    row_high: Floats

    def extended(self, more: "Program") -> "Program":
        """With more columns and rows, whose entries are numbered as in the whole."""
        return Program(*map(np.append, vars(self).values(), vars(more).values()))


def is_whole(values: Floats) -> bool:
    return bool(np.abs(values - values.round()).max(initial=0) <= TOLERANCE)


class Highs(highspy.Highs):
    """The HiGHS solver, silent, and safe to call from any thread."""

    def __init__(self, **options: bool | int | float | str) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.is_integer = False
        for option, value in ({"output_flag": False} | options).items():
            self.setOptionValue(option, value)

    def run_as_guest(self) -> None:
        """HiGHS keeps a scheduler for each calling thread, and refuses a run that asks for another
        number of threads than it has. So use the caller's if there is one, and leave none of ours.
        """
        self.setOptionValue("threads", 1)
        if self.run() == highspy.HighsStatus.kError:
            self.setOptionValue("threads", 0)  # as many as the scheduler has
            self.run()
        else:
            self.resetGlobalScheduler(True)


class Model:
    """A program that HiGHS has loaded, whose costs and limits can change between solves."""

    def __init__(self, program: Program, **options: bool | int | float | str) -> None:
        self._cost, self._high = program.cost.copy(), program.high.copy()
        self._low = np.zeros(len(self._cost))
        self._row_low, self._row_high = program.row_low, program.row_high
        shape = len(program.row_low), len(program.cost)
        self._matrix = sparse.csc_array((program.values, (program.rows, program.columns)), shape)
        # HiGHS's tolerances are absolute, so it is given costs of about 1.
        self._scale = float(np.abs(self._cost).max(initial=0)) or 1.0
        self.highs = Highs(**options)
        self.highs.passModel(
            *(shape[1], shape[0], self._matrix.nnz, 1, 1, 0.0),
            *(self._cost / self._scale, self._low, self._high, self._row_low, self._row_high),
            *(self._matrix.indptr, self._matrix.indices, self._matrix.data),
            np.zeros(shape[1], np.int32),
        )

    def set_costs(self, columns: Integers, costs: Floats) -> None:
        self._cost[columns] = costs
        self.highs.changeColsCost(len(columns), columns.astype(np.int32), costs / self._scale)

    def set_limits(self, columns: Integers, high: Floats, low: Floats | None = None) -> None:
        self._low[columns], self._high[columns] = 0 if low is None else low, high
        limits = self._low[columns], self._high[columns]
        self.highs.changeColsBounds(len(columns), columns.astype(np.int32), *limits)

    def set_row_limits(self, rows: Integers, high: Floats) -> None:
        self._row_high[rows] = high
        for row in rows.tolist():
            self.highs.changeRowBounds(row, self._row_low[row], self._row_high[row])

    def duals(self) -> Floats:
        duals: Floats = np.array(self.highs.getSolution().row_dual) * self._scale
        return duals

    def require_whole(self, columns: Integers, gap: float, nodes: int | None = None) -> None:
        """A limit in nodes, unlike one in seconds, gives the same plan each time."""
        kinds = np.ones(len(columns), np.uint8)
        self.highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds)
        self.highs.is_integer |= bool(len(columns))
        self.highs.setOptionValue("mip_rel_gap", gap)
        self.highs.setOptionValue("mip_abs_gap", 0.0)
        if nodes is not None:
            self.highs.setOptionValue("mip_max_nodes", nodes)

    def solve(self, deadline: float) -> Floats:
        """The best solution; for an integer program that was stopped, the best so far."""
        if not len(self._cost):
            return self._cost
        return run(self.highs, deadline)

    def cost_of(self, solution: Floats) -> float:
        return float(self._cost @ solution)

    def bound(self) -> float:
        """A lower bound from the last LP's duals, which holds whatever its tolerances were."""
        if not len(self._cost):
            return 0.0
        duals = self.duals()
        sides = np.where(duals > 0, self._row_low, self._row_high)
        usable = np.isfinite(sides)
        reduced = self._cost - self._matrix.T @ (duals * usable)
        ends = np.where(reduced > 0, self._low, self._high)
        return float(duals[usable] @ sides[usable] + reduced @ ends)

    def integer_bound(self) -> float:
        return float(self.highs.getInfo().mip_dual_bound) * self._scale


def run(highs: Highs, deadline: float) -> Floats:
    """Solve, by a deadline on the monotonic clock."""
    left = deadline - time.monotonic()
    if left <= 0:
        raise OutOfTime
    # HiGHS times an LP over all runs of its model, but an integer program from its own start.
    highs.setOptionValue("time_limit", left + (0 if highs.is_integer else highs.getRunTime()))
    highs.run_as_guest()
    status = highs.getModelStatus()
    if highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
        return np.array(highs.getSolution().col_value)
    if status in (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kSolutionLimit):
        raise OutOfTime
    kinds = highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible
    raise (Infeasible if status in kinds else Failure)(
        f"the LP solver found no solution: {highs.modelStatusToString(status)}"
    )
