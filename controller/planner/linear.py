"""A linear program in HiGHS that is kept between solves, so that each starts from the last."""

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ndnweave.controller.planner.problem import Floats
from ndnweave.errors import Failure

Indices = NDArray[np.int32]


class LinearProgram:
    """Minimise cost · x, with row_low <= matrix x <= row_high and 0 <= x <= high."""

    def __init__(
        self, cost: Floats, high: Floats, matrix: sparse.sparray, row_low: Floats, row_high: Floats
    ) -> None:
        self._matrix = columns = sparse.csc_array(matrix)
        self._cost, self._high, self._row_low, self._row_high = cost, high, row_low, row_high
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = columns.shape
        program.col_cost_, program.col_lower_, program.col_upper_ = cost, np.zeros(len(cost)), high
        program.row_lower_, program.row_upper_ = row_low, row_high
        program.a_matrix_.start_ = columns.indptr
        program.a_matrix_.index_ = columns.indices
        program.a_matrix_.value_ = columns.data
        self.highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self.highs.setOptionValue("output_flag", False)
        self.highs.passModel(program)

    def set_costs(self, columns: Indices, costs: Floats) -> None:
        self._cost[columns] = costs
        self.highs.changeColsCost(len(columns), columns, costs)

    def set_limits(self, columns: Indices, high: Floats) -> None:
        self._high[columns] = high
        self.highs.changeColsBounds(len(columns), columns, np.zeros(len(columns)), high)

    def set_whole(self, columns: Indices, whole: bool) -> None:
        kinds = np.full(len(columns), whole, np.uint8)
        self.highs.changeColsIntegrality(len(columns), columns, kinds)

    def solve(self) -> Floats:
        self.highs.run()
        if self.highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            status = self.highs.modelStatusToString(self.highs.getModelStatus())
            raise Failure(f"the LP solver found no solution: {status}")
        return np.array(self.highs.getSolution().col_value)

    def bound(self) -> float:
        """A lower bound from the last solve's duals, which holds whatever its tolerances were."""
        duals = np.array(self.highs.getSolution().row_dual)
        sides = np.where(duals > 0, self._row_low, self._row_high)
        usable = np.isfinite(sides)
        reduced = self._cost - self._matrix.T @ (duals * usable)
        return float(duals[usable] @ sides[usable] + np.minimum(reduced, 0) @ self._high)
